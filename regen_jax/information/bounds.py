"""Least squares within limits: a parameter is held on its limit, and the rest are refitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.numerics import divide, select
from ..core.regression import Estimate
from .triangle import Triangle

Values = Float[Array, " q"]
Sides = Int[Array, " q"]
"""−1 for a parameter on its lower limit, 1 on its upper, and 0 for a free one."""

# Moving all the misplaced parameters at once is quick, but can cycle. Moving one cannot (Murty).
_BOLD_MOVES, _MOVES_A_PARAMETER = 4, 16
# The data contradict a limit if they put the parameter this many standard errors beyond it.
_CONTRADICTED = 5.0


class Bounds(NamedTuple):
    lower: Values
    upper: Values

    @property
    def pinned(self) -> Bool[Array, " q"]:
        return self.lower == self.upper

    def clipped(self, theta: Values) -> Values:
        return jnp.minimum(jnp.maximum(theta, self.lower), self.upper)

    def solved(self, known: Triangle) -> Estimate:
        """Least squares on these data."""
        free = known.solve()
        return self._refitted(free, known, free)

    def confined(self, estimate: Estimate, known: Triangle) -> Estimate:
        """The nearest θ to an estimate within the limits, as these data measure distance."""
        free = known.solve()
        offset = jnp.where(known.solution().determined, estimate.theta - free.theta, 0)
        refitted = self._refitted(estimate, known.shifted(offset), free)
        # Least squares can add nothing where no limit acts, not even rounding.
        inside = (self.clipped(estimate.theta) == estimate.theta) & ~self.pinned
        return select(inside.all(), estimate, refitted)

    def _refitted(self, estimate: Estimate, known: Triangle, free: Estimate) -> Estimate:
        """`free` is least squares without limits, against which the errors are scaled."""
        sides = _best_sides(*jax.lax.stop_gradient((self, known)))
        held, limits = sides != 0, self._at(sides)
        rest = known.holding(held, limits)
        fit, determined = rest.solve(), rest.solution().determined
        theta = jnp.where(held, limits, jnp.where(determined, fit.theta, estimate.theta))
        if estimate.stderr is None or estimate.identified is None:
            return Estimate(self.clipped(theta))

        both = estimate.identified & jnp.asarray(free.identified)
        own, plain = (jnp.where(both, jnp.asarray(one.stderr), 0) for one in (estimate, free))
        scale = jnp.where(plain > 0, divide(own, plain), 1)
        identified = jnp.asarray(fit.identified)
        stderr = jnp.where(
            identified, scale * jnp.where(identified, jnp.asarray(fit.stderr), 0), jnp.inf
        )
        identified &= estimate.identified | ~jnp.asarray(free.identified)
        # On a limit, a parameter is no better known than the data make it.
        rounding = jnp.finfo(theta.dtype).eps ** 0.5 * jnp.abs(estimate.theta).max()
        agrees = jnp.abs(estimate.theta - limits) <= _CONTRADICTED * own + rounding
        stderr = jnp.where(held, estimate.stderr, stderr)
        identified = jnp.where(held, estimate.identified & agrees, identified)
        return Estimate(
            self.clipped(theta), jnp.where(self.pinned, 0, stderr), identified | self.pinned
        )

    def _at(self, sides: Sides) -> Values:
        return jnp.where(sides < 0, self.lower, jnp.where(sides > 0, self.upper, 0))


def _best_sides(bounds: Bounds, known: Triangle) -> Sides:
    """By principal pivoting. A parameter that the data leave open is never held, unless pinned."""
    q, rows = bounds.lower.size, known.as_rows()

    def moved(search: tuple[Sides, Array, Array]) -> tuple[Sides, Array, Array]:
        sides, _, moves = search
        held, limits = sides != 0, bounds._at(sides)
        found = known.holding(held, limits).solution()
        theta = jnp.where(held, limits, found.theta)
        excess = (rows.regressor * theta).sum(axis=1) - rows.output
        pulls_in = sides * (rows.regressor * excess[:, None]).sum(axis=0) > 0
        beyond = (theta > bounds.upper).astype(sides.dtype) - (theta < bounds.lower)
        wanted = jnp.where(held, sides * (bounds.pinned | ~pulls_in), beyond * found.determined)
        wrong = wanted != sides
        chosen = (moves < _BOLD_MOVES) | (jnp.arange(q) == jnp.argmax(wrong))
        return jnp.where(chosen, wanted, sides), wrong.any(), moves + 1

    start = -bounds.pinned.astype(jnp.int32), jnp.ones((), bool), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(lambda now: now[1] & (now[2] < _MOVES_A_PARAMETER * q), moved, start)[
        0
    ]
