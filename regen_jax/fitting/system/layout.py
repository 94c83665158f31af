"""What a fit needs to know of a system's structure, apart from its numbers."""

import dataclasses
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple, Self

from ...equations import algebra
from ...equations.algebra import GROUP, Sum, Symbol
from ...equations.statements import start_name
from ...systems.form import Form
from ...systems.solving import sources
from ...systems.system import System


class Pull(NamedTuple):
    """The indices of an output, of the state that is moved to it, and of that state's rate."""

    output: int
    state: int
    velocity: int | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """A system's names, in the order in which a run has them. Equal layouts share their code.

    Attributes:
        free: The states whose starts are unknown.
        known: The parameters and the starts, such as "x(0)", that have been given.
    """

    form: Form
    parameters: tuple[str, ...]
    free: tuple[str, ...]
    known: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, system: System, known: Collection[str]) -> Self:
        started = {str(state) for state, _ in system.form.starts}
        free = tuple(x for x in system.states if x not in started and start_name(x) not in known)
        return cls(
            system.form, system.parameters, free, tuple(known), system.inputs, system.outputs
        )

    @property
    def unknowns(self) -> int:
        """How many there are in one experiment."""
        return len(self.free) + len(self.parameters)

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The outputs, and then the other states and definitions."""
        defined = (name for name, _ in self.form.definitions)
        return tuple(dict.fromkeys([*self.outputs, *map(str, self.form.states), *defined]))

    @cached_property
    def pulls(self) -> tuple[Pull, ...]:
        """A state for each output that has one left. Outputs with fewer states choose first."""
        states, depends = self.form.states, sources(dict(self.form.definitions))
        inside = [
            [
                state
                for state in states
                if str(state) == name or state in depends.get(Symbol(name), ())
            ]
            for name in self.outputs
        ]
        chosen: dict[Symbol, int] = {}
        for output in sorted(range(len(inside)), key=lambda index: len(inside[index])):
            if left := [state for state in inside[output] if state not in chosen]:
                chosen[left[0]] = output
        rates = {state: self._velocity(state) for state in chosen}
        return tuple(
            Pull(output, states.index(x), None if v in (None, *chosen) else states.index(v))
            for (x, output), v in zip(chosen.items(), rates.values(), strict=True)
        )

    @cached_property
    def jumps(self) -> bool:
        """Whether the unknowns can move a jump in the equations, as that of dry friction."""
        form = self.form
        moving = {*form.states, *form.highest, *map(Symbol, self.parameters)}
        sums = [*form.equations, *(expression for _, expression in form.definitions)]
        for expression in sums:
            for factor in (factor for product, _ in expression for factor, _ in product):
                sums += factor.arguments
                if (
                    factor.operation == "sign"
                    and form.states
                    and moving & form.needs(factor.symbols)
                ):
                    return True
        return False

    def linear(self, candidates: Iterable[str]) -> list[str]:
        """As many of these parameters and starts, taken in order, as the outputs are linear in."""
        found: list[str] = []
        for name in candidates:
            if self._is_affine([*found, name]):
                found.append(name)
        return found

    def _velocity(self, state: Symbol) -> Symbol | None:
        """The state that is this one's derivative: x' itself, or the v of x' = v."""
        rate = Symbol(state.name, state.order + 1)
        for equation in () if rate in self.form.states else self.form.equations:
            terms = {lone_symbol(product): size for product, size in equation}
            if len(equation) == 2 and rate in terms and sum(terms.values()) == 0:
                (rate,) = terms.keys() - {rate}
                break
        return rate if rate in self.form.states else None

    def _is_affine(self, names: Collection[str]) -> bool:
        """Whether every equation is affine in these unknowns and in all that they affect."""
        form = self.form
        affected = {name.removesuffix("(0)").rstrip("'") for name in names}
        rules = [({name}, expression) for name, expression in form.definitions]
        rules += [({state.name}, expression) for state, expression in form.starts]
        for equation in form.equations:
            solved = algebra.symbols_in(equation).intersection(form.highest)
            rules.append(({symbol.name for symbol in solved}, equation))
        for _ in rules:
            before = len(affected)
            for targets, expression in rules:
                degree = _degree(expression, affected)
                if degree > 1:
                    return False
                affected |= targets if degree else set()
            if len(affected) == before:
                break
        return all(_degree(expression, affected) <= 1 for _, expression in rules)


def lone_symbol(product: algebra.Product) -> Symbol | None:
    factor = algebra.lone_factor(product)
    return factor and factor.symbol


def _degree(expression: Sum, names: Collection[str]) -> int:
    """The degree of an expression in these names, or at least 2 if it is no polynomial in them."""

    def of(factor: algebra.Factor, power: int) -> int:
        if not any(symbol.name in names for symbol in factor.symbols):
            return 0
        if power != 1 or factor.operation not in (None, GROUP):
            return 2
        return _degree(factor.arguments[0], names) if factor.operation else 1

    return max((sum(of(*pair) for pair in product) for product, _ in expression), default=0)
