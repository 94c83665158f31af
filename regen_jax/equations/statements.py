"""A text of many lines, sorted into equations, definitions, starts and ranges."""

import ast
import dataclasses
import graphlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..core.errors import InputError
from . import algebra
from .algebra import Sum, Symbol
from .expansion import RESERVED, Scope, expanded
from .functions import FUNCTIONS
from .syntax import BELOW, NotSimulable, Span, Text, name_of

MAX_TEXT = 50_000
MAX_STATEMENTS = 500
MAX_STATEMENT = 5_000

# A statement on a line, or the comment that ends it. A name in backticks may hold # or ;.
_PIECE = re.compile(r"#.*|(?:`[^`]*`|[^#;])+")
_RELATION = re.compile(r"[=<>≤≥]")
_OPERATORS = tuple("+-*/^,=<>≤≥−·×")
_LEIBNIZ = re.compile(r"\s*d[2²]?\(?(\w+)\)?\s*/\s*dt(\^?[2²])?\s*=")


class Formula(NamedTuple):
    """The right side of a definition or a start. `span` is that of the left side."""

    text: Text
    node: ast.expr
    span: Span


@dataclasses.dataclass
class Statements:
    """The statements of a text, by kind. `all` has them in the order in which they were written."""

    all: list[Text] = dataclasses.field(default_factory=list)
    equations: list[Text] = dataclasses.field(default_factory=list)
    definitions: dict[str, Formula] = dataclasses.field(default_factory=dict)
    starts: dict[Symbol, Formula] = dataclasses.field(default_factory=dict)
    ranges: list[Text] = dataclasses.field(default_factory=list)

    def names(self) -> list[str]:
        """The names that have no definition and no meaning of their own, as they first appear."""
        names = (name for text in self.all if text not in self.ranges for name in text.names())
        return [x for x in dict.fromkeys(names) if x not in RESERVED and x not in self.definitions]

    def error(self, name: str, cause: str, kind: type[InputError] = InputError) -> InputError:
        """An error that points at the first use of a name."""
        text = next(text for text in self.all if text.place_of(name))
        return text.error(cause, text.place_of(name), kind)

    def check_listed(self, name: str, what: str, listed: Sequence[str]) -> None:
        """Refuse a name that cannot be `what` the caller has listed it as, such as a parameter."""
        if listed.count(name) > 1:
            raise InputError(f"the {what} {name!r} is listed twice")
        if name in RESERVED:
            raise InputError(f"{name!r} has a meaning of its own, so it cannot be any {what}")
        if name in self.definitions:
            text, _, span = self.definitions[name]
            raise text.error(f"{{}} is listed among the {what}s, so it cannot be defined", span)

    def behind(self, names: Iterable[str]) -> set[str]:
        """These names, and those that their definitions use, directly or not."""
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found and name in self.definitions:
                waiting += _names_in(self.definitions[name])
            found.add(name)
        return found

    def define(self, scope: Scope) -> dict[str, Sum]:
        """Expand the definitions, each after those that it uses, and put them in the scope.

        In a system only the numbers go there, so that each other definition is computed once.
        """
        found = {}
        uses = {name: _names_in(formula) for name, formula in self.definitions.items()}
        for name in in_order(uses, {name: x.text for name, x in self.definitions.items()}):
            text, node, _ = self.definitions[name]
            if isinstance(node, ast.List):
                scope.lists[name] = [expanded(text, entry, scope) for entry in node.elts]
                continue
            found[name] = expanded(text, node, scope)
            if not scope.simulated or algebra.number_in(found[name]) is not None:
                scope.defined[name] = found[name]
        return found


def read(texts: Iterable[str], numbered: bool = False) -> Statements:
    """Sort the statements of these texts. Errors give a line's number if a text has several."""
    found = Statements()
    for text in (text for whole in texts for text in _split(whole, numbered)):
        if len(found.all) == MAX_STATEMENTS:
            raise text.error(f"the limit is {MAX_STATEMENTS} statements")
        found.all.append(text)
        signs = {token.text for token in text.relations()}
        if signs and not signs & {"=", ":="}:
            found.ranges.append(text)
            continue
        left, right = text.sides()
        formula = Formula(text, right, text.span(left))
        if (state := _start_in(text, left)) is not None:
            _add(found.starts, state, formula, "start")
        elif ":=" in signs:
            _add(found.definitions, _defined_name(text, left), formula, "definition")
        else:
            found.equations.append(text)
    return found


def as_texts(value: Any) -> tuple[str, ...]:
    """One piece of text or a list of them, as a tuple."""
    values = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(text, str) for text in values):
        raise InputError(f"expected text or a list of texts, not {value!r}")
    return values


def free_names(texts: Sequence[str]) -> list[str]:
    """The names in the texts that must be signals or parameters, in order of appearance."""
    return read(texts).names()


