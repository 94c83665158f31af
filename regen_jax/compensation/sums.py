"""What is kept of the data: least squares, and the columns' products with their own past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, matrix_product, zeros_like
from ..core.regression import Rows
from ..information import Centred, Triangle, leading_pivots
from ..models import lags

Columns = Float[Array, "m width"]
"""For each equation, z: the modes of its unknown initial conditions, those of a start that is said
to be at rest, and [ψᵀ | w]. An equation has only the modes that it needs."""


class Lagged(NamedTuple):
    """Lᵇz for b from 1 to n, and Σz(Lᵇz)ᵀ for b from 0, with the squares of the rows' weights.

    Filtered noise has an autocorrelation that is a mix of the responses of L, L², …, Lⁿ. So these
    give the variance of Σze for any such noise e, which can be chosen in hindsight.
    """

    states: Float[Array, "n m width"]
    products: Float[Array, "n+1 m width width"]

    @classmethod
    def empty(cls, columns: Columns, n: int) -> "Lagged":
        states = jnp.zeros((n, *columns.shape), columns.dtype)
        return cls(states, zeros_like(_products(columns, states)))

    def added(self, columns: Columns, step: Scalar, kept: Scalar) -> "Lagged":
        before, passed = kept * self.states, [columns]
        for state in before:  # by the trapezoidal rule
            passed.append(state + (passed[-1] - state) * (step / (2 + step)))
        now = jnp.stack(passed[1:])
        return Lagged(2 * now - before, kept**2 * self.products + _products(columns, now))

    def slopes(self, columns: Columns, rate: Scalar) -> "Lagged":
        return Lagged(lags.slopes(self.states, columns, rate), _products(columns, self.states))

    def less(self, fading: Scalar, past: "Lagged") -> "Lagged":
        return Lagged(
            self.states - fading * past.states, self.products - 2 * fading * past.products
        )


class Sums(NamedTuple):
    """Sums over rows or over seconds, whose past may fade.

    Attributes:
        rows: least squares on the model's regression.
        columns: of z. Only the errors rest on these, so they have no gradient.
        modes: of the unknown modes alone, on which θ̂ rests too. They never fade.
        faded: the share by which the squared weight of their first row has fallen.
        earlier: `absorbed`, before the latest gap.
        length: the sum of the rows' squared weights.
    """

    rows: Triangle | Centred
    columns: Lagged
    modes: Lagged
    faded: Scalar
    earlier: Float[Array, " n+1"]
    length: Scalar

    @classmethod
    def empty(cls, like: Rows, columns: Columns, n: int, modes: int, sampled: bool) -> "Sums":
        rows, zeros = (
            (Triangle if sampled else Centred).empty(like),
            jnp.zeros(n + 1, columns.dtype),
        )
        return cls(
            rows,
            Lagged.empty(columns, n),
            Lagged.empty(columns[:1, :modes], n),
            zeros[0],
            zeros,
            zeros[0],
        )

    @property
    def factor(self) -> Triangle:
        return self.rows.factored() if isinstance(self.rows, Centred) else self.rows

    def added(
        self, rows: Rows, columns: Columns, weight: Scalar, step: Scalar, kept: Scalar
    ) -> "Sums":
        """With a sample that lasts for step/λ, and this share of the past."""
        assert isinstance(self.rows, Triangle)
        columns = jnp.where(weight > 0, weight * columns, 0)
        return Sums(
            self.rows.faded(kept).added(rows),
            self.columns.added(*jax.lax.stop_gradient((columns, step, kept))),
            self.modes.added(columns[:1, : self._modes], step, jnp.ones_like(kept)),
            1 - kept**2 * (1 - self.faded),
            kept**2 * self.earlier,
            kept**2 * self.length + weight**2,
        )

    def slopes(self, rows: Rows, columns: Columns, weight: Scalar | float, rate: Scalar) -> "Sums":
        """In continuous time."""
        assert isinstance(self.rows, Centred)
        columns = columns if isinstance(weight, float) else weight * columns
        return Sums(
            self.rows.rate(rows),
            self.columns.slopes(*jax.lax.stop_gradient((columns, rate))),
            self.modes.slopes(columns[:1, : self._modes], rate),
            *zeros_like((self.faded, self.earlier)),
            jnp.asarray(weight**2, rate.dtype),
        )

    def less(self, fading: Scalar, past: "Sums") -> "Sums":
        """These slopes, if the sums `past` fade at this rate."""
        assert isinstance(self.rows, Centred) and isinstance(past.rows, Centred)
        return Sums(
            self.rows.less(fading, past.rows.gram),
            self.columns.less(jax.lax.stop_gradient(fading), past.columns),
            self.modes,
            2 * fading * (1 - past.faded),
            -2 * fading * past.earlier,
            self.length - 2 * fading * past.length,
        )

    def absorbed(self) -> Float[Array, " n+1"]:
        """The noise that passes for initial conditions: the traces of Lᵇ over the modes' span."""
        total, products = zeros_like(self.earlier), self.modes.products[:, 0]
        left = jnp.eye(self._modes, dtype=total.dtype)
        for energy, slopes in leading_pivots(products[0]):
            total += divide((products * left[0] * left[0][:, None]).sum(axis=(1, 2)), energy)
            left = left[1:] - slopes[:, None] * left[0]
        return self.earlier + (1 - self.faded) * total

    def without_modes(self) -> Float[Array, "m width-modes width"]:
        """The later columns, once the unknown modes are regressed out, as mixes of all of them."""

        def mixes(gram: Array) -> Array:
            left = jnp.eye(len(gram), dtype=gram.dtype)
            for _, slopes in leading_pivots(gram[: self._modes]):
                left = left[1:] - slopes[:, None] * left[0]
            return left

        return jax.vmap(mixes)(self.columns.products[0])

    def after_gap(self) -> "Sums":
        """With the unknown modes taken out for good, so that new ones can have their places."""
        mixes = jnp.pad(self.without_modes(), ((0, 0), (self._modes, 0), (0, 0)))
        products = matrix_product(matrix_product(mixes, self.columns.products), mixes.mT)
        columns = Lagged(zeros_like(self.columns.states), products)
        modes, faded = zeros_like((self.modes, self.faded))
        return Sums(self.rows, columns, modes, faded, self.absorbed(), self.length)

    @property
    def _modes(self) -> int:
        return self.modes.states.shape[-1]


def _products(columns: Columns, lagged: Array) -> Array:
    return columns[:, :, None] * jnp.concatenate([columns[None], lagged])[:, :, None, :]
