"""Integration by diffrax with adaptive steps, none of which crosses a jump."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....core.numerics import Scalar, all_finite, indexed, zeros_like
from ....core.timing import Timing, interior, rounding
from ....information import Centred
from .fixed import Integrated
from .settings import Settings
from .solvers import TERM, chosen_solver, step_inside
from .status import Status
from .system import CoupledSystem, SystemState

# The fewest steps. More are taken if a short pulse or a change could pass unseen between them.
_STEPS, _WATCHFUL_STEPS = 100, 2000


class _Solver(diffrax.AbstractAdaptiveSolver):
    """The user's solver, followed by the estimator's discrete updates."""

    term_structure: ClassVar = diffrax.AbstractTerm
    inner: diffrax.AbstractSolver

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride, reportIncompatibleMethodOverride]
        return self.inner.interpolation_cls

    def error_order(self, terms: Any) -> Any:
        return self.inner.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: SystemState, args: Any) -> None:
        return None

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: SystemState,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[SystemState, SystemState | None, Any, None, diffrax.RESULTS]:
        system: CoupledSystem = args[0]
        state, error, dense, result = step_inside(self.inner, system, t0, t1, y0)
        error = jax.tree.map(_ignored, error, is_leaf=lambda node: isinstance(node, Centred))
        given = system.given_at(interior(t0, t1)[1], state)
        return system.after_step(t0, t1, y0, state, given), error, dense, None, result

    def func(self, terms: Any, t0: Any, y0: SystemState, args: Any) -> SystemState:
        return self.inner.func(terms, t0, y0, args)


def _ignored(error: Any) -> Any:
    """Leave the centred sums out of the step's error estimate.

    They can be pure rounding, and the gauge's uncentred copies are checked anyway.
    """
    return zeros_like(error) if isinstance(error, Centred) else error


class _Controller(diffrax.AbstractStepSizeController):
    """Ends steps at jumps, which it finds by search: noise can have millions."""

    inner: diffrax.PIDController
    timing: Timing

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _clipped(self, start: Scalar, end: Scalar) -> Scalar:
        jump = self.timing.next_jump(start)
        return jnp.where(jump <= end + rounding(end), jump, end)

    def init(self, terms: Any, t0: Any, *rest: Any) -> tuple[Scalar, Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        end, state = self.inner.init(terms, t0, *rest)
        return self._clipped(t0, jnp.asarray(end)), state

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *rest: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        keep, start, end, jumped, state, result = self.inner.adapt_step_size(t0, t1, y0, y1, *rest)
        # Stopping at once keeps one bad run from dragging its whole batch to max_steps.
        lost = keep & (~all_finite(y1) | rest[0][0].blew_up(y1))
        result = diffrax.RESULTS.where(lost, diffrax.RESULTS.dt_min_reached, result)
        return keep, start, self._clipped(*jnp.array([start, end], t0.dtype)), jumped, state, result


def integrate_adaptively(
    system: CoupledSystem, settings: Settings, ts: Float[Array, " times"] | None
) -> Integrated:
    timing, t1 = system.timing(), settings.t1
    steps = _WATCHFUL_STEPS if timing.undeclared or timing.watchful else _STEPS
    # At a jump that nothing declared, steps shrink to the shortest and then cross it.
    shortest = 32 * float(jnp.finfo(settings.dtype).eps) * t1
    pid = diffrax.PIDController(settings.rtol, settings.atol, dtmin=shortest, dtmax=t1 / steps)
    start, end = jnp.array([0.0, t1], settings.dtype)
    saves = [diffrax.SubSaveAt(t1=True), *([] if ts is None else [diffrax.SubSaveAt(ts=ts)])]
    solution = diffrax.diffeqsolve(
        TERM,
        _Solver(chosen_solver(settings)),
        start,
        end,
        end / steps / 100,
        system.init(start),
        (system, start, end),
        saveat=diffrax.SaveAt(subs=saves),
        stepsize_controller=_Controller(pid, timing.sorted()),
        max_steps=settings.max_steps + 2 * settings.checked_steps(timing.count(t1)),
        throw=False,
    )
    ys: Any = solution.ys
    status = jnp.select(
        [
            solution.result == diffrax.RESULTS.successful,
            solution.result == diffrax.RESULTS.max_steps_reached,
        ],
        [Status.OK.value, Status.TOO_MANY_STEPS.value],
        Status.NOT_FINITE.value,
    )
    return Integrated(indexed(ys[0], 0), None if ts is None else ys[1], status)
