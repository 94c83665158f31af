"""Equations as a system to simulate, and formulas as functions."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..equations import algebra
from ..equations.algebra import DERIVATIVE, TIME, Sum, Symbol
from ..equations.expansion import expanded
from ..equations.syntax import Text

Values = Mapping[Symbol, Any]


def formula(written: str, known: Collection[Symbol]) -> Callable[[Values], Any]:
    """A function of the values of the `known` symbols."""
    text = Text(written)
    expression = expanded(text, text.formula())
    _check_symbols(text, expression, known)
    return lambda values: algebra.evaluator(values)(expression)


class Dynamics:
    """Equations that give the highest derivative of each signal that they differentiate.

    Attributes:
        states: those signals and their lower derivatives.
    """

    def __init__(self, written: Sequence[str], given: Collection[str]) -> None:
        """`given` names the inputs and the constants."""
        texts = [Text(text) for text in written]
        self._residuals = [_residual(text) for text in texts]
        orders: dict[str, int] = {}
        for text, residual in zip(texts, self._residuals, strict=True):
            symbols = algebra.symbols_in(residual)
            for name in text.names():
                order = max((s.order for s in symbols if s.name == name), default=0)
                if order and name in given:
                    raise text.error(
                        "{} is an input or a constant, so it cannot be differentiated here: write "
                        "the plant as first-order equations",
                        text.place_of(name),
                    )
                orders[name] = max(orders.get(name, 0), order)
        self._highest = [Symbol(name, order) for name, order in orders.items() if order]
        self.states = [Symbol(name, k) for name, order in self._highest for k in range(order)]
        if len(self._highest) != len(texts):
            names = ", ".join(map(str, self._highest)) or "none"
            raise InputError(
                f"give one equation for each signal that is differentiated ({names}), "
                f"not {len(texts)}"
            )
        known = [*self.states, *self._highest, *map(Symbol, (*given, TIME))]
        for text, residual in zip(texts, self._residuals, strict=True):
            _check_symbols(text, residual, known)
            self._check_solvable(text, residual)

    def _check_solvable(self, text: Text, residual: Sum) -> None:
        for product, _ in residual:
            inside = [pair for pair in product if not pair[0].symbols.isdisjoint(self._highest)]
            if inside and (len(inside) > 1 or inside[0][1] != 1 or inside[0][0].operation):
                name = next(s for s in self._highest if s in inside[0][0].symbols)
                raise text.error(f"the equation must be linear in its highest derivative, {name}")

    def named(self, x: Float[Array, " states"]) -> dict[Symbol, Any]:
        return dict(zip(self.states, x, strict=True))

    def slope(self, x: Float[Array, " states"], given: Values) -> Float[Array, " states"]:
        values = {**given, **self.named(x)}

        def residuals(highest: Array) -> Array:
            value_of = algebra.evaluator(values | dict(zip(self._highest, highest, strict=True)))
            return jnp.array([value_of(residual) for residual in self._residuals], x.dtype)

        zero = jnp.zeros(len(self._highest), x.dtype)
        highest = _solution(jax.jacfwd(residuals)(zero), -residuals(zero))
        values |= zip(self._highest, highest, strict=True)
        return jnp.stack([values[Symbol(name, order + 1)] for name, order in self.states])


def _solution(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Written out for the usual sizes, as a call of LAPACK would slow a whole study down."""
    if len(right) == 1:
        return right / matrix[0]
    if len(right) > 2:
        return jnp.linalg.solve(matrix, right)
    (a, b), (c, d) = matrix
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)


def _residual(text: Text) -> Sum:
    left, right = (expanded(text, side) for side in text.sides())
    return algebra.collected(left + algebra.scaled(right, -1.0))


def _check_symbols(text: Text, expression: Sum, known: Collection[Symbol]) -> None:
    if any(f.operation == DERIVATIVE for product, _ in expression for f, _ in product):
        raise text.error("the derivative of a product or a function must be written out here")
    for symbol in sorted(algebra.symbols_in(expression) - set(known)):
        names = ", ".join(map(str, known))
        raise text.error(
            f"{symbol} is not known here; these are: {names}", text.place_of(symbol.name)
        )