def in_order(
    uses: Mapping[str, Iterable[str]],
    texts: Mapping[str, Text],
    kind: type[InputError] = InputError,
) -> list[str]:
    """The names, each after those that it uses. A circle of them is an error."""
    graph = {name: sorted(uses.keys() & set(used)) for name, used in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        text = texts[circle[0]]
        cause = f"the definition of {circle[0]} is circular: {' → '.join(circle)}"
        raise text.error(cause, text.place_of(circle[1]), kind) from None


def bounds(text: Text, scope: Scope) -> Iterator[tuple[str, Span, float, float]]:
    """Each name or start in a range, with its place and its lower and upper bound."""
    parts, signs = text.parts(), text.relations()
    numbers = [_bound(text, part, scope) for part in parts]
    rising = {token.text in BELOW for token in signs}
    if len(parts) > 3 or len(rising) > 1 or (len(parts) == 3 and numbers[1] is not None):
        raise text.error("a range is written 0 < a < 1, or a > 0")
    if numbers.count(None) != 1:
        raise text.error("a range is of one parameter or start, and its bounds must be numbers")
    at = numbers.index(None)
    before, after = numbers[:at], numbers[at + 1 :]
    below, above = (before, after) if True in rising else (after, before)
    ends: Any = (*below, -math.inf)[0], (*above, math.inf)[0]
    subject = parts[at]
    for node in subject.elts if isinstance(subject, ast.Tuple) else [subject]:
        if (state := _start_in(text, node)) is not None:
            yield start_name(state), text.span(node), *ends
        else:
            name = name_of(text.token(node)) if isinstance(node, ast.Name) else text.written(node)
            yield name, text.span(node), *ends


def start_name(state: Symbol | str) -> str:
    return f"{state}(0)"


def check_primes_are_used(text: Text) -> None:
    """Explain an equation such as dx/dt = -x, in which dx and dt would be two parameters."""
    if found := _LEIBNIZ.match(text.text):
        wanted = found[1] + ("''" if found[2] else "'")
        raise text.error(f"a derivative is written with primes, as {wanted}", kind=NotSimulable)


def _split(whole: str, numbered: bool) -> Iterator[Text]:
    """The statements of a text, without comments. One may go on over several lines."""
    if len(whole) > MAX_TEXT:
        raise InputError(f"the text has {len(whole):,} characters; the limit is {MAX_TEXT:,}")
    lines = re.split(r"\r\n?|\n", whole.removeprefix("\ufeff"))
    found: list[tuple[str, int]] = []
    for number, line in enumerate(lines, 1):
        pieces = [x.rstrip() for x in _PIECE.findall(line) if x.strip() and x[0] != "#"]
        for index, piece in enumerate(pieces):
            if found and not index and _goes_on(found[-1][0], piece):
                so_far, first = found.pop()
                found.append((so_far + "\n" * (number - first - so_far.count("\n")) + piece, first))
            else:
                found.append((piece, number))
            if len(found[-1][0]) > MAX_STATEMENT and "\n" in found[-1][0]:
                cause = f"the limit of a statement is {MAX_STATEMENT:,} characters"
                raise InputError(f"line {found[-1][1]}: {cause}")
    return (Text(text, line if numbered or len(lines) > 1 else None) for text, line in found)


def _goes_on(statement: str, line: str) -> bool:
    """Whether a line continues a statement, which is so if an operator or a bracket joins them."""
    if _RELATION.search(statement) and _RELATION.search(re.sub("`[^`]*`", "", line)):
        return False
    is_open = sum(map(statement.count, "([")) > sum(map(statement.count, ")]"))
    return is_open or statement.endswith(_OPERATORS) or line.lstrip().startswith(_OPERATORS)


def _start_in(text: Text, node: ast.expr) -> Symbol | None:
    """The state, if the node is a start such as x'(0)."""
    if not isinstance(node, ast.Call) or len(node.args) != 1:
        return None
    state, order, time = node.func, 0, node.args[0]
    while isinstance(state, ast.Attribute):
        state, order = state.value, order + 1
    if not isinstance(state, ast.Name) or not isinstance(time, ast.Name):
        return None
    if text.token(state).text in FUNCTIONS or text.token(time).kind != "number":
        return None
    if float(text.token(time).text):
        raise text.error("a state can be given only at time 0", text.span(node))
    return Symbol(name_of(text.token(state)), order)


def _defined_name(text: Text, node: ast.expr) -> str:
    if not isinstance(node, ast.Name) or text.token(node).kind != "name":
        raise text.error("only a name can stand before :=. An equation has =", text.span(node))
    if (name := name_of(text.token(node))) in RESERVED:
        raise text.error("{} has a meaning of its own, so it cannot be defined", text.span(node))
    return name


def _add(formulas: dict[Any, Formula], key: Any, formula: Formula, what: str) -> None:
    if key in formulas:
        line = formulas[key].text.line
        first = f": the first is on line {line}" if line else ""
        raise formula.text.error(f"{key} has a second {what}{first}", formula.span)
    formulas[key] = formula


def _names_in(formula: Formula) -> list[str]:
    tokens = [token for token in formula.text.tokens if token.span[0] >= formula.span[1]]
    following = [token.text for token in tokens[1:]] + [""]
    return [name_of(x) for x, after in zip(tokens, following, strict=True) if after != "("]


def _bound(text: Text, node: ast.expr, scope: Scope) -> float | None:
    """The value of a part of a range, or None if it is no number."""
    if (written := text.written(node).replace(" ", "")) in ("inf", "+inf", "-inf"):
        return float(written)
    if isinstance(node, ast.Tuple) or _start_in(text, node) is not None:
        return None
    return algebra.number_in(expanded(text, node, scope))
