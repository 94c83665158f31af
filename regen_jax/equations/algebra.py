"""Expressions in one standard form, a sum of products, so that like terms can be recognised.

A function call is one factor, so 2*(y + sin(u))*y is the sum of the products y² and sin(u)·y.
"""

import collections
import dataclasses
import functools
import hashlib
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .functions import plain

TIME = "t"
# Operations that are not functions: a bracketed sum under a power, and a product's derivative.
GROUP, DERIVATIVE = "group", "derivative"


class Symbol(NamedTuple):
    """A signal, a parameter or the time, with this many primes."""

    name: str
    order: int = 0

    def __str__(self) -> str:
        return self.name + "'" * self.order


@dataclasses.dataclass(frozen=True, order=True)
class Factor:
    """A symbol, or an operation on sums.

    Attributes:
        key: equal for equal factors. It is a hash, as a nested key would grow exponentially.
        label: how the user wrote it.
        symbols: all that appear in it.
        order: the primes on a derivative of a product.
        depth: how many operations nest in it.
    """

    key: str
    label: str = dataclasses.field(compare=False)
    symbols: frozenset[Symbol] = dataclasses.field(compare=False, repr=False)
    operation: str | None = dataclasses.field(compare=False, default=None)
    arguments: tuple["Sum", ...] = dataclasses.field(compare=False, default=(), repr=False)
    order: int = dataclasses.field(compare=False, default=0)
    depth: int = dataclasses.field(compare=False, default=0)

    @property
    def symbol(self) -> Symbol | None:
        return None if self.operation else next(iter(self.symbols))


Product = tuple[tuple[Factor, int], ...]
"""Factors with their whole powers, in order. The empty product is 1."""
Sum = tuple[tuple[Product, float], ...]
"""Products with their coefficients, in order. The empty sum is 0."""


def constant(value: float) -> Sum:
    return collected([((), value)])


def product_of(symbol: Symbol) -> Product:
    """The product whose only factor is this symbol."""
    return ((Factor(repr(tuple(symbol)), str(symbol), frozenset([symbol])), 1),)


def sum_of(product: Product) -> Sum:
    """The sum whose only term is this product."""
    return ((product, 1.0),)


def lone(symbol: Symbol) -> Sum:
    """The sum that is just this symbol."""
    return sum_of(product_of(symbol))


def applied(operation: str, arguments: Iterable[Sum], label: str, order: int = 0) -> Sum:
    """An operation on sums, as an expression of one factor."""
    arguments = tuple(arguments)
    keys = [
        [([(factor.key, power) for factor, power in product], size) for product, size in argument]
        for argument in arguments
    ]
    key = hashlib.sha256(repr((operation, order, keys)).encode()).hexdigest()
    inside = frozenset().union(*map(symbols_in, arguments))
    depth = 1 + max((f.depth for x in arguments for product, _ in x for f, _ in product), default=0)
    return sum_of(((Factor(key, label, inside, operation, arguments, order, depth), 1),))


def grouped(expression: Sum, label: str = "(…)") -> Sum:
    """The expression as one term, so that a product does not multiply it out."""
    return applied(GROUP, [expression], label) if len(expression) > 1 else expression


def collected(terms: Iterable[tuple[Product, float]]) -> Sum:
    """The sum of these terms in standard form: like terms added, zeros dropped, and sorted."""
    sizes: dict[Product, float] = collections.defaultdict(float)
    for product, size in terms:
        sizes[product] += size
    return tuple(sorted(term for term in sizes.items() if term[1] != 0))


def difference(left: Sum, right: Sum) -> Sum:
    return collected(left + scaled(right, -1.0))


def scaled(expression: Sum, factor: float) -> Sum:
    return collected((product, factor * size) for product, size in expression)


def multiplied(left: Sum, right: Sum) -> Sum:
    return collected((_joined(a, b), x * y) for a, x in left for b, y in right)


def _joined(left: Product, right: Product) -> Product:
    powers: dict[Factor, int] = collections.defaultdict(int)
    for factor, power in (*left, *right):
        powers[factor] += power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def number_in(expression: Sum) -> float | None:
    """The value of a constant expression, or None for any other."""
    varies = any(product for product, _ in expression)
    return None if varies else sum((size for _, size in expression), 0.0)


def symbols_in(expression: Sum) -> frozenset[Symbol]:
    return frozenset().union(*(symbols_of(product) for product, _ in expression))


def symbols_of(product: Product) -> frozenset[Symbol]:
    return frozenset().union(*(factor.symbols for factor, _ in product))


def has_derivative_of_product(expression: Sum) -> bool:
    return any(f.operation == DERIVATIVE for product, _ in expression for f, _ in product)


def lone_factor(product: Product) -> Factor | None:
    return product[0][0] if len(product) == 1 and product[0][1] == 1 else None


def described(expression: Sum) -> str:
    """The expression as text, with its positive terms first."""

    def term(product: Product, size: float) -> str:
        parts = [f.label if power == 1 else f"{f.label}^{power}" for f, power in product]
        number = [] if parts and abs(size) == 1 else [f"{abs(size):g}"]
        return ("- " if size < 0 else "+ ") + "*".join(number + parts)

    ordered = sorted(expression, key=lambda pair: pair[1] < 0)
    return " ".join(term(*pair) for pair in ordered).removeprefix("+ ") or "0"


def evaluator(
    values: Mapping[Symbol, Any], apply: Callable[[Factor, list[Any]], Any] | None = None
) -> Callable[[Sum], Any]:
    """A function that evaluates any expression at these values, and each factor only once.

    `apply` takes the place of JAX's own functions. It is given the factor and its arguments.
    """

    @functools.cache
    def of_factor(factor: Factor) -> Any:
        if factor.symbol is not None:
            return values[factor.symbol]
        arguments = [of_sum(argument) for argument in factor.arguments]
        if factor.operation == GROUP:
            return arguments[0]
        return apply(factor, arguments) if apply else plain(str(factor.operation), arguments)

    def of_term(product: Product, size: float) -> Any:
        parts = [of_factor(f) if power == 1 else of_factor(f) ** power for f, power in product]
        return functools.reduce(operator.mul, parts if parts and size == 1 else [size, *parts])

    def of_sum(expression: Sum) -> Any:
        return functools.reduce(operator.add, [of_term(*term) for term in expression] or [0.0])

    return of_sum
