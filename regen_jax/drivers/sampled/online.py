"""One sample at a time, for a control loop."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...core.errors import InputError, warn
from ...core.limits import MAX_PARAMETERS, checked_count
from ...core.numerics import positive_number, precision
from ...core.regression import Estimate, Rows
from ...estimator import SIGNALS_NEED_A_MODEL, Estimator, checked_estimator, needs_companion
from .loop import FitState, check_state, initial_state, run_rows, split_time
from .measured import check_timed, chosen_signals
from .monitor import doubts, warn_of_residuals
from .sandwich import CovType, is_hac


class Online:
    """An estimator with its state, for a loop that has one sample at a time.

    It gives what `fit` gives row by row. The first `update` compiles; make it on a throw-away row
    of NaN if the loop cannot wait. Inside your own jitted loop, use `Estimator.step` instead.

    Args:
        estimator: From `preset`, or an `Estimator` of your own.
        parameters: q, the length of the regressor. Leave it out if the estimator has a model.
        outputs: m, if each sample has several measurements.
        dt: The constant step in seconds. Leave it out to give `t` to each update; with neither, it
            is 1.
        state: An earlier `.state`, of this class or of `fit`, to go on from.
        cov_type: `"nonrobust"` gives standard errors for white noise, and one warning if the
            residuals are plainly not white. `"HAC"` allows for noise that is correlated or uneven.

    Examples:
        >>> online = rj.Online(rj.preset("robust"), 2, dt=0.1)
        >>> for x in (0.0, 1.0, 2.0):
        ...     estimate = online.update([1.0, x], 3.0 + 2.0 * x)
        >>> print(estimate.theta.round(3))
        [3. 2.]
    """

    def __init__(
        self,
        estimator: Estimator,
        parameters: int | None = None,
        *,
        outputs: int = 1,
        dt: float | None = None,
        state: FitState | None = None,
        cov_type: CovType = "nonrobust",
    ) -> None:
        estimator, hac = checked_estimator(estimator), is_hac(cov_type)
        self._model, (m, q) = estimator.model, row_shape(estimator, parameters, outputs)
        if state is None:
            state = initial_state(estimator, (m, q), precision(None))
        check_state(state, estimator, m, q)
        state = state.with_companion(needs_companion(estimator))
        state, self._may_warn = state.with_sandwich(hac), not hac
        self._shape, self._dt = (m, q), None if dt is None else positive_number("dt", dt)
        started = bool(state.clock.started)
        self._origin = (
            float(np.sum(np.asarray(state.clock.origin), dtype=float)) if started else None
        )
        self._latest = float(state.clock.latest)
        # One array in and two out: a call costs microseconds for each array that it passes.
        self._flat, self._unflatten = ravel_pytree(state.named(None))
        self._names = state.names
        unflatten, step = self._unflatten, self._dt or 1.0

        def update(flat: Array, sample: Array) -> tuple[Array, Float[Array, " 3*n+2"]]:
            psi, w, t = jnp.split(sample, [m * q, m * q + m])
            rows = Rows(psi.reshape(1, m, q), w[None])
            clock = (t, None) if t.size else (None, jnp.asarray(step, flat.dtype))
            after, report, _, _ = run_rows(estimator, unflatten(flat), rows, *clock, resumed=True)
            shown = [*(field[0] for field in report[:3]), doubts(estimator, after.monitor)]
            return ravel_pytree(after)[0], jnp.concatenate(shown, dtype=flat.dtype)

        self._update = jax.jit(functools.partial(_as_one_kernel, update))

    def update(self, regressor: Any, output: Any = None, t: float | None = None) -> Estimate:
        """Take in one sample. One with a NaN in it is passed over.

        Args:
            regressor: ψ, of shape (q,), or (m, q) for m outputs. With a model, it is the
                measured signals by name, and there is no `output`.
            output: w, a number or of shape (m,).
            t: The sample's time in seconds, unless `dt` was given.

        Returns:
            θ̂, its standard error and whether it is identified, as NumPy arrays.
        """
        m, q = self._shape
        if self._model is not None:
            check_timed(self._model, t is not None or self._dt is not None, "dt to Online, or t")
            regressor, output = chosen_signals(self._model, regressor, output), 0.0
        elif output is None:
            raise InputError(SIGNALS_NEED_A_MODEL)
        try:
            psi, w = np.asarray(regressor, float), np.asarray(output, float)
            t = None if t is None else float(t)
        except (TypeError, ValueError) as error:
            raise InputError(f"a sample must be made of numbers: {error}") from None
        if w.size != m or psi.size != m * q or (m > 1 and psi.shape != (m, q)):
            raise InputError(
                f"expected {q} regressor value(s) for each of {m} output(s), "
                f"not shapes {psi.shape} and {w.shape}"
            )
        time = () if t is None else (self._elapsed(t),)
        sample = np.concatenate([psi.ravel(), w.ravel(), time], dtype=self._flat.dtype)
        flat, packed = self._update(self._flat, sample)
        if not np.isfinite(np.asarray(flat)).all():
            message = "a sample was passed over, as it would make the estimator's state overflow"
            warn(message)
            sample[m * q : m * q + m] = np.nan
            flat, packed = self._update(self._flat, sample)
        self._flat, shown = flat, np.asarray(packed)
        if self._may_warn and (shown[-2] or shown[-1]):
            self._may_warn = False
            warn_of_residuals(bool(shown[-2]), bool(shown[-1]))
        theta, stderr, identified = shown[:-2].reshape(3, -1)
        return Estimate(theta, stderr, identified > 0)  # pyright: ignore[reportArgumentType]

    def _elapsed(self, t: float) -> float:
        if self._dt is not None:
            raise InputError("give dt to Online or t to each update, not both")
        if not math.isfinite(t):
            return math.nan
        origin = t if self._origin is None else self._origin
        elapsed = float(self._flat.dtype.type(t - origin))
        if elapsed < self._latest:
            reached = origin + self._latest
            raise InputError(f"time goes backwards: {t:.15g} comes after {reached:.15g}")
        self._origin, self._latest = origin, elapsed
        return elapsed

    @property
    def state(self) -> FitState:
        """Where the estimator has got to, for `save_state`, `fit` or another `Online`."""
        state = self._unflatten(self._flat).named(self._names)
        if self._origin is None:
            return state
        return state.started_at(split_time(self._origin, self._flat.dtype))


def row_shape(estimator: Estimator, parameters: int | None, outputs: int) -> tuple[int, int]:
    if (model := estimator.model) is None:
        q = checked_count("parameters", parameters, MAX_PARAMETERS)
        return checked_count("outputs", outputs, MAX_PARAMETERS**2), q
    if parameters not in (None, len(model.parameters)):
        raise InputError(f"the model has {len(model.parameters)} parameters, not {parameters!r}")
    return 1, len(model.signals)


def _as_one_kernel(
    update: Callable[[Array, Array], tuple[Array, Array]], flat: Array, sample: Array
) -> tuple[Array, Array]:
    """XLA runs a loop as one kernel, but plain code as hundreds, shared out among threads."""
    once = 1 + ((sample[0] < 0) & (sample[0] > 1))  # the compiler would unroll a constant
    blank = jnp.zeros_like(jax.eval_shape(update, flat, sample)[1])
    return jax.lax.fori_loop(0, once, lambda _, last: update(last[0], sample), (flat, blank))
