"""Whether a fixed step resolved a run, found by doing a doubtful run again in shorter steps."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....core.numerics import Scalar, Tree, all_finite, divide, root, stacked
from .fixed import Integrated, integrate_on_grid
from .settings import Settings
from .step_error import RESOLVED, StepError
from .system import CoupledSystem

# The two runs' θ̂ may differ at t1 by this share of its greatest distance from θ̂(0).
_AT_THE_END = 0.005
# The same share at other times. It also serves for a plant's state, and for its cost.
_ON_THE_WAY = 0.02
# θ̂ may also differ by this share of its scatter from noise, which changes an RMS error by 2%.
_OF_THE_SCATTER = 0.2
# The runs may differ by this share of ∫ψ², from which the standard errors are worked out.
_OF_THE_ENERGY = 0.05
# A state that goes this many times as far in one run has blown up, though the output may saturate.
_BLOWN_UP = 1e3


def suggested_step(
    system: CoupledSystem,
    settings: Settings,
    ts: Float[Array, " times"] | None,
    found: Integrated,
    scatter: Float[Array, " q"],
) -> Scalar:
    """Give a shorter dt if the run needs one, or else NaN.

    `scatter` is the RMS error that noise alone leaves in θ̂, or NaN if that is not known.

    With `settings.verifies`, a doubtful run is integrated again, and the two runs are compared.
    Without it, a doubtful run is given half its step at once, so that no second loop is compiled.
    `simulate` and `monte_carlo` take that as a sign to call again with `verifies`.
    """
    none = jnp.full((), jnp.nan, settings.dtype)
    system, ts, found, scatter = _constant((system, ts, found, scatter))
    if found.error is None:
        return none
    h = settings.grid(system.timing()).usual
    # The cheap estimate is made for RK4, so a run by any diffrax solver is always doubtful.
    doubtful = found.error.doubtful(system, h) | settings.has_solver
    if not settings.verifies:
        return jnp.where(doubtful, h / 2, none)

    def verify(_: tuple[Bool[Array, ""], Scalar]) -> tuple[Bool[Array, ""], Scalar]:
        finer = integrate_on_grid(system, settings, ts, split=True)
        assert finer.error is not None
        excess = _excess(system, settings, ts, found, finer, scatter)
        rate = finer.error.rate(system)
        to_remove = jnp.clip(jnp.nan_to_num(excess, nan=1), 1, 1 / _AT_THE_END)
        shorter = h / 2 * to_remove ** (-1 / _order(settings))
        # `rate` is the fastest motion in 1/s. Keep step × rate safely below RESOLVED too.
        shorter = _round_down(jnp.minimum(shorter, 0.8 * RESOLVED / rate))
        # A run may also be NaN because a signal is, which no step will mend.
        coarse = jnp.where(jnp.isfinite(excess), excess > 1, rate * h > RESOLVED)
        coarse |= jnp.greater(system.blew_up(found.final), system.blew_up(finer.final))
        return jnp.zeros((), bool), _constant(jnp.where(coarse, shorter, none).astype(none.dtype))

    # Unlike a conditional, a loop is skipped under vmap too, unless some run of the batch needs it.
    return _constant(jax.lax.while_loop(lambda pair: pair[0], verify, (doubtful, none))[1])


def _order(settings: Settings) -> int:
    if not settings.has_solver:
        return 4
    from .solvers import TERM

    return settings.solver.order(TERM) or 1


def _constant(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _excess(
    system: CoupledSystem,
    settings: Settings,
    ts: Float[Array, " times"] | None,
    coarse: Integrated,
    fine: Integrated,
    scatter: Float[Array, " q"],
) -> Scalar:
    """The largest difference between two runs, in units of what is allowed."""
    if system.has_empty_first_step:  # an observer's steps are those of `fit`, and so are right
        finite = all_finite((coarse.final.estimator, coarse.final.plant.x))
        return jnp.where(finite, _plant_excess(settings, coarse, fine), jnp.nan)
    ends = jnp.array([0.0, settings.t1], settings.dtype)
    # Least squares integrates sums, which cannot go unstable. Its early estimates rest on so few
    # evaluations that any two runs differ there, so compare it at t1 alone.
    if system.has_stderr(settings.dtype) and not system.watched_stages():
        ts = None
    times = ends if ts is None else jnp.concatenate([ends, ts])
    start = system.init(ends[0])
    # Two runs that blow up would agree once clipped.
    system = dataclasses.replace(system, estimator=system.estimator.without_bounds())

    def states(run: Integrated) -> object:
        both = stacked([start, run.final])
        return both if ts is None else jax.tree.map(lambda *x: jnp.concatenate(x), both, run.saved)

    pair = jax.tree.map(lambda *x: jnp.concatenate(x), states(coarse), states(fine))
    found = settings.mapped(system.estimate, jnp.tile(times, 2), pair)
    theta = jnp.column_stack([found.theta, *found.observed.values()]).reshape(2, times.size, -1)
    scatter = jnp.pad(scatter, (0, theta.shape[2] - scatter.size))
    energies = [jnp.diagonal(run.final.whole_gram.matrix) for run in (coarse, fine)]

    # Measured against θ itself, two runs that both fail to move would seem to agree.
    way = jnp.abs(theta - theta[:, :1]).max(axis=(0, 1))
    share = jnp.where(times == ends[1], _AT_THE_END, _ON_THE_WAY)[:, None]
    rounding = jnp.finfo(theta.dtype).eps ** 0.5 * jnp.abs(theta).max(axis=(0, 1))
    allowed = share * way + rounding
    allowed = _in_own_units(allowed, energies[1]) if system.integrates_rows else allowed
    allowed += _OF_THE_SCATTER * jnp.where(jnp.isfinite(scatter), scatter, 0)
    excess = divide(jnp.abs(theta[0] - theta[1]), allowed).max()
    if system.source.noises():
        excess = jnp.maximum(excess, _energy_excess(*energies))
    assert coarse.error is not None and fine.error is not None
    if coarse.final.plant is not None:
        excess = jnp.maximum(excess, _plant_excess(settings, coarse, fine))
    excess = jnp.maximum(excess, _stages_excess(coarse.error, fine.error))
    return jnp.where(all_finite((theta, coarse.final.estimator)), excess, jnp.nan)


def _stages_excess(coarse: StepError, fine: StepError) -> Scalar | float:
    """Compare the states of `CoupledSystem.watched_stages`, whose blow-up or damping θ̂ may hide.

    The result is in units of what is allowed.
    """
    excess = 0.0
    # The chatter of a small entry is harmless, so its steps count only beside the largest entry.
    largest = jnp.array([0.0, *(size.max(initial=0) for size in fine.states.size)]).max()
    each = coarse.states.size, fine.states.size, coarse.squared_steps, fine.squared_steps
    for size, finer_size, squares, finer_squares in zip(*each, strict=True):
        blown_up = divide(jnp.maximum(size, finer_size), jnp.minimum(size, finer_size)) / _BLOWN_UP
        # Halving the steps should halve the sum of their squares. If that sum grows instead, the
        # coarse steps had damped an oscillation away.
        damped = divide(finer_squares, 2 * squares + largest**2)
        excess = jnp.maximum(excess, jnp.maximum(blown_up, damped).max(initial=0))
    return excess


def _energy_excess(coarse: Float[Array, " q"], fine: Float[Array, " q"]) -> Scalar:
    return divide(jnp.abs(coarse - fine), _OF_THE_ENERGY * (coarse + fine) / 2).max(initial=0)


def _plant_excess(settings: Settings, coarse: Integrated, fine: Integrated) -> Scalar:
    """The largest difference in a plant's motion and its cost, in units of what is allowed."""
    assert coarse.error is not None and fine.error is not None
    ours, finer = coarse.final.plant, fine.final.plant
    apart = jnp.abs(ours.x - finer.x)
    if coarse.saved is not None and fine.saved is not None:
        apart = jnp.maximum(apart, jnp.abs(coarse.saved.plant.x - fine.saved.plant.x).max(axis=0))
    way = jnp.maximum(coarse.error.plant.size, fine.error.plant.size)
    rounding = jnp.finfo(way.dtype).eps ** 0.5 * (way + jnp.abs(finer.x)).max()
    # Steps may damp an oscillation away in both runs, and then only its energy tells them apart.
    energies = [jnp.diagonal(run.final.whole_gram.matrix) for run in (coarse, fine)]
    found = [divide(apart, _ON_THE_WAY * way + rounding).max(), _energy_excess(*energies)]
    if ours.sensitivity is not None:
        informations = [jnp.diagonal(x.sensitivity.information) for x in (ours, finer)]
        found.append(_energy_excess(*informations))
    # Chaos parts any two runs, so the motion counts only if the steps' own errors may be large.
    # Those are estimated for the fourth order, and a solver of less is always in doubt.
    doubtful = coarse.error.plant_is_doubtful() | (_order(settings) < 4)
    excess = jnp.where(doubtful, jnp.array(found).max(), 0)
    if ours.cost is None:
        return excess
    cost = divide(jnp.abs(ours.cost - finer.cost), _ON_THE_WAY * jnp.abs(finer.cost))
    return jnp.maximum(excess, cost)


def _in_own_units(
    allowed: Float[Array, "times n"], energy: Float[Array, " q"]
) -> Float[Array, "times n"]:
    """Widen each parameter's tolerance, so that one which stays near 0 is not held to 0.

    Each may change w by as much as the largest tolerance does. `energy` is ∫ψ² for each column.
    """
    most = allowed.max(axis=1, keepdims=True)
    if energy.size != allowed.shape[1]:
        return jnp.broadcast_to(most, allowed.shape)
    scaled = root(divide((energy * allowed**2).max(axis=1, keepdims=True), energy))
    return jnp.where(energy > 0, jnp.minimum(scaled, most), most)


def _round_down(dt: Scalar) -> Scalar:
    """Round down to 1, 2 or 5 times a power of ten."""
    decade = 10 ** jnp.floor(jnp.log10(dt * 1.001))
    return decade * jnp.select([dt * 1.001 >= 5 * decade, dt * 1.001 >= 2 * decade], [5, 2], 1)
