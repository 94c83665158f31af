"""A system as matrices, if it is affine in its states and parameters once the readings are put in.

Such a system equals its own linearisation about any point that agrees with the readings. So the
matrices are Jacobians, and only the test that this is allowed needs the text. Taking that point at
the present estimate cancels the readings' noise in the matrices to first order.
"""

import functools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.errors import InputError
from ...core.numerics import Scalar, divide, squarable
from ...equations import algebra
from ...equations.algebra import GROUP, Product, Sum, Symbol
from ...equations.statements import start_name
from ...systems.form import Form
from ..model import AbstractSystemModel, Names

Point = Float[Array, " n+q"]
"""The states, and then θ."""
Degree = int | str
"""0 for what is known and 1 for what is affine in the unknowns. Otherwise, the term to blame."""


def degrees(
    form: Form, unknowns: Collection[Symbol], read: Collection[Symbol] = ()
) -> dict[Symbol, Degree]:
    """The degree of each computed symbol and start, if the outputs in `read` are known."""
    known = set(read)
    for output in read:  # y = 2*x gives x as well
        behind = form.needs([output]).intersection(unknowns)
        known |= behind if len(behind) == 1 else set()
    found: dict[Symbol, Degree] = {x: 1 for x in unknowns if x not in known}

    def highest(parts: Iterable[Degree]) -> Degree:
        return max(parts, key=lambda x: 2 if isinstance(x, str) else x, default=0)

    def of_product(product: Product) -> Degree:
        total = 0
        for factor, power in product:
            own = highest(map(of_sum, factor.arguments))
            own = own if factor.symbol is None else found.get(factor.symbol, 0)
            if isinstance(own, str):
                return own
            total += own * (1 if power == 1 and factor.operation in (None, GROUP) else 2)
        return total if total < 2 else _written(product)

    def of_sum(expression: Sum) -> Degree:
        return highest(of_product(product) for product, _ in expression)

    for step in form.steps:
        parts = [*map(of_sum, step.right)]
        for row in step.matrix:
            pairs = (pair for pair in zip(row, step.unknowns, strict=True) if of_sum(pair[0]))
            parts += [f"{_bracketed(entry)}*{slope}" for entry, slope in pairs]
        found |= {x: highest(parts) for x in step.unknowns if x not in known}
    return found | {Symbol(start_name(x)): of_sum(start) for x, start in form.starts}


def _written(product: Product) -> str:
    def joined(sign: int, between: str) -> str:
        own = ((x.label, sign * power) for x, power in product if sign * power > 0)
        return between.join(label if power == 1 else f"{label}^{power}" for label, power in own)

    return f"{joined(1, '*') or 1}/{joined(-1, '/')}".removesuffix("/")


def _bracketed(expression: Sum) -> str:
    return (
        f"({algebra.described(expression)})"
        if len(expression) > 1
        else _written(next(iter(expression))[0])
    )


@functools.lru_cache(maxsize=64)
def needed_readings(form: Form, parameters: Names, outputs: Names) -> Names:
    """The fewest outputs whose readings make the system affine. Any other system is refused."""
    unknowns, sensors = (*form.states, *map(Symbol, parameters)), [form.symbols[x] for x in outputs]

    def faults(read: list[Symbol]) -> list[str]:
        found = degrees(form, unknowns, read)
        return [term for x in (*form.highest, *sensors) if isinstance(term := found.get(x), str)]

    alone = degrees(form, unknowns)
    read = [x for x in sensors if alone.get(x) == 1]
    for term in faults(read):
        raise InputError(
            f"gpebo cannot take the term {term}. Each term may have one parameter or one state "
            "with no sensor, as a plain factor, beside inputs, measured states and known values. "
            'Use preset("observer"), which takes any system'
        )
    for output in list(read):
        fewer = [x for x in read if x != output]
        read = read if faults(fewer) else fewer
    return tuple(map(str, read))


