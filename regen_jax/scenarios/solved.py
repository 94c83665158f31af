"""Differential equations as text, solved for their highest derivatives to give a `Plant`.

The state x holds each differentiated signal and its lower derivatives. The equations must be linear
in the highest derivatives h, so that they read M(t, x, u, θ)·h + f(t, x, u, θ) = 0. M may couple
them, as a robot's mass matrix does. Automatic differentiation gives M, and x' needs h = −M⁻¹f.
"""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.regression import Estimate
from ..equations import algebra
from ..equations.algebra import TIME, Sum, Symbol
from ..equations.expansion import Scope, expanded, left_minus_right
from ..equations.syntax import Text
from ..systems.plant import Plant, entries


class System:
    """One equation for each signal that is differentiated. No method changes a system in place.

    Attributes:
        parameters: The names of the unknown constants, in the order of θ.
        inputs: The names of the entries of u.
        states: The entries of x, such as y and y'.
        known: The constants that `given` has set, by name.
        outputs: The formula for each measurement that `with_output` has added, by name.
    """

    def __init__(
        self, equations: Sequence[str], *, parameters: Sequence[str], inputs: Sequence[str] = ()
    ) -> None:
        self.parameters, self.inputs = tuple(parameters), tuple(inputs)
        self.known: dict[str, Any] = {}
        self.outputs: dict[str, Sum] = {}
        residuals = [(text, left_minus_right(text, Scope())) for text in map(Text, equations)]
        self._residuals = [residual for _, residual in residuals]
        self._highest = _highest_derivatives(residuals, (*parameters, *inputs))
        self.states = [Symbol(name, k) for name, order in self._highest for k in range(order)]
        allowed = [*self.states, *self._highest, *map(Symbol, (*parameters, *inputs, TIME))]
        for text, residual in residuals:
            _check_symbols(text, residual, allowed)
            _check_linear(text, residual, self._highest)

    def given(self, /, **values: Any) -> "System":
        """The same system, with these parameters known. They are then no part of θ."""
        system = copy.copy(self)
        system.known = self.known | values
        system.parameters = tuple(name for name in self.parameters if name not in values)
        return system

    def with_output(self, name: str, formula: str) -> "System":
        """The same system with one more measurement, which is a formula in the state."""
        system = copy.copy(self)
        system.outputs = self.outputs | {name: self._parsed(formula, (), self.states)}
        return system

    def controller(self, formulas: Sequence[str], references: Sequence[str]) -> Callable[..., Any]:
        """A plant's controller, from a formula for each input. A parameter means its estimate."""
        names = *self.outputs, *references, *self.parameters
        laws = [self._parsed(formula, names) for formula in formulas]

        def controller(t: Any, measured: dict[str, Any], estimate: Estimate) -> Any:
            values = self._values(t, theta=estimate.theta)
            values |= {Symbol(name): value for name, value in entries(measured).items()}
            return jnp.squeeze(jnp.array([*map(algebra.evaluator(values), laws)]))

        return controller

    def cost(self, formula: str) -> Callable[..., Any]:
        """A plant's running cost, from a formula in the state and the inputs."""
        cost = self._parsed(formula, self.inputs, self.states)
        return lambda t, x, u: algebra.evaluator(self._values(t, x, u))(cost)

    def plant(self, theta: Mapping[str, Any], initial: Mapping[str, Any], **rest: Any) -> Plant:
        """The plant with these true parameters. A state that `initial` does not name starts at 0.

        The other arguments are those of `Plant`: `input`, `noise`, `controller` and `cost`.
        """

        def dynamics(t: Any, x: Any, u: Any, p: Any) -> Any:
            return self._slope(self._values(t, x, u, p), x.dtype)

        def measure(t: Any, x: Any) -> dict[str, Any]:
            value_of = algebra.evaluator(self._values(t, x))
            return {name: value_of(formula) for name, formula in self.outputs.items()}

        start = [initial.get(str(state), 0.0) for state in self.states]
        return Plant(dynamics, start, [theta[name] for name in self.parameters], measure, **rest)

    def _parsed(self, formula: str, names: Sequence[str], states: Sequence[Symbol] = ()) -> Sum:
        """Read a formula that may use these names and states, the known constants and t."""
        text = Text(formula)
        expression = expanded(text, text.formula())
        _check_symbols(text, expression, [*states, *map(Symbol, (*names, *self.known, TIME))])
        return expression

    def _values(self, t: Any, x: Any = (), u: Any = None, theta: Any = ()) -> dict[Symbol, Any]:
        """The value of each symbol, from as much of the state, the input and θ as is given."""
        named = self.known | {TIME: t} | dict(zip(self.parameters, theta, strict=False))
        if u is not None:
            named |= zip(self.inputs, jnp.ravel(u) if jnp.ndim(u) else [u], strict=False)
        values = {Symbol(name): value for name, value in named.items()}
        return values | dict(zip(self.states, x, strict=False))

    def _slope(self, values: dict[Symbol, Any], dtype: Any) -> Float[Array, " states"]:
        """x', from the values of all symbols but the highest derivatives."""

        def residuals(highest: Array) -> Array:
            value_of = algebra.evaluator(values | dict(zip(self._highest, highest, strict=True)))
            return jnp.array([value_of(residual) for residual in self._residuals], dtype)

        zero = jnp.zeros(len(self._highest), dtype)
        highest = _solve(jax.jacfwd(residuals)(zero), -residuals(zero))
        solved = values | dict(zip(self._highest, highest, strict=True))
        return jnp.stack([solved[Symbol(name, order + 1)] for name, order in self.states])


