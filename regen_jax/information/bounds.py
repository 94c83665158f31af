"""Least squares with lower ≤ θ ≤ upper, by an active-set method.

The parameters of the active set are held on their limits, and the rest are fitted again. The set is
right once no free parameter is beyond a limit, and no held one would improve the fit by moving in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.numerics import Scalar, divide, reciprocal, select
from ..core.regression import Estimate
from .triangle import Solution, Triangle

Values = Float[Array, " q"]
Sides = Int[Array, " q"]
"""−1 for a parameter on its lower limit, 1 on its upper, and 0 for a free one."""
Optimum = tuple[Sides, Solution, Scalar]
"""Which parameters are held, least squares for the rest, and its misfit."""

# The first moves change all misplaced parameters at once, which is quick but can cycle. Later ones
# change only the first, which cannot (Murty's rule).
_BLOCK_MOVES, _MOVES_A_PARAMETER = 4, 16
# The data contradict a limit if they put the parameter this many standard errors beyond it.
_CONTRADICTED = 5.0


class Bounds(NamedTuple):
    """The limits of each parameter, which may be infinite. Equal limits pin it."""

    lower: Values
    upper: Values

    @property
    def pinned(self) -> Bool[Array, " q"]:
        return self.lower == self.upper

    def clipped(self, theta: Values) -> Values:
        return jnp.minimum(jnp.maximum(theta, self.lower), self.upper)

    def solved(self, known: Triangle) -> Estimate:
        """The least-squares estimate within the limits."""
        solution = known.solution()
        free = known.estimate(solution, known.misfit)
        acts = (self._beyond(solution.theta, solution.determined) != 0).any()
        within = free._replace(theta=self.clipped(free.theta))
        # Limits seldom act, and C then skips the search.
        return jax.lax.cond(
            acts, lambda: self._refitted(free, known, solution, free), lambda: within
        )

    def confined(self, estimate: Estimate, known: Triangle) -> Estimate:
        """Project any estimate into the limits, in the norm of the Gram matrix of `known`."""
        solution = known.solution()
        free = known.estimate(solution, known.misfit)
        shifted = known.shifted(jnp.where(solution.determined, estimate.theta - free.theta, 0))
        refitted = self._refitted(estimate, shifted, shifted.solution(), free)
        # Where no limit acts, the estimate must come back to the last bit.
        inside = (self.clipped(estimate.theta) == estimate.theta) & ~self.pinned
        return select(inside.all(), estimate, refitted)

    def _refitted(
        self, estimate: Estimate, known: Triangle, solution: Solution, free: Estimate
    ) -> Estimate:
        """Move `estimate`, which solves `known`, into the limits.

        `free` is least squares without limits. The new standard errors are those of the constrained
        fit, times the ratio of the estimate's own errors to those of `free`.
        """
        sides, rest, misfit = _optimum(self, known, solution)
        held, limits, fit = sides != 0, self._at(sides), known.estimate(rest, misfit)
        theta = jnp.where(held, limits, jnp.where(rest.determined, fit.theta, estimate.theta))
        if estimate.stderr is None or estimate.identified is None:
            return Estimate(self.clipped(theta))

        both = estimate.identified & jnp.asarray(free.identified)
        own, plain = (jnp.where(both, jnp.asarray(one.stderr), 0) for one in (estimate, free))
        scale = jnp.where(plain > 0, divide(own, plain), 1)
        identified, stderr = jnp.asarray(fit.identified), jnp.asarray(fit.stderr)
        stderr = jnp.where(identified, scale * jnp.where(identified, stderr, 0), jnp.inf)
        identified &= estimate.identified | ~jnp.asarray(free.identified)
        # On a limit, a parameter is no better known than the data make it.
        rounding = jnp.finfo(theta.dtype).eps ** 0.5 * jnp.abs(estimate.theta).max()
        agrees = jnp.abs(estimate.theta - limits) <= _CONTRADICTED * own + rounding
        stderr = jnp.where(self.pinned, 0, jnp.where(held, estimate.stderr, stderr))
        identified = jnp.where(held, estimate.identified & agrees, identified)
        return Estimate(self.clipped(theta), stderr, identified | self.pinned)

    def _beyond(self, theta: Values, determined: Bool[Array, " q"]) -> Sides:
        sides = (theta > self.upper).astype(jnp.int32) - (theta < self.lower)
        return jnp.where(self.pinned, -1, sides * determined)

    def _at(self, sides: Sides) -> Values:
        return jnp.where(sides < 0, self.lower, jnp.where(sides > 0, self.upper, 0))


def _optimum(bounds: Bounds, known: Triangle, free: Solution) -> Optimum:
    """Find the active set. An undetermined parameter is never in it, unless it is pinned."""
    first = bounds._beyond(free.theta, free.determined)
    unlimited = first, free, known.misfit
    # One or two parameters need no search loop, which makes a closed-loop step ten times as fast.
    if first.size == 1:
        return unlimited
    if first.size == 2:
        return select((first != 0).any(), _better_of_two(bounds, known, first), unlimited)
    sides = _searched(*jax.lax.stop_gradient((bounds, known)), first)
    rest = known.holding(sides != 0, bounds._at(sides))
    return sides, rest.solution(), rest.misfit


def _better_of_two(bounds: Bounds, known: Triangle, first: Sides) -> Optimum:
    """Solve for two parameters. One that is beyond a limit `first` must be held, so try each."""
    (leading, (slope, target)), (trailing, (last,)) = known.pivots
    limits, cross = bounds._at(first), leading * slope
    diagonal = jnp.stack([leading, cross * slope + trailing])
    spread = reciprocal(diagonal)
    # Where each parameter goes if the other is held.
    pull = cross * (target - limits[0]) + trailing * last
    theta = jnp.stack([target - slope * limits[1], divide(pull, diagonal[1])])
    second, within = bounds._beyond(theta, diagonal > 0), bounds.clipped(theta)

    def excess(one: Scalar, other: Scalar) -> Scalar:
        return leading * (one + slope * other - target) ** 2 + trailing * (other - last) ** 2

    misfits = excess(limits[0], within[1]), excess(within[0], limits[1])
    leads = (first[0] != 0) & ((first[1] == 0) | (misfits[0] <= misfits[1]))
    sides = jnp.where(jnp.stack([leads, ~leads]), first, second)
    determined = (sides == 0) & (diagonal > 0)
    rest = Solution(theta, spread, determined, determined.sum(dtype=theta.dtype))
    return sides, rest, known.misfit + jnp.where(leads, *misfits)


def _searched(bounds: Bounds, known: Triangle, first: Sides) -> Sides:
    """Search for the active set by block principal pivoting, starting from `first`."""
    q, rows = first.size, known.as_rows()

    def moved(search: tuple[Sides, Array, Array]) -> tuple[Sides, Array, Array]:
        sides, _, moves = search
        held, limits = sides != 0, bounds._at(sides)
        found = known.holding(held, limits).solution()
        theta = jnp.where(held, limits, found.theta)
        excess = (rows.regressor * theta).sum(axis=1) - rows.output
        pulls_in = sides * (rows.regressor * excess[:, None]).sum(axis=0) > 0
        beyond = bounds._beyond(theta, found.determined)
        wanted = jnp.where(held, sides * (bounds.pinned | ~pulls_in), beyond)
        wrong = wanted != sides
        chosen = (moves < _BLOCK_MOVES) | (jnp.arange(q) == jnp.argmax(wrong))
        return jnp.where(chosen, wanted, sides), wrong.any(), moves + 1

    def goes_on(search: tuple[Sides, Array, Array]) -> Array:
        return search[1] & (search[2] < _MOVES_A_PARAMETER * q)

    start = first, (first != 0).any(), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(goes_on, moved, start)[0]
