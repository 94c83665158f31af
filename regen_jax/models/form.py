"""Equations sorted into w = ψᵀθ: what is known, and what each parameter multiplies.

For y'' + a*y' + k*sin(y) = u, w is y'' − u and ψ is (−y', −sin y). Each entry of [ψᵀ | w] is a sum
of derivatives of *channels*, the terms that are filtered. Here the channels are y, sin y and u.
"""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.limits import MAX_PARAMETERS
from ..equations import algebra
from ..equations.algebra import DERIVATIVE, TIME, Product, Sum, Symbol, product_of, symbols_of
from ..equations.expansion import MAX_TERMS, Scope, left_minus_right, without_parameter
from ..equations.statements import Statements, read
from ..equations.syntax import Text

MAX_EQUATIONS = 16


class Term(NamedTuple):
    """`size` times the derivative of this `order` of one of the form's channels."""

    channel: int
    order: int
    size: float


Column = tuple[Term, ...]


@dataclasses.dataclass(frozen=True)
class Form:
    """Equations, ready to be filtered.

    Attributes:
        signals: the measured ones, in order of appearance.
        channels: the products that are filtered. Those with a derivative inside come last.
        columns: for each equation, those of ψ and then that of w.
        known: for each equation, w as text.
        outputs: the signals that some equation is for: those with its highest derivative.
    """

    signals: tuple[str, ...]
    channels: tuple[Product, ...]
    columns: tuple[tuple[Column, ...], ...]
    known: tuple[str, ...]
    outputs: tuple[str, ...]

    @functools.cached_property
    def inner_orders(self) -> tuple[int, ...]:
        """For each channel, the highest derivative inside it."""
        return tuple(map(_inner_order, self.channels))

    @functools.cached_property
    def order(self) -> int:
        """n, the highest derivative in any equation."""
        return max(self._order_of(column) for columns in self.columns for column in columns)

    @property
    def is_monic(self) -> bool:
        """Whether each equation's highest derivative is among its known terms."""
        return all(self._order_of(x[-1]) == max(map(self._order_of, x)) for x in self.columns)

    @property
    def plain(self) -> int:
        """How many channels have no derivative inside them."""
        return self.inner_orders.count(0)

    @functools.cached_property
    def estimated(self) -> tuple[str, ...]:
        """The signals, and perhaps t, inside the channels that have a derivative inside them."""
        inside = {s.name for product in self.channels[self.plain :] for s in symbols_of(product)}
        return tuple(name for name in (*self.signals, TIME) if name in inside)

    @property
    def has_time(self) -> bool:
        return any(s.name == TIME for product in self.channels for s in symbols_of(product))

    def values(self, t: Any, sample: Any) -> dict[Symbol, Any]:
        """The time and each signal of a sample, by their symbols."""
        return dict(zip(map(Symbol, (*self.signals, TIME)), (*sample, t), strict=True))

    def _order_of(self, column: Column) -> int:
        return max((term.order + self.inner_orders[term.channel] for term in column), default=0)


def _inner_order(product: Product) -> int:
    return max((symbol.order for symbol in symbols_of(product)), default=0)


def check_measured(texts: Sequence[str], wanted: Sequence[str], given: Collection[str]) -> None:
    """Refuse a `wanted` signal that is not among those `given`, and point at it in the texts."""
    for name in wanted:
        if name not in given:
            shown = ", ".join(map(repr, list(given)[:20])) or "none"
            cause = f"{{}} is not a parameter, and is not measured; the signals are {shown}"
            raise read(texts).error(name, cause)


@functools.lru_cache(maxsize=256)
def form_of(texts: tuple[str, ...], parameters: tuple[str, ...]) -> Form:
    """Read equations, and refuse them unless they can determine every parameter."""
    statements, scope = read(texts), Scope(parameters)
    _check_lists(statements, parameters)
    statements.define(scope)
    lines = statements.equations
    sorted_out = [_by_parameter(text, scope) for text in lines]
    _check_parameters(statements.all, sorted_out, parameters)
    # An equation with no parameter, such as x' = v, says nothing about them.
    informative = [
        (text, sums) for text, sums in zip(lines, sorted_out, strict=True) if any(sums[:-1])
    ]
    _check_known_terms(informative)
    equations = [_signed(sums) for _, sums in informative]
    products = [_split(product)[0] for sums in equations for part in sums for product, _ in part]
    channels = sorted(set(products), key=lambda product: (_inner_order(product) > 0, product))
    inside = {symbol.name for product in channels for symbol in symbols_of(product)}
    signals = tuple(name for name in statements.names() if name in inside)
    if not signals:
        raise lines[0].error("the equation has no measured signal")
    if len(signals) > MAX_PARAMETERS or len(channels) > MAX_TERMS:
        raise InputError(f"the limits are {MAX_PARAMETERS} signals and {MAX_TERMS} different terms")

    def column(part: Sum) -> Column:
        split = ((*_split(product), size) for product, size in part)
        return tuple(Term(channels.index(inner), order, size) for inner, order, size in split)

    outputs = {name for sums in equations for name in _outputs(sums)}
    return Form(
        signals,
        tuple(channels),
        tuple(tuple(map(column, sums)) for sums in equations),
        tuple(algebra.described(sums[-1]) for sums in equations),
        tuple(name for name in signals if name in outputs),
    )


