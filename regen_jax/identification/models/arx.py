"""The difference equation y[k] = Σ aᵢ y[k−i] + Σ bⱼ u[k−NK−j+1] + c."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import signal

from ..data.gaps import RECENT_STEPS, usual_steps
from ..data.record import Record
from .dynamics import Dynamics
from .parameters import Parameters, Role, coefficients, intercept
from .regression import Memory, Model, Regression

_GAP = 1.5  # a step this many times the usual one is nearer to two steps than to one
_UNEVEN = 0.1  # RMS deviation of the steps from their mean, relative to it


@dataclass(frozen=True)
class Arx(Model):
    poles: int
    """NA, the number of past outputs."""
    terms: int
    """NB, the number of values of each input."""
    delay: int
    """NK, the lag of the first of them."""
    intercept: bool
    from_rest: bool

    dynamic = True

    def __str__(self) -> str:
        options = " with an intercept" * self.intercept + " from rest" * self.from_rest
        return f"arx:{self.poles},{self.terms},{self.delay}{options}"

    @property
    def reach(self) -> int:
        """How many earlier rows one equation uses."""
        return max(self.poles, self.delay + self.terms - 1 if self.terms else 0)

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        lags = coefficients(self.poles, range(1, self.terms + 1), inputs)
        return Parameters((*lags, intercept(self.intercept)))

    def regress(self, record: Record, memory: Memory) -> Regression:
        level = memory.get("level", np.full(1, np.nan if self.from_rest else 0.0))
        if np.isnan(level[0]):
            level = np.append(record.output[np.isfinite(record.output)], np.nan)[:1]
        earlier = memory.get("tail", self._before_the_record(record, float(level[0])))
        whole = record.preceded_by(earlier)
        output = whole.output - level[0]

        columns = [_lagged(output, lag + 1) for lag in range(self.poles)]
        columns += [_lagged(u, self.delay + j) for u in whole.inputs.T for j in range(self.terms)]
        regressor = np.column_stack(columns + [np.ones(len(whole))] * self.intercept)
        gaps = _gaps(whole.times)
        for lag in range(self.reach):
            regressor[_lagged(gaps.astype(float), lag) == 1] = np.nan

        new = slice(len(earlier), None)
        regressor, target = regressor[new], np.where(whole.complete, output, np.nan)[new]
        steps = np.diff(whole.times, prepend=np.nan)[new]
        steps = steps[np.isfinite(steps) & ~gaps[new]]
        step = record.dt or (float(steps.mean()) if steps.any() else 1.0)
        return _ArxRegression(
            record=record,
            parameters=self.parameters(record.input_names),
            regressor=regressor,
            target=target,
            scale=np.ones(regressor.shape[1]),
            memory={"level": level, "tail": whole.table()[-self.reach - RECENT_STEPS - 1 :]},
            cautions=_clock_cautions(steps, step, int(gaps[new].sum())),
            model=self,
            level=float(level[0]),
            step=step,
        )

    def _before_the_record(self, record: Record, level: float) -> Float[np.ndarray, "reach width"]:
        rest = [np.nan, level, *np.zeros(len(record.input_names))]
        return np.tile(rest, (self.reach * self.from_rest, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class _ArxRegression(Regression):
    model: Arx
    level: float
    step: float

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        """Runs on through missing outputs, and starts again after a gap or a missing input."""
        past = self.parameters.where(Role.DENOMINATOR)
        driving = self.parameters.where(Role.NUMERATOR, Role.OFFSET)
        denominator = self.dynamics(values).denominator
        forcing = self.regressor[:, driving] @ values[driving]
        can_run = np.isfinite(forcing) & ~_gaps(self.record.times)
        can_start = np.asarray(np.isfinite(self.regressor).all(axis=1))
        predicted = np.full(len(forcing), np.nan)
        edges = np.flatnonzero(np.diff(can_run | can_start, prepend=False, append=False))
        for begin, end in edges.reshape(-1, 2):
            if can_start[begin:end].any():
                begin += np.argmax(can_start[begin:end])
                state = signal.lfiltic([1.0], denominator, self.regressor[begin, past])
                run = signal.lfilter([1.0], denominator, forcing[begin:end], zi=state)
                predicted[begin:end] = run[0]
        return predicted + self.level

    def dynamics(self, values: Float[np.ndarray, " q"]) -> Dynamics:
        return Dynamics(
            self.parameters,
            values,
            output_level=self.level,
            input_levels=np.zeros(len(self.record.input_names)),
            offset="drive" if self.model.intercept else "none",
            step=self.step,
            delay=self.model.delay,
        )


def _lagged(column: Float[np.ndarray, " rows"], lag: int) -> Float[np.ndarray, " rows"]:
    return np.concatenate([np.full(lag, np.nan), column])[: len(column)]


def _gaps(times: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The rows that come after missing ones."""
    steps = np.diff(times, prepend=np.nan)
    usual = usual_steps(steps)
    return (usual > 0) & (steps > _GAP * usual)


def _clock_cautions(steps: Float[np.ndarray, " steps"], step: float, gaps: int) -> tuple[str, ...]:
    cautions = []
    if steps.size and (steps.std() > _UNEVEN * step or steps.max() > _GAP * step):
        cautions.append(
            f"the time steps are uneven, from {steps.min():.4g} to {steps.max():.4g} s, but an "
            "arx model takes them to be equal; a tf model does not"
        )
    if gaps:
        cautions.append(
            f"the time has {gaps:,} gap{'s' * (gaps > 1)}; "
            "equations whose past values lie across a gap were left out"
        )
    return tuple(cautions)
