"""How a run is integrated: the settings that `simulate`, `monte_carlo` and `tune` share."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ....core.errors import InputError
from ....core.limits import MAX_SAVE_TIMES, MAX_STEPS, checked_count
from ....core.numerics import is_traced, positive_number, precision
from ....records.columns import as_numbers

# diffrax is slow to import, so `solvers` and `adaptive` are loaded only by a run that needs them.
if TYPE_CHECKING:
    from diffrax import AbstractSolver
else:
    AbstractSolver = Any

Solver: TypeAlias = AbstractSolver | Literal["sampled"] | None

# Beyond this, float32 no longer tells the inside of a step from its ends.
_MAX_FLOAT32_STEPS = 500_000


class Settings(NamedTuple):
    """The caller's choices, checked.

    Attributes:
        check_step: a fixed step is watched, and fails a run for which it is too coarse.
        batched: runs are stacked.
        verifies: a run whose fixed step is in doubt is done again, in shorter steps.
        bounds: a plant's sensitivities are integrated, for its Cramér–Rao bound.
    """

    t1: float
    dt: float | None
    solver: Any
    dtype: np.dtype
    rtol: float
    atol: float
    max_steps: int
    check_step: bool = True
    batched: bool = False
    verifies: bool = False
    bounds: bool = True

    @property
    def sampled(self) -> bool:
        return isinstance(self.solver, str)

    @property
    def has_solver(self) -> bool:
        """Whether one of diffrax's kind was given."""
        return not isinstance(self.solver, str | None)

    def checked_steps(self, steps: int) -> int:
        if steps > MAX_STEPS:
            raise InputError(
                f"this run needs {steps:.3g} steps, and the limit is {MAX_STEPS:,}: shorten t1, "
                "or lengthen dt and the time for which noise holds"
            )
        if self.dtype == np.float32 and steps > _MAX_FLOAT32_STEPS:
            raise InputError(
                f"this run needs {steps:,} steps, but float32 can time only "
                f"{_MAX_FLOAT32_STEPS:,}: use float64, which regen_jax.configure() turns on"
            )
        return steps

    def grid_steps(self) -> int:
        assert self.dt is not None
        return self.checked_steps(math.ceil(min(self.t1 / self.dt, 1e300) * (1 - 1e-12)))


def checked_settings(
    t1: Any,
    dt: Any,
    solver: Solver = None,
    dtype: DTypeLike | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 100_000,
    check_step: bool = True,
) -> Settings:
    if not isinstance(check_step, bool | np.bool_):
        raise InputError(f"check_step must be True or False, not {check_step!r}")
    if solver is not None:
        _check_solver(solver, adaptive=dt is None)
    kind = precision(dtype)
    default = 1e-5 if kind == np.float32 else 1e-9
    settings = Settings(
        positive_number("t1", t1),
        None if dt is None else positive_number("dt", dt),
        solver,
        kind,
        positive_number("rtol", default if rtol is None else rtol),
        positive_number("atol", default / 100 if atol is None else atol),
        checked_count("max_steps", max_steps, MAX_STEPS),
        bool(check_step),
        verifies=dt is not None and not isinstance(solver, str | None),
    )
    if dt is not None:
        settings.grid_steps()
    return settings


def _check_solver(solver: Any, adaptive: bool) -> None:
    if isinstance(solver, str) and solver == "sampled":
        adapts = False
    else:
        import diffrax

        from .solvers import check_solver

        check_solver(solver)
        adapts = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if adaptive and not adapts:
        raise InputError(f"the solver {solver!r} cannot choose its own steps: give dt")


def save_times(ts: Any, settings: Settings, default: int) -> Float[Array, " times"]:
    """The user's times, checked, or `default` even ones from 0 to t1."""
    if ts is None:
        return jnp.asarray(np.linspace(0, settings.t1, default), settings.dtype)
    times = as_numbers("ts", ts)
    if times.ndim != 1:
        raise InputError(f"ts must be a list of times, not an array of shape {times.shape}")
    checked_count("the number of save times", times.size, MAX_SAVE_TIMES)
    if not is_traced(times):
        times = np.asarray(times, float)
        if not np.all((times >= 0) & (times <= settings.t1 * (1 + 1e-6))):
            raise InputError(f"ts must lie from 0 to t1 = {settings.t1:g}")
        if np.any(np.diff(times) < 0):
            raise InputError("ts must be in increasing order")
    return jnp.minimum(jnp.asarray(times, settings.dtype), settings.t1)