def _check_lists(statements: Statements, parameters: tuple[str, ...]) -> None:
    for text in (*statements.ranges, *(start.text for start in statements.starts.values())):
        raise text.error("this is a start or a range, which only a System can have")
    if not 1 <= (count := len(statements.equations)) <= MAX_EQUATIONS:
        raise InputError(f"give from 1 to {MAX_EQUATIONS} equations, not {count}")
    if not 1 <= len(parameters) <= MAX_PARAMETERS:
        raise InputError(f"give from 1 to {MAX_PARAMETERS} parameters, not {len(parameters)}")
    for name in parameters:
        statements.check_listed(name, "parameter", parameters)


def _by_parameter(text: Text, scope: Scope) -> list[Sum]:
    """Split left − right into what each parameter multiplies, and last the known terms."""
    parts: dict[str | None, list] = {name: [] for name in (*scope.parameters, None)}
    for product, size in left_minus_right(text, scope):
        if not np.isfinite(size):
            raise text.error("a coefficient is not a finite number")
        name, rest = without_parameter(product, scope.parameters)
        parts[name].append((rest, size))
    return [algebra.collected(terms) for terms in parts.values()]


def _check_known_terms(equations: list[tuple[Text, list[Sum]]]) -> None:
    """Refuse an equation with no known term, unless a shared parameter links it to one."""
    used = [{index for index, part in enumerate(sums) if part} for _, sums in equations]
    anchored = {len(equations[0][1]) - 1}  # the place of the known terms
    for _ in equations:
        anchored = anchored.union(*(own for own in used if own & anchored))
    for (text, _), own in zip(equations, used, strict=True):
        if not own & anchored:
            raise text.error(
                "the equation has no known term: every term has a parameter, so all zeros would "
                "solve it. Divide it by one of the parameters"
            )


def _signed(sums: list[Sum]) -> list[Sum]:
    """ψ and w, with the sign that makes the leading term of w positive."""
    *multiplied, known = sums
    sign = np.sign(max(known, key=lambda term: _order(term[0]), default=((), 1.0))[1]).item()
    return [*(algebra.scaled(part, -sign) for part in multiplied), algebra.scaled(known, sign)]


def _split(product: Product) -> tuple[Product, int]:
    """Split a term into its channel and the derivative taken of that: y'' gives y and 2."""
    factor = algebra.lone_factor(product)
    if factor and factor.operation == DERIVATIVE:
        return factor.arguments[0][0][0], factor.order
    if factor and factor.symbol:
        return product_of(Symbol(factor.symbol.name)), factor.symbol.order
    return product, 0


def _order(product: Product) -> int:
    inner, order = _split(product)
    return order + _inner_order(inner)


def _outputs(sums: list[Sum]) -> set[str]:
    """The signals with the highest derivative in an equation.

    A tie goes to those for which that derivative is a known term, then to those in any known term.
    """
    ranks: dict[str, tuple[int, bool, bool]] = {}
    known = {symbol.name for symbol in algebra.symbols_in(sums[-1])}
    for part in sums:
        for inner, order in (_split(product) for product, _ in part):
            for name, inside in symbols_of(inner) - {Symbol(TIME)}:
                rank = order + inside, part is sums[-1], name in known
                ranks[name] = max(ranks.get(name, rank), rank)
    return {name for name, rank in ranks.items() if rank == max(ranks.values())}


def _check_parameters(
    texts: list[Text], equations: list[list[Sum]], parameters: tuple[str, ...]
) -> None:
    """Refuse a parameter whose terms are a linear combination of those of the others."""
    rows: dict[tuple[int, Product], np.ndarray] = {}
    for number, sums in enumerate(equations):
        for index, part in enumerate(sums[:-1]):
            for product, size in part:
                rows.setdefault((number, product), np.zeros(len(parameters)))[index] = size
    matrix = np.reshape(list(rows.values()), (-1, len(parameters)))
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    for index, name in enumerate(parameters):
        text = next((text for text in texts if text.place_of(name)), texts[0])
        if not matrix[:, index].any():
            how = "cancels out, so it is" if text.place_of(name) else "is"
            raise text.error(f"the parameter {name!r} {how} not used", text.place_of(name))
        matrix[:, index] /= np.abs(matrix[:, index]).max()
        shares = np.linalg.lstsq(matrix[:, :index], matrix[:, index])[0]
        if np.allclose(matrix[:, :index] @ shares, matrix[:, index], rtol=0, atol=1e-13):
            others = ", ".join(parameters[at] for at in np.flatnonzero(np.abs(shares) > 1e-9))
            raise text.error(
                f"the parameters {others} and {name} cannot be told apart, as they multiply the "
                "same terms: keep one of them",
                text.place_of(name),
            )
