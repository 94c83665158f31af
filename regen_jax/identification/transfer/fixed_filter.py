"""The continuous-time model (b₀sᵐ + … + bₘ)/(sⁿ + a₁sⁿ⁻¹ + … + aₙ), through a fixed filter.

Each row of this regression needs only the rows up to it, so it can be followed and resumed, and
its equation holds for any values of the parameters.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...core.arguments import argument
from ..data.gaps import GAP, RECENT_STEPS, usual_steps
from ..data.record import Record
from ..models.dynamics import Dynamics
from ..models.least_squares import solve
from ..models.parameters import Parameters, Role, coefficients
from ..models.regression import Memory, Model, Regression
from .experiment import Experiment
from .filters import Hold
from .output_error import evaluate, refine
from .search import low_pass

HOLD_NOTES = {
    "next": "each input holds until the next row",
    "previous": "each input applies to the interval that ends at its row",
    "linear": "each input is a straight line between rows",
}
_FADED = 6.0  # time constants; with two more for each pole, a thousandth of an error is left
_BLIND = "the rows after a gap in time were left out until the filter had forgotten it"
_TOLERABLE_BIAS = 0.03
_SLOW_FILTER = 0.1  # of the slowest pole
_OVERFLOW = np.log(np.finfo(float).max) / 4  # time constants of growth that squares can bear


@dataclass(frozen=True)
class FilteredTransferFunction(Model):
    poles: int
    zeros: int
    from_rest: bool
    hold: Hold
    bandwidth: float
    """λ of the filter 1/(s + λ)ⁿ, in rad/s."""

    dynamic = True

    def __str__(self) -> str:
        rest = " from rest" * self.from_rest
        return f"tf:{self.poles},{self.zeros}{rest}, hold {self.hold}, bandwidth {self.bandwidth}"

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        return Parameters(coefficients(self.poles, range(self.zeros + 1), inputs))

    def regress(self, record: Record, memory: Memory) -> Regression:
        earlier = memory.get("tail", record.table()[:0])
        whole = record.take(record.driven).preceded_by(earlier)
        levels = memory.get("levels", first_levels(whole, self.from_rest))
        experiment = experiment_on(whole, levels, self.poles, self.zeros, self.hold, self.from_rest)
        # These powers of λ give every column the units of its signal.
        powers = [self.poles - entry.power for entry in experiment.parameters.free]
        scale = self.bandwidth ** np.array(powers, dtype=float)
        scale[experiment.parameters.where(Role.STATE)] /= self.bandwidth
        parameters = experiment.parameters

        if experiment.measured.any():
            filter_ = low_pass(self.bandwidth, self.poles)
            regressor, target, state = experiment.filtered_regression(filter_, memory.get("filter"))
            tail = whole.table()[np.flatnonzero(experiment.measured)[-1] :]
            blind, gaps = self._after_gaps(experiment, memory)
            target[blind] = np.nan
            memory = {"levels": levels, "filter": state, "tail": tail, **gaps}
        else:
            regressor, target = np.full((len(whole), len(scale)), np.nan), whole.output
            blind, memory = np.zeros(len(whole), bool), {"tail": whole.table()}
        if len(earlier):  # a free run of these rows alone starts from an unknown state
            experiment = dataclasses.replace(experiment, unknown_states=(0,))
        return ContinuousRegression(
            record=record,
            parameters=parameters,
            regressor=on_rows(record.driven, regressor * scale),
            target=on_rows(record.driven, target),
            scale=scale,
            memory=memory,
            trusts_first_output=self.from_rest,
            notes=(
                f"state-variable filter of bandwidth {self.bandwidth:.4g} rad/s",
                *[HOLD_NOTES[self.hold]] * bool(record.input_names),
            ),
            cautions=(_BLIND,) * bool(blind[len(earlier) :].any()),
            experiment=experiment,
            levels=levels,
        )

    def _after_gaps(
        self, experiment: Experiment, memory: Memory
    ) -> tuple[Bool[np.ndarray, " rows"], Memory]:
        """The rows whose filters still hold a guess at what happened in a gap."""
        times = experiment.times[experiment.measured]
        earlier = memory.get("steps", np.zeros(0))
        steps = np.append(earlier, np.diff(times))
        gaps = (steps > GAP * usual_steps(steps)) & (steps * self.bandwidth > 1)
        fading = (_FADED + 2 * self.poles) / self.bandwidth
        ends = np.where(gaps[len(earlier) :], times[1:] + fading, -np.inf)
        until = np.maximum.accumulate(np.append(memory.get("blind_until", -np.inf), ends))
        blind = np.zeros(len(experiment.times), bool)
        blind[experiment.measured] = times < until
        return blind, {"steps": steps[-RECENT_STEPS:], "blind_until": until[-1:]}


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousRegression(Regression):
    experiment: Experiment
    levels: Float[np.ndarray, " 1+inputs"]
    """The output and the inputs from which the experiment's deviate."""

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        """The free run from the initial state that suits it best."""
        experiment, dynamics = self.experiment, self.dynamics(values)
        growth = np.real(dynamics.roots).max()
        if not experiment.measured.any() or growth * experiment.duration > _OVERFLOW:
            return np.full(len(self.record), np.nan)
        responses = experiment.responses(dynamics.denominator)
        is_state = np.array([term.role is Role.STATE for term in experiment.terms])
        driving = values[self.parameters.where(Role.NUMERATOR, Role.OFFSET)]
        forced, free = responses[:, ~is_state] @ driving, responses[:, is_state]
        measured = experiment.measured
        run = forced + free @ solve(free[measured], (experiment.output - forced)[measured])
        return on_rows(self.record.driven, run + self.levels[0])

    def dynamics(self, values: Float[np.ndarray, " q"]) -> Dynamics:
        return Dynamics(
            self.parameters,
            values,
            output_level=float(self.levels[0]),
            input_levels=self.levels[1:],
            offset=self.experiment.offset,
        )


