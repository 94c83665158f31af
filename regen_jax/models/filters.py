"""The state-variable filter λⁿ/(s + λ)ⁿ of a set of equations, in continuous time.

Every channel passes through this *slow* filter, whose states give its derivatives up to order n.

A derivative inside a nonlinear term, as in sign(q'), is needed before that. It comes from a *fast*
filter (1 + √r·s/μ)·μʳ/(s + μ)ʳ, which is a pure delay up to terms in s³. Every other term goes
through the fast filter too, as a delay of the whole equation changes nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.model import Sample
from ..core.numerics import Scalar, divide, zeros_like
from ..core.regression import Rows
from ..equations.algebra import Product, Symbol, evaluator, sum_of
from ..information import leading_pivots
from . import lags
from .form import Column, Form
from .lags import Channels, Lags
from .linear import with_linear_parts

Columns = Float[Array, " m*(q+1)"]
"""[ψᵀ | w] of each equation, end to end."""

# In continuous time, the first rows are weighted as if noise held for this share of 1/λ.
_NOISE_SPAN = 0.25


class Transients(NamedTuple):
    """Removes the filter's unknown initial conditions from a regression.

    They add an unknown mix of the n decaying modes m(t) = tᵏe^(−λt) to each equation. Every column
    z is regressed on those modes over the past, and its prediction error z − mᵀ(Σmmᵀ)⁻¹Σmz is
    passed on. Least squares on that equals least squares with n more unknowns (the Frisch–Waugh
    theorem), yet the later stages see only the named parameters.

    Attributes:
        modes: the free response of a chain of lags, and not a formula. So they bear the same error
            of integration as the filter does, and cancel exactly.
        sums: their products with themselves and every column, summed over λt or rows.
    """

    modes: Float[Array, "n 1"]
    sums: Float[Array, "n n+columns"]

    @classmethod
    def started(cls, order: int, columns: int, dtype: DTypeLike, unknown: bool) -> "Transients":
        modes = jnp.eye(order, 1, dtype=dtype) * unknown
        return cls(modes, jnp.zeros((order, order + columns), dtype))

    def _row(self, columns: Columns, weight: Scalar | float) -> Float[Array, " n+columns"]:
        return weight * jnp.concatenate([self.modes[:, 0], columns])

    def products(self, columns: Columns, weight: Scalar | float) -> Float[Array, "n n+columns"]:
        return weight * self.modes * self._row(columns, weight)

    def removed(self, columns: Columns, weight: Scalar | float, span: Scalar | float) -> Columns:
        """The columns' prediction errors, for a row that counts for `span` in the sums.

        They are divided by √(1 + span · mᵀ(Σmmᵀ)⁻¹m), so that early rows are no noisier than later.
        """
        row, leverage, known = self._row(columns, weight), 0.0, True
        for energy, slopes in leading_pivots(self.sums):
            leverage += row[0] * divide(row[0], energy)
            row, known = row[1:] - row[0] * slopes, known & (energy > 0)
        usable = known | (self.modes == 0).all()
        return jnp.where(usable, row * (1 / jnp.sqrt(1 + span * leverage)), 0)


class FilterState(NamedTuple):
    """The state of the filters. A part that the equation does not need is None.

    Attributes:
        slow: the state-variable filter.
        fast: the filter that estimates derivatives.
        age: how long the fast filter has run, in its own time constants.
    """

    slow: Lags | None
    fast: Lags | None
    transients: Transients | None
    age: Scalar | None


class Filters(NamedTuple):
    """The filters of a form. `rate` is λ and `fast_rate` is μ, in rad/s."""

    form: Form
    rate: Scalar
    fast_rate: Scalar

    @property
    def fast_length(self) -> int:
        inner = max(self.form.inner_orders)
        return inner + 2 if inner else 0

    def entering(self, t: Scalar, sample: Sample) -> Channels:
        """The filters' input: the plain channels, then the signals that need fast derivatives."""
        form, values = self.form, self.form.values(t, sample)
        raw = [values[Symbol(name)] for name in form.estimated]
        return jnp.stack([*_evaluated(form.channels[: form.plain], values, t), *raw])

    def delayed(self, fast: Lags, entering: Channels) -> list[Channels]:
        """The fast filter's output, and its derivatives."""
        # The zero of (1 + √r s/μ)Lʳ cancels the term in s² of the filter's logarithm.
        lead = math.sqrt(len(fast))
        return [
            lead * lags.derivative(fast[:-1], entering, self.fast_rate, order)
            + (1 - lead) * lags.derivative(fast, entering, self.fast_rate, order)
            for order in range(len(fast) - 1)
        ]

    def estimates(self, fast: Lags, entering: Channels) -> dict[Symbol, Scalar]:
        """The signals and their derivatives, for the terms that have a derivative inside."""
        return {
            Symbol(name, order): row[self.form.plain + index]
            for order, row in enumerate(self.delayed(fast, entering))
            for index, name in enumerate(self.form.estimated)
        }

    def channels(self, fast: Lags | None, entering: Channels) -> Channels:
        """What enters the slow filter."""
        if fast is None:
            return entering
        plain, values = self.form.plain, self.estimates(fast, entering)
        others = _evaluated(self.form.channels[plain:], values, entering[0])
        return jnp.concatenate([self.delayed(fast, entering)[0][:plain], jnp.stack(others)])

    def defined(self, fast: Lags | None, entering: Channels) -> Channels:
        """`channels`, with 0 where a term of an estimated derivative has no value."""
        channels = self.channels(fast, entering)
        return channels if fast is None else jnp.where(jnp.isfinite(channels), channels, 0)

    def started(
        self, entering: Channels, from_rest: bool, restartable: bool = False
    ) -> FilterState:
        """The first state: zeros if `from_rest`, or else as if the input had been constant."""
        form, dtype = self.form, entering.dtype
        if not form.order:
            return FilterState(None, None, None, None)
        level = jnp.zeros_like(entering) if from_rest else entering
        fast = jnp.stack([level] * self.fast_length) if self.fast_length else None
        level = jnp.zeros(len(form.channels), dtype) if from_rest else self.defined(fast, level)
        slow = jnp.stack([level] * form.order)
        if from_rest and not restartable:
            return FilterState(slow, fast, None, None)
        columns = len(form.columns) * len(form.columns[0])
        transients = Transients.started(form.order, columns, dtype, unknown=not from_rest)
        age = None if fast is None else jnp.asarray(4 * len(fast) * from_rest, dtype)
        return FilterState(slow, fast, transients, age)

    def restarted(self, state: FilterState) -> FilterState:
        """Estimate the initial conditions afresh, which absorbs what is left of an earlier θ."""
        if state.transients is None:
            return state
        order, width = state.transients.sums.shape
        transients = Transients.started(order, width - order, self.rate.dtype, unknown=True)
        return state._replace(transients=transients, age=zeros_like(state.age))

    def slopes(self, state: FilterState, entering: Channels) -> FilterState:
        """The time derivative of the state."""
        if state.slow is None:
            return state
        channels, transients = self.channels(state.fast, entering), state.transients
        if transients is not None:
            columns = self.columns(self.derivatives(state, channels))
            transients = Transients(
                lags.slopes(transients.modes, jnp.zeros(1, entering.dtype), self.rate),
                self.rate * transients.products(columns, self.weight(state)),
            )
        return FilterState(
            lags.slopes(state.slow, channels, self.rate),
            None if state.fast is None else lags.slopes(state.fast, entering, self.fast_rate),
            transients,
            None if state.age is None else self.fast_rate,
        )

    def derivatives(self, state: FilterState, channels: Channels) -> list[Channels]:
        """The filtered channels and their derivatives, from order 0 up."""
        if state.slow is None:
            return [channels]
        return lags.derivatives(state.slow, channels, self.rate)

    def columns(self, derivatives: list[Channels]) -> Columns:
        return jnp.stack([_total(one, derivatives) for row in self.form.columns for one in row])

    def columns_at(self, state: FilterState, entering: Channels) -> Columns:
        """The present `columns`, with the initial conditions still in them."""
        return self.columns(self.derivatives(state, self.defined(state.fast, entering)))

    def weight(self, state: FilterState) -> Scalar | float:
        """The weight of the present row, which rises from 0 to 1 as the fast filter settles."""
        if state.age is None:
            return 1.0
        share = jnp.clip(state.age / (2 * self.fast_length) - 1, 0, 1)
        return share**2 * (3 - 2 * share)

    def rows(
        self, state: FilterState, entering: Channels, span: Scalar | float = _NOISE_SPAN
    ) -> Rows:
        """The present regression, with the initial conditions removed."""
        derivatives = self.derivatives(state, self.defined(state.fast, entering))
        columns = self.columns(derivatives)
        if state.transients is not None:
            columns = state.transients.removed(columns, self.weight(state), span)
        rows = Rows.split(columns.reshape(len(self.form.columns), -1))
        return with_linear_parts(rows, self.form, self.rate, lambda one: _total(one, derivatives))


def _evaluated(
    products: tuple[Product, ...], values: dict[Symbol, Scalar], like: Scalar
) -> list[Scalar]:
    value_of = evaluator(values)
    return [jnp.asarray(value_of(sum_of(product)), like.dtype) for product in products]


def _total(column: Column, derivatives: list[Channels]) -> Scalar:
    parts = [
        derivatives[order][channel] if size == 1 else size * derivatives[order][channel]
        for channel, order, size in column
    ]
    return sum(parts[1:], parts[0]) if parts else jnp.zeros((), derivatives[0].dtype)
