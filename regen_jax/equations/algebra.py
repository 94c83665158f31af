"""Expressions in one standard form, a sum of products, so that like terms can be recognised."""

import collections
import dataclasses
import functools
import hashlib
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

TIME = "t"
# By the name in the text: the name in NumPy and in JAX, and the number of arguments.
FUNCTIONS = {
    **{name: (name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (name, 1) for name in ("exp", "log", "log10", "sqrt", "abs", "sign")},
    **{
        f"{prefix}{name}": (f"arc{name}", 1)
        for prefix in ("a", "arc")
        for name in ("sin", "cos", "tan")
    },
    **{"atan2": ("arctan2", 2), "min": ("minimum", 2), "max": ("maximum", 2)},
}
# The operations of the factors that are not calls: a sum in brackets, and a product with a prime.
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
        key: equal for equal factors. It is a digest, as nested sums would grow exponentially.
        label: how the user wrote it.
        symbols: all that appear in it.
        order: the primes on a derivative of a product.
    """

    key: str
    label: str = dataclasses.field(compare=False)
    symbols: frozenset[Symbol] = dataclasses.field(compare=False)
    operation: str | None = dataclasses.field(compare=False, default=None)
    arguments: tuple["Sum", ...] = dataclasses.field(compare=False, default=(), repr=False)
    order: int = dataclasses.field(compare=False, default=0)

    @property
    def symbol(self) -> Symbol | None:
        return None if self.operation else next(iter(self.symbols))


Product = tuple[tuple[Factor, int], ...]
"""Factors with their whole powers, in order. The empty product is 1."""
Sum = tuple[tuple[Product, float], ...]
"""Products with their coefficients, in order. The empty sum is 0."""


def constant(value: float) -> Sum:
    return collected([((), value)])


def of_symbol(symbol: Symbol) -> Sum:
    return _of_factor(Factor(repr(tuple(symbol)), str(symbol), frozenset([symbol])))


def applied(operation: str, arguments: Iterable[Sum], label: str, order: int = 0) -> Sum:
    arguments = tuple(arguments)
    keys = [
        [([(factor.key, power) for factor, power in product], size) for product, size in argument]
        for argument in arguments
    ]
    key = hashlib.sha256(repr((operation, order, keys)).encode()).hexdigest()
    inside = frozenset().union(*map(symbols_in, arguments))
    return _of_factor(Factor(key, label, inside, operation, arguments, order))


def _of_factor(factor: Factor) -> Sum:
    return ((((factor, 1),), 1.0),)


def collected(terms: Iterable[tuple[Product, float]]) -> Sum:
    sizes: dict[Product, float] = collections.defaultdict(float)
    for product, size in terms:
        sizes[product] += size
    return tuple(sorted(term for term in sizes.items() if term[1] != 0))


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
    """Its value, if it is a constant."""
    return None if any(product for product, _ in expression) else sum(x for _, x in expression)


def symbols_in(expression: Sum) -> frozenset[Symbol]:
    factors = (factor for product, _ in expression for factor, _ in product)
    return frozenset().union(*(factor.symbols for factor in factors))


def lone_factor(product: Product) -> Factor | None:
    return product[0][0] if len(product) == 1 and product[0][1] == 1 else None


def described(expression: Sum) -> str:
    def term(product: Product, size: float) -> str:
        parts = [factor.label + f"^{power}" * (power != 1) for factor, power in product]
        number = [f"{abs(size):g}"] * (abs(size) != 1 or not parts)
        return ("- " if size < 0 else "+ ") + "*".join(number + parts)

    ordered = sorted(expression, key=lambda pair: pair[1] < 0)
    return " ".join(term(*pair) for pair in ordered).removeprefix("+ ") or "0"


def evaluator(values: Mapping[Symbol, Any]) -> Callable[[Sum], Any]:
    """A function that gives any sum's value, and works each factor out once."""

    @functools.cache
    def of_factor(factor: Factor) -> Any:
        if factor.symbol is not None:
            return values[factor.symbol]
        arguments = [of_sum(argument) for argument in factor.arguments]
        if factor.operation == GROUP:
            return arguments[0]
        return getattr(jnp, str(factor.operation))(*arguments)

    def of_term(product: Product, size: float) -> Any:
        parts = [of_factor(f) if power == 1 else of_factor(f) ** power for f, power in product]
        return functools.reduce(operator.mul, parts if parts and size == 1 else [size, *parts])

    def of_sum(expression: Sum) -> Any:
        return functools.reduce(operator.add, [of_term(*term) for term in expression] or [0.0])

    return of_sum
