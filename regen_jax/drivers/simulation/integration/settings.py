"""How a run is integrated: the settings that `simulate`, `monte_carlo` and `tune` share."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ....core.errors import InputError
from ....core.limits import MAX_SAVE_TIMES, MAX_STEPS, checked_count
from ....core.numerics import Tree, is_traced, positive_number, precision
from ....core.timing import Timing
from ....kernels import on_cpu
from ....records.columns import as_numbers

# diffrax is slow to import, so `solvers` and `adaptive` are loaded only by a run that needs them.
if TYPE_CHECKING:
    from diffrax import AbstractSolver
else:
    AbstractSolver = Any

Solver: TypeAlias = AbstractSolver | Literal["sampled"] | None

# Beyond this, float32 no longer tells the inside of a step from its ends.
_MAX_FLOAT32_STEPS = 500_000


class Grid(NamedTuple):
    """What follows from t1, dt and the times at which signals jump. Any of it may be traced.

    Attributes:
        points: of the grid after 0, of which the last is t1.
        steps: the most that there can be, with those that jumps cut short.
        periods: of each hold, or infinity if it ends where steps end anyway.
        even: all steps are alike.
        usual: the length of most steps, which a noise that holds for less than dt shortens.
    """

    points: Any
    steps: Any
    periods: tuple[Any, ...]
    even: Any
    usual: Any


class Settings(NamedTuple):
    """The caller's choices, checked.

    Attributes:
        check_step: a fixed step is watched, and fails a run for which it is too coarse.
        batched: the program is for a batch or for C, and takes the shortcuts that suit those.
        verifies: a run whose fixed step is in doubt is done again, in shorter steps.
        bounds: a plant's sensitivities are integrated, for its Cramér–Rao bound.
        given_grid: set if t1 and dt are arguments of the program, and so are not known to it.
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
    given_grid: Grid | None = None

    @property
    def sampled(self) -> bool:
        return isinstance(self.solver, str)

    @property
    def has_solver(self) -> bool:
        """Whether one of diffrax's kind was given."""
        return not isinstance(self.solver, str | None)

    def mapped(self, function: Callable[..., Tree], *stacked: PyTree) -> Tree:
        """Apply a function at each save time. A batch's C is far shorter if that is a loop."""
        if self.batched and on_cpu():
            return jax.lax.map(lambda one: function(*one), stacked)
        return jax.vmap(function)(*stacked)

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

    def grid(self, timing: Timing) -> Grid:
        assert self.dt is not None
        if self.given_grid is not None:
            return self.given_grid
        points, periods = self.grid_steps(), tuple(x.off_grid(self.dt) for x in timing.holds)
        cuts = timing.with_periods(periods).count(self.t1)
        even = not cuts and math.isclose(points * self.dt, self.t1, rel_tol=2**-51)
        usual = min(self.dt, self.t1, *(hold.period for hold in timing.holds))
        return Grid(points, self.checked_steps(points + cuts), periods, even, usual)

    def for_any_grid(self, timing: Timing | None) -> "Settings":
        """The same with arrays, so that its program serves any other t1 and dt.

        With no timing it stays as it is. So it does on a GPU, whose kernels are made of scans.
        """
        if timing is None or not on_cpu():
            return self

        def array(x: Any) -> np.ndarray:
            return np.asarray(x, {bool: bool, int: np.int32}.get(type(x), self.dtype))

        t1, dt, grid = jax.tree.map(array, (self.t1, self.dt, self.grid(timing)))
        return self._replace(t1=t1, dt=dt, given_grid=grid)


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
        return np.linspace(0, settings.t1, default).astype(settings.dtype)  # pyright: ignore[reportReturnType]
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
        return np.minimum(times, settings.t1).astype(settings.dtype)  # pyright: ignore[reportReturnType]
    return jnp.minimum(jnp.asarray(times, settings.dtype), settings.t1)
