"""Which lines of a text are outputs, and which highest derivative each other equation is for."""

import ast
from collections.abc import Collection
from typing import NamedTuple

from ..equations import algebra
from ..equations.algebra import Sum, Symbol, symbols_in
from ..equations.expansion import RESERVED, Scope, expanded
from ..equations.spelling import name_meant
from ..equations.statements import Statements, check_primes_are_used, in_order
from ..equations.syntax import NotSimulable, Text
from . import solving

MAX_STATES = 64


class Line(NamedTuple):
    """An equation, or an output. `written` is its left side."""

    text: Text
    left: Sum
    right: Sum
    written: str

    @property
    def residual(self) -> Sum:
        return algebra.difference(self.left, self.right)


class Roles:
    """The equations of a text, sorted out.

    Args:
        given: The names that the caller has declared inputs or parameters.
        columns: Those of a log. An output's left side may be a formula in them, such as log(y).

    Attributes:
        outputs: Their lines, by name.
        definitions: Those of the text and the outputs, each after those that it uses.
        equations: The differential equations, by the highest derivative that each is for.
    """

    def __init__(
        self, statements: Statements, scope: Scope, given: Collection[str], columns: Collection[str]
    ) -> None:
        self._statements, self._given, self._columns = statements, given, columns
        self._defined = statements.define(scope)
        self._lines = [_line(text, scope) for text in statements.equations]
        self._highest = self._highest_derivatives()
        self.outputs: dict[str, Line] = {}
        # Of F = k*u and F = m*x'', the first is the output.
        for line in sorted(self._lines, key=lambda line: self._has_primes(line.right)):
            if not self._add_output(line) and not self._highest:
                self._add_output(_line(line.text, scope, flipped=True))
        self.outputs = dict(sorted(self.outputs.items(), key=lambda x: self._place(x[1].text)))
        owners = self._paired()
        # In a log of x and F, the line F = m*x'' is the equation of x if x has no other.
        for name, line in sorted(
            self.outputs.items(), key=lambda x: -len(symbols_in(x[1].residual))
        ):
            logged = [x for x in self.outputs.values() if x is not line and self._is_logged(x.left)]
            has_others = logged or any(x.rstrip("'") in self._highest for x in columns)
            if len(owners) < len(self._highest) and self._is_logged(line.left) and has_others:
                kept = self.outputs
                self.outputs = {other: kept[other] for other in kept if other != name}
                if len(more := self._paired()) > len(owners):
                    owners = more
                else:
                    self.outputs = kept
        self.definitions = self._ordered()
        self._check_pairs(owners)
        self.equations = dict(sorted(owners.items(), key=lambda x: self._place(x[1].text)))

    def _place(self, text: Text) -> int:
        return self._statements.all.index(text)

    def _highest_derivatives(self) -> dict[str, Symbol]:
        found = [(self._statements.definitions[name].text, x) for name, x in self._defined.items()]
        found += [(line.text, line.residual) for line in self._lines]
        highest: dict[str, Symbol] = {}
        for text, expression in found:
            for symbol in sorted(x for x in symbols_in(expression) if x.order):
                if symbol.name in self._given or symbol.name in self._defined:
                    what = (
                        "an input or a constant" if symbol.name in self._given else "a definition"
                    )
                    raise text.error(
                        f"{{}} is {what}, so it cannot be differentiated here: write the plant as "
                        "first-order equations",
                        text.place_of(symbol.name),
                        NotSimulable,
                    )
                highest[symbol.name] = max(highest.get(symbol.name, symbol), symbol)
            if sum(symbol.order for symbol in highest.values()) > MAX_STATES:
                raise text.error(f"the limit is {MAX_STATES} states")
        return highest

    def _has_primes(self, expression: Sum) -> bool:
        return any(symbol.order for symbol in symbols_in(expression))

    def _is_logged(self, expression: Sum) -> bool:
        symbols = symbols_in(expression)
        return bool(symbols) and all(symbol.name in self._columns for symbol in symbols)

    def _add_output(self, line: Line) -> bool:
        """Take the line for an output, if it can be one."""
        own, taken = (
            symbols_in(line.left),
            {*self._given, *self._highest, *self._defined, *RESERVED},
        )
        if any(symbol.name in taken for symbol in own) or own <= symbols_in(line.right):
            return False
        name = next(iter(own)).name
        if line.left != algebra.lone(Symbol(name)):
            if not self._is_logged(line.left):
                return False
            name = line.written
        return self.outputs.setdefault(name, line) is line

    def _ordered(self) -> dict[str, Sum]:
        formulas = self._defined | {name: line.right for name, line in self.outputs.items()}
        texts = {name: x.text for name, x in (self._statements.definitions | self.outputs).items()}
        uses = {name: [x.name for x in symbols_in(formula)] for name, formula in formulas.items()}
        return {name: formulas[name] for name in in_order(uses, texts, NotSimulable)}

    def _differential(self) -> list[tuple[Line, list[Symbol]]]:
        """The lines that are no outputs, with their highest derivatives as they are written."""
        depends, outputs = solving.sources(self._ordered()), [x.text for x in self.outputs.values()]

        def choices(line: Line) -> list[Symbol]:
            found = solving.reached(line.residual, depends) & set(self._highest.values())
            left = symbols_in(line.left)
            return sorted(found, key=lambda x: (x not in left, line.text.place_of(x.name) or (), x))

        return [(line, choices(line)) for line in self._lines if line.text not in outputs]

    def _paired(self) -> dict[Symbol, Line]:
        lines = self._differential()
        owners = solving.paired([choices for _, choices in lines])
        return {symbol: lines[index][0] for symbol, index in owners.items()}

    def _check_pairs(self, owners: dict[Symbol, Line]) -> None:
        """Refuse an equation with no derivative of its own, and a state with no equation."""
        for line, choices in self._differential():
            if line not in owners.values():
                check_primes_are_used(line.text)
                raise line.text.error(self._why_spare(line, choices, owners), kind=NotSimulable)
        for name, symbol in self._highest.items():
            if symbol not in owners:
                cause = f"{name} is differentiated, but has no equation. Give one for each state"
                if meant := name_meant(name, self._highest):
                    cause += f". Did you mean {meant}?"
                elif name in self._columns:
                    cause += ": an input cannot be differentiated"
                texts = [text for text in self._statements.all if text.place_of(name)]
                text = next((text for text in texts if str(symbol) in text.text), texts[0])
                raise text.error(cause, text.place_of(name), NotSimulable)

    def _why_spare(self, line: Line, choices: list[Symbol], owners: dict[Symbol, Line]) -> str:
        if choices or line.written in self.outputs:
            name, first = (
                (choices[0], owners[choices[0]])
                if choices
                else (line.written, self.outputs[line.written])
            )
            return f"{name} has a second equation: the first is on line {first.text.line}"
        if lower := sorted(symbol for symbol in symbols_in(line.residual) if symbol.order):
            highest = self._highest[lower[0].name]
            return f"the equation must have a highest derivative, and another line has {highest}"
        for names, what in [
            (RESERVED, "has a meaning of its own, so it cannot be an output"),
            (self._highest, "is a state, so it has an equation with its derivative, and no other"),
            (self._given, "is an input or a parameter, so it cannot be an output"),
            (self._defined, "has a definition already"),
        ]:
            if line.written in names:
                return f"{line.written} {what}"
        if symbols_in(line.left) & symbols_in(line.right) and line.written in line.text.names():
            return f"the output {line.written} is circular, as it is on both sides: solve for it"
        return "an equation with no derivative must be solved for its output, as in y = a*x + b"


def _line(text: Text, scope: Scope, flipped: bool = False) -> Line:
    left, right = text.sides()[:: -1 if flipped else 1]
    written = text.written(left)
    if isinstance(left, ast.Subscript):
        written = written.replace("[", "(").replace("]", ")")
    return Line(text, expanded(text, left, scope), expanded(text, right, scope), written)
