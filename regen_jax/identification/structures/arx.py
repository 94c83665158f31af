"""The difference equation y[k] = Σ aᵢ y[k−i] + Σ bⱼ u[k−NK−j+1] + c."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.clock import MISSED_ROW, RECENT_STEPS, is_gap, usual_steps
from ...core.errors import InputError
from ...core.findings import Finding
from ...core.limits import MAX_PARAMETERS, checked_count
from ...fitting.arrays import Column, Mask, Values
from ...fitting.difference import filtered
from ...fitting.dynamics import Dynamics, Start
from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.least_squares import solve, unexplained
from ...fitting.parameters import Parameters, coefficients, intercept
from ...fitting.uncertainty import is_correlated
from ...records.record import Record
from ..checks.misfit import cause
from ..results.prediction import Prediction
from ..results.state import Memory
from .base import Regression, Structure
from .columns import ColumnRegression, Term, squares_and_cubes, standardised
from .options import Options
from .passes import Pass

MAX_DELAY = 100_000
_UNEVEN = 0.1  # RMS deviation of the steps from their mean; beyond it they are not a clock's jitter


@dataclass
class Arx(Structure):
    poles: int
    """NA, the number of past outputs."""
    terms: int
    """NB, the number of values of each input."""
    delay: int
    """NK, the lag of the first of them."""
    has_intercept: bool
    start: Start
    fixes: Fixes = ()

    dynamic = has_gains = counts_rows = True

    def __post_init__(self) -> None:
        self.biased_by_correlation = self.poles > 0

    @classmethod
    def of(
        cls, options: Options, record: Record, poles: int, terms: int = 0, delay: int = 0
    ) -> Self:
        if record.input_names:
            checked_count("NA", poles, MAX_PARAMETERS, least=0)
            checked_count("NB", terms, MAX_PARAMETERS)
            checked_count("NK", delay, MAX_DELAY, least=0)
        else:
            checked_count("NA", poles, MAX_PARAMETERS)
            remedy, delay = f"but there is no input: give {argument('inputs')}", 0
            if terms:
                raise InputError(f"NB is {terms}, {remedy}, or NB = 0")
            if options.from_steady:
                raise InputError(f"a steady plant needs an input to move it, {remedy}")
        options.refuse("bandwidth hold own_poles", "{} is for tf models, not for arx")
        options.refuse("delay", "{} is for tf models; an arx model has NK, its delay in rows")
        options.refuse("drift", "{} is for linear and tf models, not for arx")
        if options.no_offset and options.start != "free":
            raise InputError(
                f"with {argument(f'from_{options.start}', True)}, an arx model takes its offset "
                f"from the first row. For {argument('no_offset', True)} as well, fit a tf model"
            )
        return cls(poles, terms, delay, options.intercept, options.start, options.fixes)

    def __str__(self) -> str:
        name = f"arx:{self.poles},{self.terms},{self.delay}"
        if self.has_intercept:
            name += " with an intercept"
        if self.start != "free":
            name += f" from {self.start}"
        return name + describe(self.fixes)

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        lags = coefficients(self.poles, range(1, self.terms + 1), inputs)
        return with_fixes((*lags, intercept(self.has_intercept)), self.fixes, inputs, discrete=True)

    def regress(self, record: Record, memory: Memory) -> Regression:
        trials, parameters = record.each_trial(), self.parameters(record.input_names)
        parts = [self._lagged_rows(trial, memory) for trial in trials]
        columns, output, steps, gaps, levels = (
            np.concatenate(x) for x in zip(*(part[:-1] for part in parts), strict=True)
        )
        rows = parameters.reduced(columns, output)
        steps = steps[np.isfinite(steps) & ~gaps]
        step = record.dt or (float(steps.mean()) if steps.any() else 1.0)
        uneven = bool(steps.size and steps.std() > _UNEVEN * step)
        regression = _ArxRegression(self, record, parameters, *rows, columns, levels, step)
        warnings = tuple(_clock_warnings(steps, step, uneven, int(gaps.sum())))
        flaw = "an arx model needs even steps" if uneven else ""
        return replace(regression, memory=parts[-1].memory, warnings=warnings, flaw=flaw)

    def _lagged_rows(self, record: Record, memory: Memory) -> "_Rows":
        """The equations of one trial, in deviations from the levels at which it had settled."""
        settled = self.start != "free"
        reach = max(self.poles, self.delay + self.terms - 1 if self.terms else 0)  # in earlier rows
        # This is the output's level, and after a steady start the inputs' too.
        level = memory.get("level", np.full(1, np.nan if settled else 0.0))
        if np.isnan(level).any():
            signals = record.table()[:, 1 : None if self.start == "steady" else 2]
            level = np.array([np.append(x[np.isfinite(x)], np.nan)[0] for x in signals.T])
        levels = np.pad(level, (0, 1 + len(record.input_names) - len(level)))
        earlier = memory.get("tail", np.tile([np.nan, *levels], (reach if settled else 0, 1)))
        whole = record.preceded_by(earlier)
        output, inputs = whole.output - levels[0], whole.inputs - levels[1:]

        lagged = [_lagged(output, lag + 1) for lag in range(self.poles)]
        lagged += [_lagged(u, self.delay + j) for u in inputs.T for j in range(self.terms)]
        columns, gaps = np.column_stack([*lagged, np.ones(len(whole))]), _gaps(whole.times)
        for lag in range(reach):
            columns[_lagged(gaps.astype(float), lag) == 1] = np.nan
        new = slice(len(earlier), None)
        return _Rows(
            columns[new],
            np.where(whole.complete, output, np.nan)[new],
            np.diff(whole.times, prepend=np.nan)[new],
            gaps[new],
            np.broadcast_to(levels, (len(record), len(levels))),
            {"level": level, "tail": whole.table()[-reach - RECENT_STEPS - 1 :]},
        )


class _Rows(NamedTuple):
    """The equations of one trial, with the step before each row and whether that is a gap."""

    columns: Float[np.ndarray, "rows entries"]
    output: Column
    steps: Column
    gaps: Mask
    levels: Float[np.ndarray, "rows 1+inputs"]
    memory: Memory


@dataclass(frozen=True, eq=False)
class _ArxRegression(ColumnRegression):
    structure: Arx
    levels: Float[np.ndarray, "rows 1+inputs"]
    step: float

    def predict(self, values: Values) -> Prediction:
        """The free run. It passes missing outputs, and restarts at a gap or a missing input."""
        past, denominator = slice(self.structure.poles), self.dynamics(values).denominator
        forcing = self.columns[:, past.stop :] @ self.parameters.expanded(values)[past.stop :]
        can_run = np.isfinite(forcing) & ~_gaps(self.record.times)
        can_start = np.asarray(np.isfinite(self.columns).all(axis=1))
        predicted = np.full(len(forcing), np.nan)
        edges = np.flatnonzero(np.diff(can_run | can_start, prepend=False, append=False))
        for begin, end in itertools.pairwise(np.union1d(edges, self.record.starts)):
            if can_start[begin:end].any():
                begin += np.argmax(can_start[begin:end])
                rows, before = slice(begin, end), self.columns[begin, past, None]
                predicted[rows] = filtered([1.0], denominator, forcing[rows, None], before)[:, 0]
        return Prediction(self.record, predicted + self.levels[:, 0])

    def bias(self, values: Values, rows: Mask) -> Values:
        """The distance from instrumental variables, which noise on the output does not bias.

        The past outputs share that noise with the residuals, unless those are white.
        """
        regressor, target = self.regressor[rows], self.target[rows]
        residual = target - regressor @ solve(regressor, target)
        if not (self.structure.poles and is_correlated(residual)):
            return np.zeros_like(values)
        instruments = self._instruments(values)[rows]
        known = np.isfinite(instruments).all(axis=1)
        explained = instruments[known] @ solve(instruments[known], regressor[known])
        return -solve(explained, residual[known])

    def _instruments(self, values: Values) -> Float[np.ndarray, "rows q"]:
        """The regressor, with past outputs that have none of the present equation's noise."""
        poles, columns = self.structure.poles, self.columns.copy()
        if self.record.input_names and np.abs(self.dynamics(values).roots).max() < 1:
            stand_in = self.predict(values).predicted - self.levels[:, 0]
        else:  # with no free run to use, outputs from before those in the equation serve
            stand_in = _lagged(columns[:, 0], poles - 1)
        columns[:, :poles] = np.column_stack([_lagged(stand_in, lag + 1) for lag in range(poles)])
        return self.parameters.reduced(columns, self.target)[0]

    def dynamics(self, values: Values) -> Dynamics:
        return Dynamics(
            self.parameters,
            values,
            output_level=float(self.levels[0, 0]),
            input_levels=self.levels[0, 1:],
            offset="drive" if self.structure.has_intercept else "none",
            step=self.step,
            delay=self.structure.delay,
        )

    def bias_warnings(self, run: Pass) -> Iterator[Finding]:
        if self.structure.biased_by_correlation and run.covariance.correlated:
            yield Finding(
                "arx_bias",
                "the residuals are correlated, which biases an arx model, so its errors were "
                "widened; a tf model is not biased by noise on the output",
            )

    def other_terms(self) -> Iterator[Term]:
        own, record = self.structure, self.record
        if record.input_names and (delay := _likeliest_delay(own, record)) != own.delay:
            model = f"arx:{own.poles},{own.terms},{delay}"
            advice = f"with a dead time of {delay} rows: try {argument('model', model)}"
            finding = cause("dead_time", advice, seconds=delay * self.step, model=model)
            yield replace(own, delay=delay, fixes=()).regress(record, {}).regressor, finding
        advice = f"if the output drifts with time: try a tf model with {argument('drift', True)}"
        yield record.times - np.nanmin(record.times), cause("drift", advice)
        advice = (
            "with squares and cubes of the signals, so the plant is nonlinear: write its equation "
            f"({argument('equation')})"
        )
        yield squares_and_cubes(self.regressor), cause("nonlinear", advice)


