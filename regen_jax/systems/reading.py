"""From a system's text to its form and the meaning of each name, with every mistake refused."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Iterable

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.limits import MAX_PARAMETERS
from ..equations import algebra
from ..equations.algebra import TIME, Sum, Symbol, symbols_in
from ..equations.expansion import Scope, expanded
from ..equations.spelling import column_meant, column_numbered, column_shortened, name_meant
from ..equations.statements import Statements, bounds, read, start_name
from ..equations.syntax import spelt
from . import solving
from .form import Form
from .roles import Roles

Names = tuple[str, ...]
_POWER_OF_E = re.compile(r"\b(e)\s*(\^|\*\*)(?!\s*\d)")


@dataclasses.dataclass(frozen=True)
class Request:
    """A text and what its caller says of the names.

    Attributes:
        columns: A log's, if they decide.
        in_table: It is a scenario's. A listed name need not be used, and the states are in the
            order in which they first appear.
    """

    text: str
    inputs: Names = ()
    measured: Names = ()
    parameters: Names | None = None
    columns: Names | None = None
    ignored: Names = ()
    in_table: bool = False


@dataclasses.dataclass(frozen=True)
class Reading:
    """What a text means.

    Attributes:
        sensors: Each output, as an expression in a log's columns.
        firsts: The outputs that a start reads, each after the name of the input that stands for it.
    """

    form: Form
    parameters: Names
    inputs: Names
    sensors: tuple[tuple[str, Sum], ...]
    ranges: tuple[tuple[str, tuple[float, float]], ...]
    derived: Names
    firsts: tuple[tuple[str, str], ...]


@functools.lru_cache(maxsize=64)
def reading_of(request: Request) -> Reading:
    statements, scope = read([request.text], numbered=True), Scope(simulated=True)
    if not statements.equations:
        raise InputError("the system has no equation")
    _check_declared(request, statements)
    declared = request.parameters or ()
    columns = [name for name in request.columns or () if name not in declared]
    roles = Roles(statements, scope, (*request.inputs, *declared), columns)
    highest = list(roles.equations)
    if request.in_table:
        highest.sort(key=lambda symbol: statements.names().index(symbol.name))
    states = tuple(Symbol(name, k) for name, order in highest for k in range(order))
    sources = solving.sources(roles.definitions)

    def moves(name: str, *others: str) -> bool:
        behind = sources.get(Symbol(name), [Symbol(name)])
        return any(x in states or x.order or x.name in others for x in behind)

    sensors = _sensors(request, statements, roles, states, columns)
    if states and request.columns is None:  # g = 9.81 is a constant, which no one means to measure
        signals = *request.inputs, TIME
        kept = (x for x in sensors if x in request.measured or moves(x, *signals))
        sensors = {name: sensors[name] for name in kept}
    # In a start, what is measured means its first reading. No name in a text has a backtick.
    read_first = {x: algebra.lone(Symbol(f"first `{x}`")) for x in sensors if moves(x)}
    in_starts = dataclasses.replace(scope, defined=scope.defined | read_first)
    starts = _starts(statements, in_starts, states, sources)
    firsts = tuple((x, y) for y in sensors if (x := f"first `{y}`") in _names_in(starts.values()))

    own = {*(state.name for state in states), *roles.outputs}
    free = [name for name in statements.names() if name not in own]
    expressions = [line.residual for line in roles.equations.values()]
    expressions += [*roles.definitions.values(), *starts.values()]
    only_read = _names_in(sensors.values()) - _names_in(expressions)
    inputs = request.inputs or tuple(x for x in free if x in columns and x not in only_read)
    parameters = tuple(x for x in free if x not in inputs and x not in columns)
    if max(len(parameters), len(inputs)) > MAX_PARAMETERS:
        name = max(parameters, inputs, key=len)[MAX_PARAMETERS]
        cause = f"the limits are {MAX_PARAMETERS} parameters and {MAX_PARAMETERS} inputs"
        raise statements.error(name, cause)

    ranges = _ranges(statements, scope, parameters, states, starts)
    known = [*(x.name for x in states), *roles.outputs, *inputs, *statements.definitions]
    unsure = [name for name in parameters if name not in ranges and name not in declared]
    if request.columns is not None:
        _check_columns(request, statements, roles, parameters, expressions, unsure, sensors)
    _check_parameters(request, statements, parameters, unsure, known)

    depends = {x.name: {y.name for y in ys} for x, ys in sources.items()}
    fixed = tuple(name for name in depends if depends[name] <= set(parameters))
    equations = {symbol: (line.text, line.residual) for symbol, line in roles.equations.items()}
    form = Form(
        tuple(residual for _, residual in equations.values()),
        tuple(equations),
        states,
        tuple(roles.definitions.items()),
        tuple(starts.items()),
        fixed,
        tuple(Symbol(x.name, x.order - 1) for x, (text, _) in equations.items() if text.wandering),
        solving.steps(equations, roles.definitions),
    )
    as_written = (*statements.definitions, *roles.outputs)
    derived = tuple(x for x in as_written if x in fixed and depends[x] and x not in sensors)
    parameters = parameters if request.parameters is None else request.parameters
    inputs += tuple(name for name, _ in firsts)
    return Reading(
        form, parameters, inputs, (*sensors.items(),), (*ranges.items(),), derived, firsts
    )


def hint(name: str, names: Iterable[str]) -> str:
    """The end of a message about an unknown name: the one that was meant, or else all of them."""
    names = list(dict.fromkeys(names))
    if meant := column_meant(name, names):
        return f". Did you mean {meant}?"
    return f"; these are: {', '.join(names[:MAX_PARAMETERS])}" if names else "; there are none"


def _names_in(expressions: Iterable[Sum]) -> set[str]:
    return {symbol.name for expression in expressions for symbol in symbols_in(expression)}


def _check_declared(request: Request, statements: Statements) -> None:
    """Refuse an input or a parameter that the text does not use as one."""
    declared, names = [*request.inputs, *(request.parameters or ())], statements.names()
    for name in declared:
        what = "input" if name in request.inputs else "parameter"
        statements.check_listed(name, what, declared)
        if name not in names and not request.in_table:
            cause = f"the {what} {name!r} is not used"
            if meant := column_meant(name, (x for x in names if x not in declared)):
                raise statements.error(meant, f"{cause}. Is {{}} a misspelling of it?")
            raise InputError(cause)


def _starts(
    statements: Statements,
    scope: Scope,
    states: tuple[Symbol, ...],
    depends: dict[Symbol, frozenset[Symbol]],
) -> dict[Symbol, Sum]:
    starts = {}
    for state, (text, node, span) in statements.starts.items():
        if state not in states:
            raise text.error(_no_state(str(state), states), span)
        starts[state] = expanded(text, node, scope)
        for symbol in sorted(symbols_in(starts[state])):
            if any(x in states or x.order for x in depends.get(symbol, [symbol])):
                raise text.error(
                    "a start may use parameters, inputs and outputs, but {} changes with the state",
                    text.place_of(symbol.name) if symbol.name != state.name else text.span(node),
                )
    return {state: starts[state] for state in states if state in starts}


def _no_state(name: str, states: tuple[Symbol, ...]) -> str:
    return f"{name} is no state, as no equation has {name}'" + hint(name, map(str, states)).replace(
        "these are", "the states are"
    )


def _sensors(
    request: Request,
    statements: Statements,
    roles: Roles,
    states: tuple[Symbol, ...],
    columns: Collection[str],
) -> dict[str, Sum]:
    """What is measured, each as an expression in the columns of a log."""
    outputs, measured = {name: line.left for name, line in roles.outputs.items()}, request.measured
    if request.columns is not None:
        outputs = {name: x for name, x in outputs.items() if _names_in([x]) <= set(columns)}
        measured = [str(state) for state in states if str(state) in columns]
    for name in measured:
        if name not in (*map(str, states), *roles.definitions):
            cause = f"measured names {name!r}, but {_no_state(name, states)}"
            raise statements.error(name, cause) if name in statements.names() else InputError(cause)
    return outputs | {name: algebra.lone(Symbol(name)) for name in measured}


def _ranges(
    statements: Statements,
    scope: Scope,
    parameters: Names,
    states: tuple[Symbol, ...],
    starts: dict[Symbol, Sum],
) -> dict[str, tuple[float, float]]:
    allowed, ranges = [*parameters, *map(start_name, states)], {}
    given = {start_name(state): algebra.number_in(start) for state, start in starts.items()}
    for text in statements.ranges:
        for name, span, low, high in bounds(text, scope):
            if name not in allowed:
                more = hint(name, allowed)
                if start_name(name) in allowed:
                    more = f". The start of this state is {start_name(name)}"
                raise text.error(f"{{}} has a range, but is no parameter or start{more}", span)
            before = ranges.get(name, (-math.inf, math.inf))
            ranges[name] = low, high = max(low, before[0]), min(high, before[1])
            if low >= high:
                raise text.error(f"the range of {{}} is empty: from {low:g} to {high:g}", span)
            if name in given and (value := given[name]) is None:
                raise text.error("{} has a formula, so give the range to its parameters", span)
            if (value := given.get(name)) is not None and not low <= value <= high:
                raise text.error(f"{{}} is {value:g}, which is outside this range", span)
    return ranges


def _remedy(name: str) -> str:
    return (
        f"If it is a parameter, give it a range, such as {name} > -inf, or list it in "
        + argument("parameters")
    )


def _check_parameters(
    request: Request, statements: Statements, parameters: Names, unsure: list[str], known: list[str]
) -> None:
    """Refuse a name that would become a parameter by mistake."""
    if request.parameters is not None:
        for name in (name for name in parameters if name not in request.parameters):
            more = hint(name, [*known, *request.parameters, TIME])
            raise statements.error(name, f"{name} is not known here{more}")
    for text in statements.all if "e" in unsure else ():
        if found := _POWER_OF_E.search(text.text):
            cause = f"{{}} would be a parameter. Did you mean exp(...)? {_remedy('e')}"
            raise text.error(cause, found.span(1))
    for name in unsure:
        if meant := name_meant(name, known):
            cause = f"{{}} would be a parameter. Did you mean {meant}? {_remedy(name)}"
            raise statements.error(name, cause)


def _stands_alone(name: str, expressions: Iterable[Sum], parameters: set[str]) -> bool:
    """Whether the name is in a term that has nothing but parameters, at any depth."""
    return any(
        parameters.issuperset(x.name for x in algebra.symbols_of(product))
        or any(_stands_alone(name, factor.arguments, parameters) for factor, _ in product)
        for expression in expressions
        for product, _ in expression
        if Symbol(name) in algebra.symbols_of(product)
    )


def _check_columns(
    request: Request,
    statements: Statements,
    roles: Roles,
    parameters: Names,
    expressions: list[Sum],
    unsure: list[str],
    sensors: dict[str, Sum],
) -> None:
    """Refuse a name that was meant for a column, and a log in which nothing is measured."""
    columns, names = request.columns or (), statements.names()
    for name in columns:
        if name in statements.definitions and name not in request.ignored:
            text, _, span = statements.definitions[name]
            cause = "{} is defined here, and is a column too: rename one, or write = to fit it"
            raise text.error(cause, span)
        if name == "pi" and any(text.place_of(name) for text in statements.all):
            cause = "{} has a meaning of its own, and is a column too: rename that"
            raise statements.error(name, cause)
    unused = [x for x in columns if x not in (*names, *sensors, *request.ignored)]
    unmeasured = [
        x for x in (*roles.outputs, *(x.name for x in roles.equations)) if x not in sensors
    ]
    for name in (*unsure, *unmeasured):
        meant = column_meant(name, unused)
        if name in unsure:
            # K beside a column k or K1 is a slip only if it would make a constant of a whole term.
            if _stands_alone(name, expressions, set(parameters)):
                meant = meant or column_numbered(name, unused, names)
            elif len(name) == 1:
                continue
            meant = meant or column_shortened(name, unused)
        if meant:
            meant = spelt(meant)
            if name in unsure:
                cause = f"would be a parameter. Did you mean the column {meant}? {_remedy(name)}"
            else:
                cause = f"would not be measured. Did you mean the column {meant}? If not, rename it"
            raise statements.error(name, f"{{}} is not a column, so it {cause}")
    if not sensors:
        listed = ", ".join(map(repr, columns[:20])) or "none"
        cause = f"{{}} is not a column, and nothing else is measured; the columns are {listed}"
        raise statements.error(unmeasured[0], cause)
