"""A system's equations as expressions, and their values at a state."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..equations import algebra
from ..equations.algebra import TIME, Factor, Sum, Symbol
from ..equations.functions import guarded

Values = Mapping[Symbol, Any]


class Step(NamedTuple):
    """The linear equations matrix·unknowns = right. With no matrix, it is a definition."""

    unknowns: tuple[Symbol, ...]
    right: tuple[Sum, ...]
    matrix: tuple[tuple[Sum, ...], ...] = ()

    def reads(self) -> frozenset[Symbol]:
        entries = (entry for row in (self.right, *self.matrix) for entry in row)
        return frozenset().union(*map(algebra.symbols_in, entries))


@dataclasses.dataclass(frozen=True)
class Form:
    """The structure of a system, which is hashable and holds none of its given values.

    The methods take the value of t and of each parameter, input and state, by its symbol.

    Attributes:
        equations: Each is 0. A definition stays a symbol in them, unless it is a number.
        highest: The highest derivative that each equation is solved for.
        states: The differentiated names and their lower derivatives.
        definitions: The definitions and outputs by name, each after those that it uses.
        starts: The starts that the text gives.
        fixed: The names of the definitions that need no state, input or time.
        wandering: The states whose slope is written ?. It counts as 0.
        steps: What gives every definition and highest derivative, in the order of computing.
    """

    equations: tuple[Sum, ...]
    highest: tuple[Symbol, ...]
    states: tuple[Symbol, ...]
    definitions: tuple[tuple[str, Sum], ...]
    starts: tuple[tuple[Symbol, Sum], ...]
    fixed: tuple[str, ...]
    wandering: tuple[Symbol, ...]
    steps: tuple[Step, ...] = dataclasses.field(compare=False, repr=False)

    def slopes(self, values: Values) -> list[Array]:
        """x', in the order of the states."""
        return self.evaluated(
            [algebra.lone(Symbol(x.name, x.order + 1)) for x in self.states], values
        )

    def named(self, values: Values, names: Iterable[str] | None = None) -> dict[str, Array]:
        """The states, definitions and outputs that have these names, or else all of them."""
        names = list(self.symbols if names is None else names)
        found = self.evaluated([algebra.lone(self.symbols[name]) for name in names], values)
        return dict(zip(names, found, strict=True))

    def started(self, values: Values) -> dict[str, Array]:
        """The starts that the text gives, by the state's name. They need no state or time."""
        found = self.evaluated([start for _, start in self.starts], values)
        return {str(state): x for (state, _), x in zip(self.starts, found, strict=True)}

    def constants(self, values: Values) -> dict[str, Array]:
        """The definitions that need only the parameters."""
        return self.named(values, self.fixed)

    @functools.cached_property
    def symbols(self) -> dict[str, Symbol]:
        """Those of the states, definitions and outputs, by name."""
        defined = (Symbol(name) for name, _ in self.definitions)
        return {str(symbol): symbol for symbol in (*self.states, *defined)}

    def needs(self, symbols: Iterable[Symbol]) -> set[Symbol]:
        """These symbols, and all from which they are computed."""
        needed = set(symbols)
        for step, reads in reversed(self._steps):
            if not needed.isdisjoint(step.unknowns):
                needed |= reads
        return needed

    def evaluated(self, expressions: list[Sum], values: Values) -> list[Array]:
        """The values of expressions in the system's names. Only what they need is computed."""
        dtype = jnp.result_type(float, *values.values())
        needed = self.needs(symbol for x in expressions for symbol in algebra.symbols_in(x))
        given = {Symbol(TIME): 0.0, **values}
        known = {x: jnp.asarray(value, dtype) for x, value in given.items() if x in needed}

        def apply(factor: Factor, arguments: list[Any]) -> Array:
            moves = not self._moving.isdisjoint(algebra.symbols_in(factor.arguments[0]))
            return guarded(str(factor.operation), arguments, floored=moves)

        value_of = algebra.evaluator(known, apply)
        for step in self.steps:
            if not needed.isdisjoint(step.unknowns):
                found = [value_of(entry) for entry in step.right]
                if step.matrix:
                    found = _solved([[*map(value_of, row)] for row in step.matrix], found, dtype)
                known |= {
                    x: jnp.asarray(y, dtype) for x, y in zip(step.unknowns, found, strict=True)
                }
        return [jnp.asarray(value_of(expression), dtype) for expression in expressions]

    @functools.cached_property
    def _steps(self) -> list[tuple[Step, frozenset[Symbol]]]:
        return [(step, step.reads()) for step in self.steps]

    @functools.cached_property
    def _moving(self) -> set[Symbol]:
        """The states and what depends on them, which a solver's step can take below zero."""
        moving = set(self.states)
        for step, reads in self._steps:
            if not moving.isdisjoint(reads):
                moving.update(step.unknowns)
        return moving


def _solved(matrix: list[list[Any]], right: list[Any], dtype: Any) -> list[Any]:
    """matrix⁻¹·right. It calls no LAPACK, which cannot be translated to C."""
    if len(right) == 1:
        return [jnp.divide(right[0], matrix[0][0])]
    if len(right) == 2:
        (a, b), (c, d) = matrix
        determinant = jnp.asarray(a * d - b * c, dtype)
        return [
            (d * right[0] - b * right[1]) / determinant,
            (a * right[1] - c * right[0]) / determinant,
        ]
    # Gauss–Jordan elimination. A mask picks each pivot's row, so no row is moved.
    rows = jnp.array([[*row, entry] for row, entry in zip(matrix, right, strict=True)], dtype)
    rows = rows / abs(rows[:, :-1]).max(axis=1, keepdims=True)
    free, pivots = jnp.ones(len(right), bool), []
    for _ in right:
        column, rows = rows[:, :1], rows[:, 1:]
        pivot = jnp.arange(len(right)) == jnp.argmax(jnp.where(free, abs(column[:, 0]), -1))
        row = jnp.where(pivot[:, None], rows, 0).sum(0) / jnp.where(pivot, column[:, 0], 0).sum()
        rows = jnp.where(pivot[:, None], row, rows - column * row)
        free, pivots = free & ~pivot, [*pivots, pivot]
    return [jnp.where(pivot, rows[:, 0], 0).sum() for pivot in pivots]
