"""One sample at a time, for a control loop."""

import functools
import math
import threading
from typing import Any

import jax
import numpy as np

from ...core.clock import check_forwards
from ...core.errors import InputError, warn
from ...core.estimator import SIGNALS_NEED_A_MODEL, AbstractEstimator, checked_estimator
from ...core.knobs import cast_parts
from ...core.numerics import PLAIN_NUMBERS, able_to_hold, largest_sample, positive_number, unmasked
from ...core.regression import Estimate
from ...records.columns import OVERFLOW, as_second, has_few_levels, is_too_large
from .clock import Timing, split_time
from .loop import run_rows
from .measured import CELL_TOO_LARGE, check_timed, chosen_signals, row_shape
from .sandwich import CovType, is_hac
from .state import FitState, check_state, resumed
from .step import takes_missing_cells
from .stepper import health_from, required_stepper

_FLOAT = np.dtype(float)
# The class's own constructor would take a tenth of an update.
_estimate: Any = functools.partial(tuple.__new__, Estimate)


class Online:
    """An estimator with its state, for a loop that has one sample at a time.

    It gives what `fit` gives row by row. Making it compiles its step, so no `update` waits for
    that. Inside your own jitted loop, use `Estimator.step` instead. It computes in float64, unless
    `state` is in float32. Threads may share it, and their samples are taken in turn.

    Args:
        estimator: From `preset`, or an `Estimator` of your own.
        parameters: q, the length of the regressor. Leave it out if the estimator has a model.
        outputs: m, if each sample has several measurements.
        dt: The constant step, in seconds or as a duration. Leave it out to give `t` to each
            update; with neither, it is 1.
        state: An earlier `.state`, of this class or of `fit`, to go on from.
        cov_type: As for `fit`. It warns only once.

    Examples:
        >>> online = rj.Online(rj.preset("robust"), 2, dt=0.1)
        >>> for x in (0.0, 1.0, 2.0):
        ...     estimate = online.update([1.0, x], 3.0 + 2.0 * x)
        >>> print(estimate.theta.round(3))
        [3. 2.]
    """

    def __init__(
        self,
        estimator: AbstractEstimator,
        parameters: int | None = None,
        *,
        outputs: int = 1,
        dt: float | None = None,
        state: FitState | None = None,
        cov_type: CovType = None,
    ) -> None:
        estimator, self._hac = checked_estimator(estimator), is_hac(cov_type)
        m, q = self._shape = row_shape(estimator, parameters, outputs)
        self._dt = None if dt is None else positive_number("dt", dt)
        if state is not None:
            check_state(state, estimator, self._shape)
        self._dtype = dtype = _FLOAT if state is None else state.dtype
        self._names = state and state.names
        with able_to_hold(dtype):
            estimator = cast_parts(estimator, dtype)
            stepper = required_stepper(estimator, self._shape, dtype, self._hac)
            state = resumed(state.named(None), estimator, stepper.fresh) if state else stepper.fresh
        self._stepper, self._model = stepper, estimator.model
        self._signals = () if self._model is None else self._model.signals
        self._observed = state.observed
        self._largest_cell = takes_missing_cells(estimator) and largest_sample(dtype)
        self._wanted = frozenset(self._signals)
        self._usual_shape = (q,) if m == 1 and self._model is None else None
        # The health is unpacked only when its bytes change, as that takes longer than the step.
        self._health_bytes, self._may_warn = b"", True
        self._widens, self._widening = cov_type is None, None
        self._low, self._high, self._coarse = math.inf, -math.inf, False
        self._lock, self._reading = threading.RLock(), threading.RLock()
        self._held: Any = None
        self._resume(state, timed=self._dt is None)

    def update(self, regressor: Any, output: Any = None, t: float | None = None) -> Estimate:
        """Take in one sample. One with a NaN or a masked value in it is passed over.

        An observer takes such a value, or None, for a missing cell, and uses the others.

        Args:
            regressor: ψ, of shape (q,), or (m, q) for m outputs. With a model, it is the
                measured signals by name, and there is no `output`.
            output: w, a number or of shape (m,).
            t: The sample's time, in seconds or as a duration or a date, unless `dt` was given.

        Returns:
            θ̂, its standard error and whether it is identified, as NumPy arrays. What an observer
            has `observed` comes as Python's numbers, by name.
        """
        if not self._lock.acquire(False):  # a keyword would take twice as long
            self._wait_in_turn(t)
        try:
            # The usual sample needs no conversion, which would take longer than the step.
            usual = type(regressor) is np.ndarray and isinstance(output, float)
            if usual and regressor.shape == self._usual_shape and regressor.dtype is _FLOAT:
                self._psi[...] = regressor
                self._w[0] = output
            else:
                self._psi[...], self._w[...] = self._checked(regressor, output, t)
                if self._largest_cell:
                    self._drop_large_cells()
            self._take(self._ticked() if t is None else self._elapsed(t))
            theta, stderr, identified = self._shown
            if self._coarse:
                identified = np.zeros_like(identified)
            if self._widening is not None:
                stderr = stderr * self._widening
            if self._observed:
                return self._with_observed(theta.copy(), stderr.copy(), identified.copy())
            return _estimate((theta.copy(), stderr.copy(), identified.copy()))
        finally:
            self._lock.release()

    @property
    def state(self) -> FitState:
        """Where the estimator has got to, for `save_state`, `fit` or another `Online`."""
        with self._reading, self._lock:
            return self._state().named(self._names)

    def __copy__(self) -> "Online":
        """Copy the state too, as the step changes it in place."""
        copy = object.__new__(type(self))
        with self._reading, self._lock:
            vars(copy).update(vars(self), _lock=threading.RLock())
            copy._hold(self._state(), self._timed)
        return copy

    def __deepcopy__(self, _: Any) -> "Online":
        return self.__copy__()

    def _with_observed(self, *of_theta: np.ndarray) -> Estimate:
        shown = self._held.outputs[6:9]
        by_name = [dict(zip(self._observed, x.tolist(), strict=False)) for x in shown]
        return Estimate.tree_unflatten(None, (*of_theta, *by_name))

    def _wait_in_turn(self, t: Any) -> None:
        """Wait for another thread, unless chance would then decide an order that matters."""
        if t is not None or self._model is None or not self._model.order:
            self._lock.acquire()
            return
        with self._reading:  # a thread that only reads the state is no rival
            if not self._lock.acquire(False):
                raise InputError(
                    "two threads are updating at once, but an equation with derivatives needs its "
                    "samples in order: feed it from one thread"
                )

    def _checked(self, regressor: Any, output: Any, t: Any) -> tuple[Any, Any]:
        """Convert a sample to ψ and w as flat sequences of numbers, or refuse it."""
        if self._model is not None:
            if t is None and self._dt is None:
                check_timed(self._model, False, "dt to Online, or t")
            if output is None and type(regressor) is dict and self._wanted <= regressor.keys():
                regressor, output = [regressor[name] for name in self._signals], 0.0
            else:
                regressor, output = chosen_signals(self._model, regressor, output), 0.0
        elif output is None:
            raise InputError(SIGNALS_NEED_A_MODEL)
        m, q = self._shape
        plain = type(regressor) is list and PLAIN_NUMBERS.issuperset(map(type, regressor))
        if plain and isinstance(output, float) and (1, len(regressor)) == (m, q):
            return regressor, output
        try:
            psi, w = _as_reals(regressor), _as_reals(output)
        except (TypeError, ValueError) as error:
            raise InputError(f"a sample must be made of numbers: {error}") from None
        if w.size != m or psi.size != m * q or (m > 1 and psi.shape != (m, q)):
            raise InputError(
                f"expected {q} regressor value(s) for each of {m} output(s), "
                f"not shapes {psi.shape} and {w.shape}"
            )
        if w.itemsize < self._dtype.itemsize:
            self._watch_levels(w.item(0), w.dtype)
        return psi.ravel(), w.ravel()

    def _drop_large_cells(self) -> None:
        for index, cell in enumerate(self._psi.tolist()):
            if self._largest_cell <= abs(cell) < math.inf:
                self._psi[index] = np.nan
                warn(CELL_TOO_LARGE)

    def _watch_levels(self, output: float, dtype: np.dtype) -> None:
        """Note whether a float32 output has so few levels that float64 would take it for exact."""
        if math.isfinite(output) and not self._low <= output <= self._high:
            self._low, self._high = min(self._low, output), max(self._high, output)
            self._coarse = has_few_levels(self._low, self._high, dtype)

    def _resume(self, state: FitState, timed: bool) -> None:
        """Go on from this state and its clock, which is kept in Python floats for speed."""
        clock = jax.device_get(state.clock)
        self._origin = float(clock.origin.sum(dtype=float)) if clock.started else None
        self._latest, self._earliest_next = float(clock.latest), float(clock.earliest_next())
        self._hold(state, timed)

    def _hold(self, state: FitState, timed: bool) -> None:
        """Hand a state to the step, with a time given for each sample or else a constant step."""
        held = self._stepper.held(state, 0.0 if timed else self._dt or 1.0)
        for new, old in zip(held.inputs, self._held.inputs if self._held else (), strict=False):
            new[...] = old
        self._psi, self._w, times = (x.reshape(-1) for x in held.inputs)
        # Python reaches one number sooner through a memoryview than through NumPy.
        self._t: Any = times.data
        self._used = held.outputs[-1].reshape(-1).data
        self._held, self._shown, self._timed = held, held.outputs[:3], timed
        self._opening = timed and state.clock.used.item() < 2

    def _take(self, t: float) -> None:
        """Take in the sample that has been written to the step's inputs."""
        held = self._held
        self._t[0] = t
        held.advance()
        if held.summary.tobytes() != self._health_bytes:
            self._check_health()
        if not self._used[0]:
            if is_too_large(*held.inputs[:2]):
                warn(OVERFLOW)
        elif self._opening:  # `run_rows` knows how long the first row of a stream lasts
            held.undo()
            state, (psi, w, times) = self._state(), (x[None] for x in held.inputs)
            timing = Timing(None, times, state.clock.origin)
            self._hold(run_rows(self._stepper, state, psi, w, timing).state, timed=True)
            self._take(math.nan)  # a row with no time only reads the estimate

    def _check_health(self) -> None:
        """Undo a sample that has made the state overflow. Otherwise act on the doubts."""
        health = health_from(self._held.summary)
        if not health.all_finite:
            # An observer first tries to predict through it, as through a row with no cell.
            for spoilt in (self._psi, self._w):
                self._held.undo()
                spoilt[...] = np.nan
                self._held.advance()
                if health_from(self._held.summary).all_finite:
                    break
            warn(OVERFLOW)
            return
        self._health_bytes, doubts = self._held.summary.tobytes(), health.doubts
        self._widening = doubts.widening if self._widens and (doubts.widening > 1).any() else None
        if self._may_warn and (message := doubts.message(self._hac)):
            self._may_warn = False
            warn(message)

    def _ticked(self) -> float:
        """Advance the clock by the constant step, and give the time since the first sample."""
        if self._timed:
            self._resume(self._state(), timed=False)
        if self._origin is None:
            self._origin = 0.0
        else:
            self._latest += self._dt or 1.0
        return self._latest

    def _elapsed(self, t: Any) -> float:
        """Advance the clock to the user's time t, and give the time since the first sample."""
        t = float(t) if isinstance(t, float) or type(t) is int else as_second(t)
        if not self._timed:
            if self._dt is not None:
                raise InputError("give dt to Online or t to each update, not both")
            self._resume(self._state(), timed=True)
        if not math.isfinite(t):
            return math.nan
        if t < self._earliest_next:
            check_forwards(np.array([t]), lambda _: "this sample", reached=self._earliest_next)
        if self._origin is None:
            self._origin = t
        self._earliest_next = t
        return t - self._origin

    def _state(self) -> FitState:
        state = self._stepper.state_of(self._held.state())
        if self._origin is None:
            return state
        clock = state.clock.started_at(split_time(self._origin, self._dtype))
        if not self._timed:  # a sample that is passed over still takes its time
            clock = clock._replace(latest=np.asarray(self._latest, self._dtype))
        return state.at(clock)


def _as_reals(value: Any) -> np.ndarray:
    array = value if type(value) is np.ndarray else np.asarray(unmasked(value))
    if (kind := array.dtype.kind) in "cmM":  # NumPy would convert these
        raise TypeError(f"it has {array.dtype}")
    return array if kind == "f" else array.astype(float)