def filter_warnings(
    model: FilteredTransferFunction, regression: Regression, dynamics: Dynamics
) -> Iterator[str]:
    advice = f"try another {argument('bandwidth')}, or none with the estimator robust"
    if _falls_short(regression, dynamics):
        yield f"other poles give a clearly better free run, so this filter biases the fit; {advice}"
    elif model.bandwidth < _SLOW_FILTER * np.abs(dynamics.roots).min():
        yield f"the filter is far slower than the plant, which understates the errors; {advice}"


def _falls_short(regression: Regression, dynamics: Dynamics) -> bool:
    """Whether the fixed filter has left the poles clearly away from their best values."""
    assert isinstance(regression, ContinuousRegression)
    experiment = regression.experiment
    if len(np.unique(experiment.times[experiment.measured])) <= len(dynamics.parameters) + 1:
        return False
    found = evaluate(experiment, dynamics.denominator)
    best = refine(found)
    close = np.allclose(found.denominator, best.denominator, rtol=_TOLERABLE_BIAS, atol=0)
    return best.clearly_beats(found) and not close


def first_levels(record: Record, from_rest: bool) -> Float[np.ndarray, " 1+inputs"]:
    """The first output and inputs. Deviations from them keep a large offset out of the sums."""
    if not record.complete.any():
        return np.zeros(1 + len(record.input_names))
    first = np.argmax(record.complete)
    return np.append(record.output[first], record.inputs[first] * (not from_rest))


def experiment_on(
    record: Record,
    levels: Float[np.ndarray, " 1+inputs"],
    poles: int,
    zeros: int,
    hold: Hold,
    from_rest: bool,
) -> Experiment:
    """The experiment in a record whose times and inputs are all known."""
    return Experiment(
        times=record.times,
        output=record.output - levels[0],
        inputs=record.inputs - levels[1:],
        input_names=record.input_names,
        poles=poles,
        zeros=zeros,
        hold=hold,
        offset="none" if from_rest else "drive",
        unknown_states=() if from_rest else (0,),
    )


def on_rows(
    rows: Bool[np.ndarray, " rows"], values: Float[np.ndarray, "values *rest"]
) -> Float[np.ndarray, "rows *rest"]:
    """The last of the values on the chosen rows, and NaN on the others."""
    spread = np.full((len(rows), *values.shape[1:]), np.nan)
    spread[rows] = values[len(values) - rows.sum() :]
    return spread
