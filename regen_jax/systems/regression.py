"""A system's lines, rewritten in its measured signals so that they can become a regression.

A name with no sensor is defined by a line that can be solved for it: y = 2*x gives x := y/2, and
x' = v gives v := x'. If only x's derivatives are used, speed = x' gives those. Starts, ranges and
the definitions that nothing uses are left out.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping

from ..equations import algebra
from ..equations.algebra import Symbol
from ..equations.expansion import Scope, left_minus_right
from ..equations.statements import Statements, read
from ..equations.syntax import PRIMES, Span, Text, name_of, spelt


def regression_lines(
    text: str, hidden: Collection[str], measured: Collection[str], known: Mapping[str, float]
) -> list[str]:
    """The equations and definitions, in which as few `hidden` names as can be are left free."""
    text, hidden = _without_integrals(text, hidden, measured)
    statements, scope = read([text]), Scope(simulated=True)
    statements.define(scope)
    lines = {line: line.text.strip() for line in statements.all if line in statements.equations}
    for name, (line, _, _) in statements.definitions.items():
        lines[line] = line.text.strip().replace(":=", "=" if name in measured else ":=", 1)
    # An output's line comes first, since solving it differentiates nothing.
    residuals = {line: left_minus_right(line, scope) for line in statements.equations}
    unused = sorted(residuals, key=lambda x: any(s.order for s in algebra.symbols_in(residuals[x])))
    left = set(hidden)
    while found := _solvable(unused, residuals, statements, left):
        line, name, size = found
        lines[line] = f"{spelt(name)} := {_solved(line, name, size)}"
        unused.remove(line)
        left.remove(name)
    given = [f"{spelt(name)} := {value!r}" for name, value in known.items()]
    whole = read([*lines.values(), *given])
    used = whole.behind(name for line in whole.equations for name in line.names())
    needed = [line for name, (line, _, _) in whole.definitions.items() if name in used]
    return [line.text for line in (*whole.equations, *needed)]


def _without_integrals(
    text: str, hidden: Collection[str], measured: Collection[str]
) -> tuple[str, set[str]]:
    """The text and the hidden names, with `x'` as a name if x has no sensor and is never used."""
    statements, hidden = read([text]), set(hidden)
    lines = [*statements.equations, *(line for line, _, _ in statements.definitions.values())]
    uses = [[*_uses(line)] for line in lines]
    orders: dict[str, set[int]] = {}
    for name, order, _ in itertools.chain(*uses):
        orders.setdefault(name, set()).add(order)
    # The highest derivative stays one, so that its line is still an equation.
    lowest = {x: min(y) for x, y in orders.items() if x in hidden and 0 < min(y) < max(y)}
    if not lowest:
        return text, hidden
    renamed, texts = {name: name + "'" * order for name, order in lowest.items()}, []
    for line, found in zip(lines, uses, strict=True):
        new = line.text
        for name, order, (start, end) in reversed(found):
            if name in lowest:
                new = new[:start] + spelt(renamed[name]) + "'" * (order - lowest[name]) + new[end:]
        texts.append(new)
    return "\n".join(texts), {renamed.get(name, name) for name in hidden}.difference(measured)


def _uses(line: Text) -> Iterator[tuple[str, int, Span]]:
    """Each name in the line, with the number of its primes and the place of them both."""
    for index, token in enumerate(line.tokens):
        if token.kind == "name":
            primes = [*itertools.takewhile(lambda x: x.text in PRIMES, line.tokens[index + 1 :])]
            span = token.span[0], [token, *primes][-1].span[1]
            yield name_of(token), sum(PRIMES[x.text] for x in primes), span


def _solvable(
    lines: list[Text], residuals: Mapping[Text, algebra.Sum], statements: Statements, left: set[str]
) -> tuple[Text, str, float] | None:
    """The first line with just one of the names, as a term of its own: that name and its factor."""
    for line in lines:
        defined = statements.behind(line.names() & statements.definitions.keys())
        if len(names := left.intersection(line.names())) != 1 or not left.isdisjoint(defined):
            continue
        (name,) = names
        terms = [x for x in residuals[line] if name in (s.name for s in algebra.symbols_of(x[0]))]
        if [product for product, _ in terms] == [algebra.product_of(Symbol(name))]:
            return line, name, terms[0][1]
    return None


def _solved(line: Text, name: str, size: float) -> str:
    """What the name equals, if it stands with this factor in the line's left less its right."""
    left, right = (line.written(side) for side in line.sides())
    for own, other in ((left, right), (right, left)):
        if own.strip("`") == name and name not in Text(other).names():
            return other
    return Text(f"(({right}) - ({left}))/({size!r})").with_values({name: 0.0})
