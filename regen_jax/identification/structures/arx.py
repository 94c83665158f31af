"""The difference equation y[k] = Σ aᵢ y[k−i] + Σ bⱼ u[k−NK−j+1] + c."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arguments import argument
from ...core.blocks import as_index, blocks
from ...core.clock import MISSED_ROW, RECENT_STEPS, is_gap, usual_steps
from ...core.errors import InputError
from ...core.findings import Finding
from ...core.limits import MAX_PARAMETERS, checked_count
from ...fitting.arrays import Column, Columns, Indices, Mask, Values
from ...fitting.difference import filtered
from ...fitting.dynamics import Dynamics, Start
from ...fitting.fixing import Fixes, describe, with_fixes
from ...fitting.least_squares import condensed, solve, unexplained
from ...fitting.parameters import Parameters, coefficients, intercept
from ...fitting.uncertainty import is_correlated
from ...records.record import Record
from ..checks.misfit import cause
from ..results.prediction import Prediction
from ..results.state import Memory
from .columns import ColumnRegression, Term, squares_and_cubes, standardised
from .options import Options
from .passes import Pass
from .regression import Regression, RegressionStructure

MAX_DELAY = 100_000
_SCANNED_ROWS = 65_536  # in which a dead time is sought, to bound the time and the memory
_UNEVEN = 0.1  # RMS deviation of the steps from their mean; beyond it they are not a clock's jitter


@dataclass
class Arx(RegressionStructure):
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
        parameters, trials = self.parameters(record.input_names), record.each_trial()
        columns, output = np.empty((len(record), len(parameters.entries))), np.empty(len(record))
        steps, gaps = np.empty(len(record)), np.empty(len(record), bool)
        levels, kept = np.zeros((len(trials), 1 + len(record.input_names))), {}
        for trial, start, own in zip(trials, record.starts, levels, strict=True):
            level = self._level(trial, memory)
            own[: len(level)] = level
            settled = np.tile([np.nan, *own], (self._reach if self.start != "free" else 0, 1))
            tail = memory.get("tail", settled)
            for rows in blocks(len(trial)):
                whole, new = trial.take(rows).preceded_by(tail), slice(len(tail), None)
                at = slice(start + rows.start, start + rows.stop)
                parts = (x[new] for x in self._lagged_rows(whole, own))
                columns[at], output[at], steps[at], gaps[at] = parts
                tail = whole.table()[-self._reach - RECENT_STEPS - 1 :]
            kept = {"level": level, "tail": tail}
        rows = parameters.reduced(columns, output)
        steps = steps[as_index(np.isfinite(steps) & ~gaps)]
        step = record.dt or (float(steps.mean()) if steps.any() else 1.0)
        uneven = bool(steps.size and steps.std() > _UNEVEN * step)
        regression = _ArxRegression(self, record, parameters, *rows, columns, levels, step)
        warnings = tuple(_clock_warnings(steps, step, uneven, int(gaps.sum())))
        flaw = "an arx model needs even steps" if uneven else ""
        return replace(regression, memory=kept, warnings=warnings, flaw=flaw)

    @property
    def _reach(self) -> int:
        """How many earlier rows an equation needs."""
        return max(self.poles, self.delay + self.terms - 1 if self.terms else 0)

    def _level(self, trial: Record, memory: Memory) -> Float[np.ndarray, " levels"]:
        """Where the output had settled, and after a steady start the inputs too."""
        level = memory.get("level", np.full(1, 0.0 if self.start == "free" else np.nan))
        if not np.isnan(level).any():
            return level
        signals = (trial.output, *(trial.inputs.T if self.start == "steady" else ()))
        return np.array([np.append(x[np.isfinite(x)][:1], np.nan)[0] for x in signals])

    def _lagged_rows(self, record: Record, levels: Values) -> tuple[Columns, Column, Column, Mask]:
        """Equations in deviations from the levels, the step before each, and which are gaps."""
        output, inputs = record.output - levels[0], record.inputs - levels[1:]
        lagged = [_lagged(output, lag + 1) for lag in range(self.poles)]
        lagged += [_lagged(u, self.delay + j) for u in inputs.T for j in range(self.terms)]
        columns, gaps = np.column_stack([*lagged, np.ones(len(record))]), _gaps(record.times)
        passed = np.cumsum(gaps)
        columns[passed > np.nan_to_num(_lagged(passed, self._reach))] = np.nan
        steps = np.diff(record.times, prepend=np.nan)
        return columns, np.where(record.complete, output, np.nan), steps, gaps


@dataclass(frozen=True, eq=False)
class _ArxRegression(ColumnRegression):
    structure: Arx
    levels: Float[np.ndarray, "trials 1+inputs"]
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
        return Prediction(self.record, predicted + self._output_levels())

    def _output_levels(self) -> Column:
        return np.repeat(self.levels[:, 0], np.diff(self.record.starts, append=len(self.record)))

    def bias(self, values: Values, rows: Mask) -> Values:
        """The distance from instrumental variables, which noise on the output does not bias.

        The past outputs share that noise with the residuals, unless those are white.
        """
        residual = np.full(len(rows), np.nan)
        residual[rows] = unexplained(*(x[as_index(rows)] for x in (self.regressor, self.target)))
        if not (self.structure.poles and is_correlated(residual[as_index(rows)])):
            return np.zeros_like(values)
        tables = (
            np.column_stack([instruments, self.regressor[part], residual[part]])
            for part, instruments in self._instruments(values)
        )
        factor = condensed(one[np.isfinite(one).all(axis=1)] for one in tables)
        instruments, regressor = np.hsplit(factor[:, :-1], 2)
        return -solve(instruments @ solve(instruments, regressor), factor[:, -1])

    def _instruments(self, values: Values) -> Iterator[tuple[slice, Columns]]:
        """Blocks of the regressor, with past outputs that have none of the equation's noise."""
        poles = self.structure.poles
        if self.record.input_names and np.abs(self.dynamics(values).roots).max() < 1:
            stand_in = self.predict(values).predicted - self._output_levels()
        else:  # with no free run to use, outputs from before those in the equation serve
            stand_in = _lagged(self.columns[:, 0], poles - 1)
        past = sliding_window_view(np.append(np.full(poles, np.nan), stand_in), poles)[:, ::-1]
        for rows in blocks(len(stand_in)):
            columns = np.hstack([past[rows], self.columns[rows, poles:]])
            yield rows, self.parameters.reduced(columns, self.target[rows])[0]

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

    def other_terms(self, rows: Indices) -> Iterator[Term]:
        own, record = self.structure, self.record
        if record.input_names and (delay := _likeliest_delay(own, record)) != own.delay:
            model = f"arx:{own.poles},{own.terms},{delay}"
            advice = f"with a dead time of {delay} rows: try {argument('model', model)}"
            finding = cause("dead_time", advice, seconds=delay * self.step, model=model)
            yield replace(own, delay=delay, fixes=()).regress(record, {}).regressor[rows], finding
        advice = f"if the output drifts with time: try a tf model with {argument('drift', True)}"
        yield record.times[rows] - np.nanmin(record.times), cause("drift", advice)
        advice = (
            "with squares and cubes of the signals, so the plant is nonlinear: write its equation "
            f"({argument('equation')})"
        )
        yield squares_and_cubes(self.regressor[rows]), cause("nonlinear", advice)


def _likeliest_delay(arx: Arx, record: Record) -> int:
    """The NK that fits best, of those at which an input goes with what past outputs leave open."""
    firsts = range(0, max(len(record) - _SCANNED_ROWS, 0) + 1, _SCANNED_ROWS // 2)
    if len(firsts) > 1:  # the stretch in which the output varies most
        parts = (slice(first, first + _SCANNED_ROWS) for first in firsts)
        rows = max(parts, key=lambda one: np.ma.masked_invalid(record.output[one]).var() or 0)
        record, arx = record.take(rows), replace(arx, start="free") if rows.start else arx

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
