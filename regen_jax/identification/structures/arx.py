"""The difference equation y[k] = Σ aᵢ y[k−i] + Σ bⱼ u[k−NK−j+1] + c."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...core.clock import MISSED_ROW, RECENT_STEPS, is_gap, usual_steps
from ...fitting.dynamics import Dynamics, Start
from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.least_squares import solve
from ...fitting.parameters import Parameters, coefficients, intercept
from ...fitting.sequences import continued
from ...fitting.uncertainty import is_correlated
from ...records.record import Record
from .regression import Memory, Model, Regression

_UNEVEN = 0.1  # RMS deviation of the steps from their mean, relative to it
_NOT_EVEN = "an arx model needs even steps"


@dataclass(frozen=True)
class Arx(Model):
    poles: int
    """NA, the number of past outputs."""
    terms: int
    """NB, the number of values of each input."""
    delay: int
    """NK, the lag of the first of them."""
    intercept: bool
    start: Start
    fixes: Fixes = ()

    dynamic = True

    def __str__(self) -> str:
        options = " with an intercept" * self.intercept + f" from {self.start}" * self._settled
        return f"arx:{self.poles},{self.terms},{self.delay}{options}{describe(self.fixes)}"

    @property
    def reach(self) -> int:
        """How many earlier rows one equation uses."""
        return max(self.poles, self.delay + self.terms - 1 if self.terms else 0)

    def parameters(self, inputs: Sequence[str]) -> Parameters:
        lags = coefficients(self.poles, range(1, self.terms + 1), inputs)
        return with_fixes((*lags, intercept(self.intercept)), self.fixes, inputs, discrete=True)

    def regress(self, record: Record, memory: Memory) -> Regression:
        trials, parameters = record.each_trial(), self.parameters(record.input_names)
        parts = [self._lagged_rows(trial, memory) for trial in trials]
        columns, output, steps, gaps, levels = (
            np.concatenate(x) for x in zip(*(part[:-1] for part in parts), strict=True)
        )
        regressor, target = parameters.reduced(columns, output)
        steps = steps[np.isfinite(steps) & ~gaps]
        step = record.dt or (float(steps.mean()) if steps.any() else 1.0)
        return _ArxRegression(
            record=record,
            parameters=parameters,
            regressor=regressor,
            target=target,
            scale=np.ones(regressor.shape[1]),
            memory=parts[-1].memory,
            cautions=_clock_cautions(steps, step, int(gaps.sum())),
            flaw=_NOT_EVEN if steps.size and steps.std() > _UNEVEN * step else "",
            model=self,
            columns=columns,
            levels=levels,
            step=step,
        )

    @property
    def _settled(self) -> bool:
        return self.start != "free"

    def _lagged_rows(self, record: Record, memory: Memory) -> "_Rows":
        """Of one trial. Its `level` is the output's, and for a steady start the inputs' too."""
        level = memory.get("level", np.full(1, np.nan if self._settled else 0.0))
        if np.isnan(level).any():
            signals = record.table()[:, 1 : None if self.start == "steady" else 2]
            level = np.array([np.append(x[np.isfinite(x)], np.nan)[0] for x in signals.T])
        levels = np.pad(level, (0, 1 + len(record.input_names) - len(level)))
        earlier = memory.get("tail", np.tile([np.nan, *levels], (self.reach * self._settled, 1)))
        whole = record.preceded_by(earlier)
        output, inputs = whole.output - levels[0], whole.inputs - levels[1:]

        lagged = [_lagged(output, lag + 1) for lag in range(self.poles)]
        lagged += [_lagged(u, self.delay + j) for u in inputs.T for j in range(self.terms)]
        columns, gaps = np.column_stack([*lagged, np.ones(len(whole))]), _gaps(whole.times)
        for lag in range(self.reach):
            columns[_lagged(gaps.astype(float), lag) == 1] = np.nan
        new = slice(len(earlier), None)
        return _Rows(
            columns[new],
            np.where(whole.complete, output, np.nan)[new],
            np.diff(whole.times, prepend=np.nan)[new],
            gaps[new],
            np.broadcast_to(levels, (len(record), len(levels))),
            {"level": level, "tail": whole.table()[-self.reach - RECENT_STEPS - 1 :]},
        )


class _Rows(NamedTuple):
    columns: Float[np.ndarray, "rows entries"]
    output: Float[np.ndarray, " rows"]
    steps: Float[np.ndarray, " rows"]
    gaps: Bool[np.ndarray, " rows"]
    levels: Float[np.ndarray, "rows 1+inputs"]
    memory: Memory


@dataclass(frozen=True, eq=False, kw_only=True)
class _ArxRegression(Regression):
    model: Arx
    columns: Float[np.ndarray, "rows entries"]
    levels: Float[np.ndarray, "rows 1+inputs"]
    step: float

    def predict(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, " rows"]:
        """Runs on through missing outputs, and starts again after a gap or a missing input."""
        past, denominator = slice(self.model.poles), self.dynamics(values).denominator
        forcing = self.columns[:, past.stop :] @ self.parameters.expanded(values)[past.stop :]
        can_run = np.isfinite(forcing) & ~_gaps(self.record.times)
        can_start = np.asarray(np.isfinite(self.columns).all(axis=1))
        predicted = np.full(len(forcing), np.nan)
        edges = np.flatnonzero(np.diff(can_run | can_start, prepend=False, append=False))
        for begin, end in itertools.pairwise(np.union1d(edges, self.record.starts)):
            if can_start[begin:end].any():
                begin += np.argmax(can_start[begin:end])
                before = self.columns[begin, past]
                predicted[begin:end] = continued(denominator, before, forcing[begin:end])
        return predicted + self.levels[:, 0]

    def bias(
        self, values: Float[np.ndarray, " q"], rows: Bool[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " q"]:
        """The distance from instrumental variables, which noise on the output does not bias.

        The past outputs share that noise with the residuals, unless those are white.
        """
        regressor, target = self.regressor[rows], self.target[rows]
        residual = target - regressor @ solve(regressor, target)
        if not (self.model.poles and is_correlated(residual)):
            return np.zeros_like(values)
        instruments = self._instruments(values)[rows]
        known = np.isfinite(instruments).all(axis=1)
        explained = instruments[known] @ solve(instruments[known], regressor[known])
        return -solve(explained, residual[known])

    def _instruments(self, values: Float[np.ndarray, " q"]) -> Float[np.ndarray, "rows q"]:
        """The regressor, with past outputs that have none of the present equation's noise."""
        poles, columns = self.model.poles, self.columns.copy()
        if self.record.input_names and np.abs(self.dynamics(values).roots).max() < 1:
            stand_in = self.predict(values) - self.levels[:, 0]
        else:  # with no free run to use, outputs from before those in the equation serve
            stand_in = _lagged(columns[:, 0], poles - 1)
        columns[:, :poles] = np.column_stack([_lagged(stand_in, lag + 1) for lag in range(poles)])
        return self.parameters.reduced(columns, self.target)[0]

    def dynamics(self, values: Float[np.ndarray, " q"]) -> Dynamics:
        return Dynamics(
            self.parameters,
            values,
            output_level=float(self.levels[0, 0]),
            input_levels=self.levels[0, 1:],
            offset="drive" if self.model.intercept else "none",
            step=self.step,
            delay=self.model.delay,
        )


def _lagged(column: Float[np.ndarray, " rows"], lag: int) -> Float[np.ndarray, " rows"]:
    return np.concatenate([np.full(lag, np.nan), column])[: len(column)]


def _gaps(times: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The rows that come after missing ones."""
    steps = np.diff(times, prepend=np.nan)
    return is_gap(steps, usual_steps(steps), MISSED_ROW)


def _clock_cautions(steps: Float[np.ndarray, " steps"], step: float, gaps: int) -> tuple[str, ...]:
    cautions = []
    if steps.size and (steps.std() > _UNEVEN * step or is_gap(steps.max(), step, MISSED_ROW)):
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
