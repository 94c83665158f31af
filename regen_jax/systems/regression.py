"""A system's lines, rewritten in its measured signals so that they can become a regression.

A name with no sensor is defined by a line that can be solved for it: y = 2*x gives x := y/2, and
x' = v gives v := x'. Starts, ranges and the definitions that nothing uses are left out.
"""

from collections.abc import Collection, Mapping

from ..equations import algebra
from ..equations.algebra import Symbol
from ..equations.expansion import Scope, left_minus_right
from ..equations.statements import Statements, read
from ..equations.syntax import Text, spelt


def regression_lines(
    text: str, hidden: Collection[str], measured: Collection[str], known: Mapping[str, float]
) -> list[str]:
    """The equations and definitions, in which as few `hidden` names as can be are left free."""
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
