"""The running sums of the data: their Gram matrix, and their products with their own past.

The variance of Σaₖeₖ for coloured noise e is Σₖₗ aₖR(k − l)aₗ. The autocorrelation R depends on θ,
which is not known yet. But for filtered white noise it is a linear combination of the impulse
responses of the lags L⁰ to Lⁿ. So the sums Σz(Lᵇz)ᵀ give that variance later, for any θ.
"""

from typing import Any, NamedTuple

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
    """Lᵇz for b from 1 to n, and Σz(Lᵇz)ᵀ for b from 0, with the squares of the rows' weights."""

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

    def slopes(self, columns: Columns, rate: Scalar, fading: Scalar | None = None) -> "Lagged":
        states, products = lags.slopes(self.states, columns, rate), _products(columns, self.states)
        if fading is None:
            return Lagged(states, products)
        return Lagged(states - fading * self.states, products - 2 * fading * self.products)


class Sums(NamedTuple):
    """Sums over rows or over seconds, whose past may fade.

    Attributes:
        rows: least squares on the model's regression.
        columns: the lagged sums of z. Only the errors use them, so they have no gradient.
        modes: the lagged sums of the unknown modes alone, which θ̂ uses too. They never fade.
        faded: the share by which the squared weight of the modes' first row has fallen.
        earlier: what `absorbed` gave at the latest gap.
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
        rows, zero = (Triangle if sampled else Centred).empty(like), jnp.zeros((), columns.dtype)
        lagged = Lagged.empty(columns, n), Lagged.empty(columns[:1, :modes], n)
        return cls(rows, *lagged, zero, jnp.zeros(n + 1, zero.dtype), zero)

    @property
    def factor(self) -> Triangle:
        return self.rows.factored() if isinstance(self.rows, Centred) else self.rows

    def added(
        self, rows: Rows, columns: Columns, weight: Scalar, step: Scalar, kept: Scalar
    ) -> "Sums":
        """Take in a sample that lasts for step/λ, and keep the share `kept` of the past."""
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

    def slopes(
        self, rows: Rows, columns: Columns, weight: Any, rate: Scalar, fading: Scalar | None
    ) -> "Sums":
        """The time derivative of the sums, whose past may fade at the rate `fading`."""
        assert isinstance(self.rows, Centred)
        columns = columns if isinstance(weight, float) else weight * columns
        gram, length = self.rows.rate(rows), jnp.asarray(weight**2, rate.dtype)
        lagged = self.columns.slopes(*jax.lax.stop_gradient((columns, rate, fading)))
        modes = self.modes.slopes(columns[:1, : self._modes], rate)
        if fading is None:
            return Sums(gram, lagged, modes, *zeros_like((self.faded, self.earlier)), length)
        gram, length = gram.less(fading, self.rows.gram), length - 2 * fading * self.length
        faded, earlier = 2 * fading * (1 - self.faded), -2 * fading * self.earlier
        return Sums(gram, lagged, modes, faded, earlier, length)

    def absorbed(self) -> Float[Array, " n+1"]:
        """How much noise the fit of the initial conditions takes out of the columns.

        That is the trace of P·Lᵇ for each b, where P projects onto the unknown modes.
        """
        total, products = zeros_like(self.earlier), self.modes.products[:, 0]
        for energy, mode in _gram_schmidt(products[0], self._modes)[0]:
            total += divide((products * mode * mode[:, None]).sum(axis=(1, 2)), energy)
        return self.earlier + (1 - self.faded) * total

    def without_modes(self) -> Float[Array, "m width-modes width"]:
        """The weights on z that give each later column with the unknown modes regressed out."""
        return jax.vmap(lambda gram: _gram_schmidt(gram, self._modes)[1])(self.columns.products[0])

    def after_gap(self) -> "Sums":
        """Take the unknown modes out for good, so that new ones can have their places."""
        mixes = jnp.pad(self.without_modes(), ((0, 0), (self._modes, 0), (0, 0)))
        products = matrix_product(matrix_product(mixes, self.columns.products), mixes.mT)
        columns = Lagged(zeros_like(self.columns.states), products)
        modes, faded = zeros_like((self.modes, self.faded))
        return Sums(self.rows, columns, modes, faded, self.absorbed(), self.length)

    @property
    def _modes(self) -> int:
        return self.modes.states.shape[-1]


def _gram_schmidt(gram: Array, count: int) -> tuple[list[tuple[Scalar, Array]], Array]:
    """Orthogonalise the first columns of a Gram matrix, and regress them out of the rest.

    Gives the energy and the weights of each new column, and the weights of what is left.
    """
    basis, rest = [], jnp.eye(len(gram), dtype=gram.dtype)
    for energy, slopes in leading_pivots(gram[:count]):
        basis.append((energy, rest[0]))
        rest = rest[1:] - slopes[:, None] * rest[0]
    return basis, rest


def _products(columns: Columns, lagged: Array) -> Array:
    return columns[:, :, None] * jnp.concatenate([columns[None], lagged])[:, :, None, :]
