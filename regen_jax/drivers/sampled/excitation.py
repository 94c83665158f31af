"""Telling excitation from the noise of a dead or resting sensor.

Least squares gives a column of pure noise the coefficient 0 with a small error, whatever the true
one is. So a column that looks like noise counts only once the output has responded to it.

Nor does a column count if a large offset has left its effect too few digits to be seen.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, divide, root, updated_if
from ...core.regression import Estimate, Rows
from ...information.givens import negligible

# Von Neumann's ratio, roughness over spread, is 2 for white noise, and near 0 for a smooth signal.
_ROUGH = 0.5
# After this many rows half of that is enough, as a few values of noise can look smooth.
_FEW_ROWS = 10.0
# In standard errors. A test that is made at every row needs more than the usual two.
_RESPONSE = 4.0
# An effect of this many roundings of the output is known to three digits.
_FEWEST_ROUNDINGS = 1000.0


class Excitation(NamedTuple):
    """Running statistics of each column of ψ.

    Attributes:
        mean: Its mean, for each output.
        last: Its latest value, for each output.
        spread: The sum of its squared deviations from its mean.
        roughness: The sum of its squared changes from row to row.
        responded: 1 once its coefficient has been clearly different from 0.
    """

    mean: Float[Array, "m q"]
    last: Float[Array, "m q"]
    spread: Float[Array, " q"]
    roughness: Float[Array, " q"]
    responded: Float[Array, " q"]

    @classmethod
    def empty(cls, like: Rows) -> "Excitation":
        zeros = jnp.zeros_like(like.regressor)
        return cls(zeros, zeros, zeros[0], zeros[0], zeros[0])

    def added(self, rows: Rows, counts: Float[Array, " m"]) -> "Excitation":
        """Add a row. `counts` are each output's measurements, this one included."""
        filled, count = rows.filled[:, None], counts[:, None]
        deviation = jnp.where(filled, rows.regressor - self.mean, 0)
        mean = self.mean + deviation / jnp.maximum(count, 1)
        change = jnp.where(filled & (count > 1), rows.regressor - self.last, 0)
        return self._replace(
            mean=mean,
            last=jnp.where(filled, rows.regressor, self.last),
            spread=self.spread + (deviation * (rows.regressor - mean)).sum(axis=0),
            roughness=self.roughness + (change**2).sum(axis=0),
        )

    def judged(
        self, rows: Rows, counts: Float[Array, " m"], best: Estimate, rounding: Scalar
    ) -> tuple["Excitation", Bool[Array, " q"]]:
        """Note which columns the output has responded to, and say which are more than noise.

        The rows have been added. A misfit below `rounding` is an exact fit.
        """
        stderr, known = jnp.asarray(best.stderr), self.responded > 0

        def tested(_: Any) -> tuple[Array, Array]:
            # Student's t has nearly the same tail here as the normal distribution has at _RESPONSE.
            freedom = jnp.maximum(counts.sum() - rows.parameters, 1)
            needed = jnp.sqrt(freedom * jnp.expm1(_RESPONSE**2 / freedom))
            clear = rows.filled.any() & (stderr > 0) & (jnp.abs(best.theta) > needed * stderr)
            count = counts.max()
            rough = self.roughness > _ROUGH * divide(count, count + _FEW_ROWS) * self.spread
            exact = stderr * root(self._energy(counts)) <= rounding
            seen = ~self._rounded_away(counts, best)
            responded = known | clear & seen
            return responded, responded | (~(self._varies(counts) & rough) | exact) & seen

        responded, excited = updated_if(~known.all(), tested, (known, known))
        # Float32 drops a varying column that the others explain to five digits. Under a large
        # offset its changes lie beyond those digits, and other parameters take up its effect.
        left_out = (self.spread > 0) & jnp.isinf(stderr)
        lacks_a_column = left_out.any() & (self.spread.dtype == jnp.float32)
        return self._replace(
            responded=responded.astype(self.spread.dtype)
        ), excited & ~lacks_a_column

    def persistence(self, counts: Float[Array, " m"]) -> Float[Array, " q"]:
        """Each column's correlation from one row to the next, with its mean left in."""
        return 1 - divide(self.roughness, 2 * self._energy(counts))

    def _energy(self, counts: Float[Array, " m"]) -> Float[Array, " q"]:
        """Σψ² for each column."""
        return self.spread + (counts[:, None] * self.mean**2).sum(axis=0)

    def _varies(self, counts: Float[Array, " m"]) -> Bool[Array, " q"]:
        return self.spread > negligible(self.spread.dtype) ** 2 * self._energy(counts)

    def _rounded_away(self, counts: Float[Array, " m"], best: Estimate) -> Bool[Array, " q"]:
        """Whether each column's effect is lost in the rounding of an output with a large offset.

        Rounding averages out only if there is noise as large as it. With no offset, an effect that
        small is 0 to the digits that there are, which is right.
        """
        eps = float(jnp.finfo(self.spread.dtype).eps)
        offset = jnp.abs(self.mean * best.theta).sum(axis=1).max()
        effects = best.theta**2 * self.spread / jnp.maximum(counts.max(), 1)
        swamped = effects.sum() < eps * offset**2
        faint = effects < (_FEWEST_ROUNDINGS * eps * offset) ** 2
        quiet = jnp.asarray(best.stderr) ** 2 * self.spread < (eps * offset) ** 2
        return self._varies(counts) & swamped & faint & quiet