def _likeliest_delay(arx: Arx, record: Record) -> int:
    """The NK that fits best, of those at which an input goes with what past outputs leave open."""

    def misfit(terms: int, delay: int) -> Column:
        other = Arx(arx.poles, terms, delay, True, arx.start).regress(record, {})
        left = np.full(len(record), np.nan)
        left[other.used] = unexplained(other.regressor[other.used], other.target[other.used])
        return left

    left, delays = np.nan_to_num(misfit(0, arx.delay)), {arx.delay}
    inputs = np.nan_to_num(standardised(record.inputs))
    for column, order in itertools.product(inputs.T, (0, 1)):  # the changes of a step are sharper
        # Their correlation at each lag, by FFT.
        later, earlier = (np.fft.rfft(np.diff(x, order), 2 * len(left)) for x in (left, column))
        peak = int(np.argmax(np.abs(np.fft.irfft(later * earlier.conj())[: len(left) // 2 + 1])))
        delays |= {max(peak - 1, 0), peak}
    return min(
        sorted(delays), key=lambda one: np.ma.masked_invalid(misfit(arx.terms, one)).var() or np.inf
    )


def _lagged(column: Column, lag: int) -> Column:
    return np.concatenate([np.full(lag, np.nan), column])[: len(column)]


def _gaps(times: Column) -> Mask:
    """The rows that come after missing ones."""
    steps = np.diff(times, prepend=np.nan)
    return is_gap(steps, usual_steps(steps), MISSED_ROW)


def _clock_warnings(
    steps: Float[np.ndarray, " steps"], usual: float, uneven: bool, gaps: int
) -> Iterator[Finding]:
    if uneven or is_gap(steps.max(initial=0.0), usual, MISSED_ROW):
        yield Finding(
            "uneven_steps",
            f"the time steps are uneven, from {steps.min():.4g} to {steps.max():.4g} s, but an "
            "arx model takes them to be equal; a tf model does not",
            shortest=float(steps.min()),
            longest=float(steps.max()),
        )
    if gaps:
        yield Finding(
            "rows_lost_to_gaps",
            f"the time has {gaps:,} {'gaps' if gaps > 1 else 'gap'}; equations whose past values "
            "lie across a gap were left out",
            count=gaps,
        )