class Affine(NamedTuple):
    """The matrices of a model. Each has columns for the `states`, for θ, and for the constant 1."""

    model: AbstractSystemModel

    @property
    def constants(self) -> list[Symbol]:
        """The states whose slope is 0."""
        form = self.model.form
        still = {step.unknowns[0] for step in form.steps if step.right == ((),)}
        return [x for x in form.states if _slope(x) in still and x not in form.wandering]

    @property
    def states(self) -> list[Symbol]:
        """All the states, with the constants last."""
        return sorted(self.model.form.states, key=self.constants.__contains__)

    @property
    def unknowns(self) -> list[Symbol]:
        """The entries of a point."""
        return [*self.states, *map(Symbol, self.model.parameters)]

    @property
    def read(self) -> list[int]:
        """The indices of the outputs whose readings enter the matrices."""
        model = self.model
        names = needed_readings(model.form, model.parameters, model.outputs)
        return [model.outputs.index(name) for name in names]

    def linearised(
        self, symbols: Iterable[Symbol], t: Scalar, inputs: Array, point: Point
    ) -> tuple[Float[Array, "k n+q"], Float[Array, " k"]]:
        """The Jacobian of these symbols at a point, and their values there."""
        return self._linearised([*map(algebra.lone, symbols)], t, inputs, point)

    def slopes(self, t: Scalar, inputs: Array, point: Point) -> Float[Array, "n n+q+1"]:
        """[A B b], about a point from `agreeing`."""
        return _matrix(*self.linearised(map(_slope, self.states), t, inputs, point), point)

    def rates(self, t: Scalar, inputs: Array, point: Point) -> Float[Array, " n"]:
        """x' at a point."""
        return self.linearised(map(_slope, self.states), t, inputs, point)[1]

    def outputs(self, t: Scalar, inputs: Array, point: Point) -> Float[Array, "m n+q+1"]:
        """[C D d], about a point from `agreeing`."""
        symbols = (self.model.form.symbols[name] for name in self.model.outputs)
        return _matrix(*self.linearised(symbols, t, inputs, point), point)

    def starts(self, t: Scalar, inputs: Array) -> tuple[Float[Array, "n q+1"], Bool[Array, " n"]]:
        """Each state's start as a row in (θ, 1), and whether it is given, and affine in θ.

        A start that is an output's first reading is left out, since the reading says as much.
        """
        model, form, states = self.model, self.model.form, self.states
        degree = degrees(form, self.unknowns)
        firsts = [Symbol(name) for name, _ in model.reading.firsts]
        formulas = {
            x: start
            for x, start in form.starts
            if degree[Symbol(start_name(x))] in (0, 1)
            and form.needs(algebra.symbols_in(start)).isdisjoint(firsts)
        }
        known = (x for x in states if start_name(x) in model.known)
        formulas |= {x: algebra.lone(Symbol(start_name(x))) for x in known}
        origin = jnp.zeros(len(self.unknowns), t.dtype)
        found = self._linearised([formulas.get(x, ()) for x in states], t, inputs, origin)
        matrix = _matrix(*found, origin)[:, len(states) :]
        given = np.array([x in formulas for x in states], bool) & squarable(matrix).all(axis=1)
        return jnp.where(given[:, None], matrix, 0), given

    def agreeing(self, t: Scalar, inputs: Array, readings: Array, guess: Point) -> Point:
        """The nearest point to a guess that gives the readings which the matrices need."""
        point, taken = guess, []
        matrix = self.outputs(t, inputs, guess) if self.read else guess
        for index in self.read:
            row = direction = matrix[index, :-1]
            for earlier in taken:
                direction -= earlier * divide((earlier * direction).sum(), (earlier**2).sum())
            error = readings[index] - matrix[index, -1] - (row * point).sum()
            point += direction * divide(error, (direction**2).sum())
            taken.append(direction)
        return point

    def _linearised(
        self, expressions: list[Sum], t: Scalar, inputs: Array, point: Point
    ) -> tuple[Array, Array]:
        model, count = self.model, len(self.states)

        def values(z: Point) -> tuple[Array, Array]:
            x = [z[self.states.index(state)] for state in model.form.states]
            found = model.form.evaluated(expressions, model.values(t, x, inputs, z[count:]))
            return jnp.array(found, z.dtype), jnp.array(found, z.dtype)

        return jax.jacfwd(values, has_aux=True)(point)


def _slope(state: Symbol) -> Symbol:
    return Symbol(state.name, state.order + 1)


def _matrix(jacobian: Array, value: Array, point: Point) -> Array:
    return jnp.column_stack([jacobian, value - (jacobian * point).sum(axis=1)])