def _solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """matrix⁻¹·right. Sizes 1 and 2 are written out, as LAPACK would slow a whole study down."""
    if len(right) == 1:
        return right / matrix[0]
    if len(right) > 2:
        return jnp.linalg.solve(matrix, right)
    (a, b), (c, d) = matrix
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)


def _highest_derivatives(residuals: list[tuple[Text, Sum]], given: Collection[str]) -> list[Symbol]:
    """The highest derivative of each differentiated signal. There must be one for each equation."""
    orders: dict[str, int] = {}
    for text, residual in residuals:
        symbols = algebra.symbols_in(residual)
        for name in text.names():
            order = max((symbol.order for symbol in symbols if symbol.name == name), default=0)
            if order and name in given:
                raise text.error(
                    "{} is an input or a constant, so it cannot be differentiated here: write "
                    "the plant as first-order equations",
                    text.place_of(name),
                )
            orders[name] = max(orders.get(name, 0), order)
    highest = [Symbol(name, order) for name, order in orders.items() if order]
    if len(highest) != len(residuals):
        names = ", ".join(map(str, highest)) or "none"
        raise InputError(
            f"give one equation for each signal that is differentiated ({names}), "
            f"not {len(residuals)}"
        )
    return highest


def _check_linear(text: Text, residual: Sum, highest: list[Symbol]) -> None:
    for product, _ in residual:
        inside = [pair for pair in product if not pair[0].symbols.isdisjoint(highest)]
        if inside and (len(inside) > 1 or inside[0][1] != 1 or inside[0][0].operation):
            name = next(symbol for symbol in highest if symbol in inside[0][0].symbols)
            raise text.error(f"the equation must be linear in its highest derivative, {name}")


def _check_symbols(text: Text, expression: Sum, allowed: Sequence[Symbol]) -> None:
    if algebra.has_derivative_of_product(expression):
        raise text.error("the derivative of a product or a function must be written out here")
    if unknown := sorted(algebra.symbols_in(expression) - set(allowed)):
        names = ", ".join(map(str, dict.fromkeys(allowed)))
        raise text.error(
            f"{unknown[0]} is not known here; these are: {names}", text.place_of(unknown[0].name)
        )
