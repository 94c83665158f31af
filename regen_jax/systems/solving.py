"""Solving equations for their highest derivatives, symbolically.

Each equation is paired with one highest derivative. Those that need each other form a block, as a
robot's do, and most blocks are one equation. A block must be linear in its own derivatives h, so
that it reads M·h = f. Those of the blocks before it are known by then.
"""

import graphlib
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..equations import algebra
from ..equations.algebra import GROUP, Sum, Symbol, symbols_in
from ..equations.syntax import NotSimulable, Text
from .form import Step

Parts = dict[Symbol | None, Sum]
"""What multiplies each unknown in an expression, and under None the rest."""


def sources(definitions: Mapping[str, Sum]) -> dict[Symbol, frozenset[Symbol]]:
    """The undefined symbols on which each definition depends. They must be in order."""
    found: dict[Symbol, frozenset[Symbol]] = {}
    for name, expression in definitions.items():
        found[Symbol(name)] = reached(expression, found)
    return found


def reached(expression: Sum, sources: Mapping[Symbol, frozenset[Symbol]]) -> frozenset[Symbol]:
    """The undefined symbols on which an expression depends."""
    return frozenset().union(*(sources.get(x, [x]) for x in symbols_in(expression)))


def paired(choices: Sequence[Sequence[Symbol]]) -> dict[Symbol, int]:
    """Give as many equations as possible a choice of their own, the earlier ones first."""
    owners: dict[Symbol, int] = {}

    def placed(index: int, tried: set[Symbol]) -> bool:
        for symbol in sorted(choices[index], key=owners.__contains__):
            if symbol not in tried:
                tried.add(symbol)
                if symbol not in owners or placed(owners[symbol], tried):
                    owners[symbol] = index
                    return True
        return False

    for index in range(len(choices)):
        placed(index, set())
    return owners


def steps(
    equations: Mapping[Symbol, tuple[Text, Sum]], definitions: Mapping[str, Sum]
) -> tuple[Step, ...]:
    """The steps that give each definition, and the derivative that each equation is paired with."""
    depends = sources(definitions)
    needs = {x: {x} | reached(y, depends) & equations.keys() for x, (_, y) in equations.items()}
    for through in needs:  # Warshall's closure
        for needed in needs.values():
            if through in needed:
                needed |= needs[through]
    blocks = (tuple(y for y in needs if y in needs[x] and x in needs[y]) for x in needs)
    found = [Step((Symbol(name),), (expression,)) for name, expression in definitions.items()]
    for block in dict.fromkeys(blocks):
        found += _Block(block, definitions, depends).steps([equations[x] for x in block])
    giving = {symbol: index for index, step in enumerate(found) for symbol in step.unknowns}
    graph = {i: sorted(giving[x] for x in y.reads() & giving.keys()) for i, y in enumerate(found)}
    return tuple(found[index] for index in graphlib.TopologicalSorter(graph).static_order())


class _Block:
    """Splits equations into M and f. A definition that holds an unknown is split once, by name."""

    def __init__(
        self,
        unknowns: tuple[Symbol, ...],
        definitions: Mapping[str, Sum],
        depends: Mapping[Symbol, Collection[Symbol]],
    ) -> None:
        self._unknowns, self._definitions = unknowns, definitions
        self._inside = {*unknowns, *(x for x in depends if set(unknowns) & set(depends[x]))}
        self._parts: dict[Symbol, Parts] = {x: {x: algebra.constant(1.0)} for x in unknowns}
        self._steps: list[Step] = []

    def steps(self, equations: list[tuple[Text, Sum]]) -> list[Step]:
        rows = [self._row(*equation) for equation in equations]
        matrix = tuple(tuple(row.get(x, ()) for x in self._unknowns) for row in rows)
        right = tuple(algebra.scaled(row.get(None, ()), -1.0) for row in rows)
        numbers = np.array([[algebra.number_in(entry) for entry in row] for row in matrix], float)
        if not np.isnan(numbers).any() and not np.linalg.slogdet(numbers).sign:
            names = ", ".join(map(str, self._unknowns))
            raise equations[-1][0].error(
                f"the equations do not determine {names}", kind=NotSimulable
            )
        if numbers.shape == (1, 1) and abs(numbers[0, 0]) == 1:
            right, matrix = (algebra.scaled(right[0], numbers.item()),), ()
        return [*self._steps, Step(self._unknowns, right, matrix)]

    def _row(self, text: Text, expression: Sum) -> Parts:
        used = set(symbols_in(expression))
        for name in reversed(list(self._definitions)):
            if Symbol(name) in used & self._inside:
                used |= symbols_in(self._definitions[name])
        for name, definition in self._definitions.items():
            if (symbol := Symbol(name)) in used & self._inside and symbol not in self._parts:
                self._parts[symbol] = {}
                for unknown, part in self._split(text, definition).items():
                    # No name in a text has a backtick in it.
                    own = Symbol(f"{name}`{unknown}`{self._unknowns[0]}")
                    self._steps.append(Step((own,), (part,)))
                    self._parts[symbol][unknown] = algebra.lone(own)
        return self._split(text, expression)

    def _split(self, text: Text, expression: Sum) -> Parts:
        terms: dict[Symbol | None, list] = {}
        for product, size in expression:
            inside = [pair for pair in product if not self._inside.isdisjoint(pair[0].symbols)]
            rest = ((tuple(pair for pair in product if pair not in inside), size),)
            parts: Parts = {None: algebra.constant(1.0)}
            if inside:
                (factor, power), *others = inside
                if others or power != 1 or factor.operation not in (None, GROUP):
                    names = " and ".join(map(str, self._unknowns))
                    raise text.error(
                        f"the equation must be linear in its highest derivative, {names}",
                        kind=NotSimulable,
                    )
                own = factor.symbol
                parts = self._parts[own] if own else self._split(text, factor.arguments[0])
            for unknown, part in parts.items():
                terms.setdefault(unknown, []).extend(
                    algebra.multiplied(rest, algebra.grouped(part))
                )
        return {unknown: algebra.collected(found) for unknown, found in terms.items()}
