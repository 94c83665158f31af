"""Multiplying a syntax tree out into a sum of products."""

import ast
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection

import numpy as np

from . import algebra
from .algebra import DERIVATIVE, GROUP, TIME, Product, Sum, Symbol, sum_of
from .functions import FUNCTIONS, RESERVED_FUNCTIONS, TABLE
from .syntax import MAX_DEPTH, NotSimulable, Span, Text, name_of

MAX_ORDER = 8
MAX_TERMS = 128
MAX_POINTS = 256
MAX_WORK = 200_000
_LARGEST_POWER = 64
_NOT_LINEAR = "{} is not linear in the parameters"
_TABLE_USAGE = "a table is written interp(x, [x1, x2, ...], [y1, y2, ...])"

ONLY_OBSERVED = (
    "a state that wanders, with the slope ?, can only be followed by an observer, such as the "
    'preset "observer". A constant one has the slope 0'
)
RESERVED = (TIME, "pi", *RESERVED_FUNCTIONS)


@dataclasses.dataclass
class Scope:
    """How expressions are read, and the names that stand for others.

    Attributes:
        parameters: Expressions must be linear in these.
        simulated: They are a system's, so a bracketed sum is not multiplied out.
        defined: What to put in place of each of these names.
        lists: The definitions that are lists, for tables.
        work: How many factors and table entries have been made. A short name can stand for many.
    """

    parameters: Collection[str] = ()
    simulated: bool = False
    defined: dict[str, Sum] = dataclasses.field(default_factory=dict)
    lists: dict[str, list[Sum]] = dataclasses.field(default_factory=dict)
    work: int = 0


def expanded(text: Text, node: ast.expr, scope: Scope | None = None) -> Sum:
    """A part of the text as a sum of products."""
    return _Expansion(text, scope or Scope()).of(node, 0)


def left_minus_right(text: Text, scope: Scope) -> Sum:
    """The expression that an equation sets to 0."""
    return algebra.difference(*(expanded(text, side, scope) for side in text.sides()))


def without_parameter(product: Product, parameters: Collection[str]) -> tuple[str | None, Product]:
    """The parameter in a product, if it has one, and what is left."""
    for index, (factor, _) in enumerate(product):
        if factor.symbol is not None and factor.symbol.name in parameters:
            return factor.symbol.name, product[:index] + product[index + 1 :]
    return None, product


def _factors(expression: Sum) -> int:
    return sum(len(product) for product, _ in expression)


class _Expansion:
    def __init__(self, text: Text, scope: Scope) -> None:
        self._text, self._scope, self._parameters = text, scope, scope.parameters

    def of(self, node: ast.expr, depth: int) -> Sum:
        span = self._text.span(node)
        if depth > 3 * MAX_DEPTH:  # each bracket may hold a sum of products of calls
            raise self._text.error(f"the expression nests more than {MAX_DEPTH} deep", span)
        match node:
            case ast.Name():
                return self._within_limits(self._named(node), span)
            case ast.Constant(value=int(power)):  # from a raised ² or ³
                return algebra.constant(power)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                return algebra.scaled(self.of(node.operand, depth + 1), sign)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._chain(node, (ast.Add, ast.Sub), depth)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self._chain(node, (ast.Mult, ast.Div), depth)
            case ast.BinOp(op=ast.Pow()):
                base, exponent = (self.of(part, depth + 1) for part in (node.left, node.right))
                return self._within_limits(self._power(base, exponent, span, node.left), span)
            case ast.Attribute():
                return self._derivative(self.of(node.value, depth + 1), span)
            case ast.Call(func=ast.Name() as name, keywords=[]):
                return self._within_limits(self._call(name, node.args, span, depth + 1), span)
            case ast.Subscript(value=ast.Name() as name) if self._text.written(name) in FUNCTIONS:
                return self._within_limits(self._call(name, [node.slice], span, depth + 1), span)
            case ast.Tuple(elts=[first, *_] as entries):
                span = self._text.span(first)[0], self._text.span(entries[-1])[1]
                raise self._text.error("{} has a comma. A decimal is written with a point", span)
            case ast.Subscript():
                raise self._text.error(
                    "{} has an index, but time is continuous here. A start is written x(0)", span
                )
            case ast.Call(func=ast.Attribute()):
                raise self._text.error(
                    "an operator such as * is missing in {}. A signal is written without (t)", span
                )
        raise self._text.error("{} cannot be read as a term", span)

    def _named(self, node: ast.Name) -> Sum:
        token = self._text.token(node)
        if token.kind == "number":
            return algebra.constant(float(token.text))
        if token.kind == "unknown":
            if not self._scope.simulated:
                raise self._text.error(ONLY_OBSERVED, token.span)
            return ()
        if (name := name_of(token)) in RESERVED_FUNCTIONS:
            raise self._text.error("the function {} needs its argument in brackets", token.span)
        if name in self._scope.lists:
            raise self._text.error(f"{{}} is a list, and {_TABLE_USAGE}", token.span)
        if name in self._scope.defined:
            self._spend(_factors(self._scope.defined[name]), token.span)
            return self._scope.defined[name]
        return algebra.constant(math.pi) if name == "pi" else algebra.lone(Symbol(name))

    def _call(self, name: ast.Name, given: list[ast.expr], span: Span, depth: int) -> Sum:
        token = self._text.token(name)
        if token.text not in FUNCTIONS:
            if [self._text.written(argument) for argument in given] == ["0"]:
                raise self._text.error(
                    "a start such as {} may stand only on the left of =, or in a range. To use it "
                    "here, set it equal to a parameter, and use that",
                    span,
                )
            raise self._text.error(
                "{} is an unknown function. A product needs its *, and a signal is written without "
                f"(t). The functions are {', '.join(FUNCTIONS)}",
                token.span,
            )
        function, wanted = FUNCTIONS[token.text]
        if function == TABLE:
            return self._table(given, span, depth)
        several = function in ("minimum", "maximum") and len(given) > wanted
        if len(given) != wanted and not several:
            raise self._text.error(
                f"{token.text} takes {wanted} argument(s), not {len(given)}", span
            )
        arguments = [self.of(argument, depth) for argument in given]
        if function == "power":
            return self._power(arguments[0], arguments[1], span, given[0])
        if function == "clip":
            x, low, high = arguments
            ends = algebra.number_in(low), algebra.number_in(high)
            if ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
                raise self._text.error("the order is clip(x, low, high)", span)
            return self._applied("minimum", [self._applied("maximum", [x, low], span), high], span)
        if several:
            return functools.reduce(lambda *two: self._applied(function, [*two], span), arguments)
        return self._applied(function, arguments, span)

    def _table(self, given: list[ast.expr], span: Span, depth: int) -> Sum:
        """Read a table from two lists, or from one list of pairs."""
        if len(given) == 2 and isinstance(given[1], ast.List | ast.Tuple):
            pairs = [self._list(pair, depth) for pair in given[1].elts]
            if any(len(pair) != 2 for pair in pairs):
                raise self._text.error(_TABLE_USAGE, span)
            xs, ys = [x for x, _ in pairs], [y for _, y in pairs]
        elif len(given) == 3:
            xs, ys = self._list(given[1], depth), self._list(given[2], depth)
        else:
            raise self._text.error(_TABLE_USAGE, span)
        if len(xs) != len(ys) or not 2 <= len(xs) <= MAX_POINTS:
            raise self._text.error(
                f"a table needs from 2 to {MAX_POINTS} points, and a value for each; this has "
                f"{len(xs)} point(s) and {len(ys)} value(s)",
                span,
            )
        points = [x for x in map(algebra.number_in, xs) if x is not None]
        if len(points) < len(xs) or any(a >= b for a, b in itertools.pairwise(points)):
            cause = "a table's points must be numbers, each greater than the last"
            raise self._text.error(cause, self._text.span(given[1]))
        x, label = self.of(given[0], depth), self._written(span)
        self._check_arguments([x], span)
        self._spend(2 * len(xs), span)
        if not any(map(self._parameters_in, ys)) and algebra.number_in(x) is None:
            self._check_arguments(ys, span)
            return algebra.applied(TABLE, [x, *xs, *ys], label)
        # A table is linear in its values: each multiplies the table that is 1 at its own point.
        self._spend(len(xs) ** 2, span)
        terms: list[tuple[Product, float]] = []
        for y, point, unit in zip(ys, points, np.eye(len(ys)).tolist(), strict=True):
            if (number := algebra.number_in(x)) is not None:
                share = algebra.constant(float(np.interp(number, points, unit)))
            else:
                arguments = [x, *xs, *map(algebra.constant, unit)]
                share = algebra.applied(TABLE, arguments, f"{label} near {point:g}")
            terms += self._product(y, share, span)
        return algebra.collected(terms)

    def _list(self, node: ast.expr, depth: int) -> list[Sum]:
        if isinstance(node, ast.List | ast.Tuple):
            return [self.of(entry, depth) for entry in node.elts]
        if isinstance(node, ast.Name) and name_of(self._text.token(node)) in self._scope.lists:
            return self._scope.lists[name_of(self._text.token(node))]
        raise self._text.error(f"{{}} is not a list; {_TABLE_USAGE}", self._text.span(node))

    def _chain(self, node: ast.expr, kinds: tuple[type, type], depth: int) -> Sum:
        """Expand a run of + and −, or of * and /. A loop keeps a long one from nesting deeply."""
        links: list[ast.BinOp] = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
            links.append(node)
            node = node.left
        total = self.of(node, depth + 1)
        for link in reversed(links):
            right, span = self.of(link.right, depth + 1), self._text.span(link)
            if isinstance(link.op, ast.Sub):
                right = algebra.scaled(right, -1.0)
            elif isinstance(link.op, ast.Div):
                right = self._power(right, algebra.constant(-1.0), span, link.right)
            adds = ast.Add in kinds
            if self._scope.simulated and not adds:
                total = algebra.grouped(total, f"({self._text.written(link.left)})")
                right = algebra.grouped(right, f"({self._text.written(link.right)})")
            total = algebra.collected(total + right) if adds else self._product(total, right, span)
            self._within_limits(total, span)
        return total

    def _product(self, left: Sum, right: Sum, span: Span) -> Sum:
        if self._parameters_in(left) and self._parameters_in(right):
            raise self._text.error(f"{_NOT_LINEAR}: give their product a name of its own", span)
        for one, other in ((left, right), (right, left)):
            if any(symbol.name not in self._parameters for symbol in algebra.symbols_in(other)):
                self._check_no_derivative_of_product(one, span)
        self._spend(len(left) * _factors(right) + len(right) * _factors(left), span)
        return algebra.multiplied(left, right)

    def _power(self, base: Sum, exponent: Sum, span: Span, written: ast.expr) -> Sum:
        power = algebra.number_in(exponent)
        if power == 1:
            return base
        whole = power is not None and power == round(power) and abs(power) <= _LARGEST_POWER
        if not whole or algebra.number_in(base) is not None:
            return self._applied("power", [base, exponent], span)
        self._check_arguments([base], span)
        plain = len(base) == 1 and abs(base[0][1]) == 1 and all(n == 1 for _, n in base[0][0])
        if not plain:
            base = algebra.applied(GROUP, [base], f"({self._text.written(written)})")
        ((product, sign),), times = base, round(power or 0)
        return ((tuple((factor, times) for factor, _ in product if times), sign**times),)

    def _applied(self, function: str, arguments: list[Sum], span: Span) -> Sum:
        self._check_arguments(arguments, span)
        numbers = [algebra.number_in(argument) for argument in arguments]
        if None in numbers:
            return algebra.applied(function, arguments, self._written(span))
        with np.errstate(all="ignore"):
            return algebra.constant(float(getattr(np, function)(*np.array(numbers, float))))

    def _derivative(self, expression: Sum, span: Span) -> Sum:
        if algebra.number_in(expression) is not None:  # as in x^2', which is not (x^2)'
            cause = "{} is the derivative of a number: use brackets, or do not define the name"
            raise self._text.error(cause, span)
        terms: list[tuple[Product, float]] = []
        for product, size in expression:
            parameter, rest = without_parameter(product, self._parameters)
            if parameter and not rest and len(expression) == 1:
                raise self._text.error(f"{parameter} is a parameter, so it has no derivative", span)
            own = algebra.lone(Symbol(parameter)) if parameter else algebra.constant(1.0)
            terms += algebra.multiplied(algebra.scaled(own, size), self._primed(rest, span))
        return algebra.collected(terms)

    def _primed(self, product: Product, span: Span) -> Sum:
        """The derivative of a product with no parameter. The product rule is not applied."""
        factor, inner, order = algebra.lone_factor(product), sum_of(product), 1
        if not product:
            return ()
        if factor and factor.symbol == Symbol(TIME):
            return algebra.constant(1.0)
        if factor and factor.operation == DERIVATIVE:
            inner, order = factor.arguments[0], factor.order + 1
        if order + max(symbol.order for symbol in algebra.symbols_in(inner)) > MAX_ORDER:
            raise self._text.error(f"{{}} is of an order above the limit of {MAX_ORDER}", span)
        if factor and factor.symbol:
            return algebra.lone(Symbol(factor.symbol.name, factor.symbol.order + 1))
        if self._scope.simulated:
            cause = "the derivative of a product or a function must be written out here"
            raise self._text.error(cause, span, NotSimulable)
        label = f"({algebra.described(inner)})" + "'" * order
        return algebra.applied(DERIVATIVE, [inner], label, order)

    def _parameters_in(self, expression: Sum) -> list[str]:
        names = {symbol.name for symbol in algebra.symbols_in(expression)}
        return [name for name in self._parameters if name in names]

    def _check_arguments(self, arguments: list[Sum], span: Span) -> None:
        """Refuse a parameter, or the derivative of a product, inside a function or a power."""
        for argument in arguments:
            if found := self._parameters_in(argument):
                raise self._text.error(
                    f"{_NOT_LINEAR}: {found[0]} may only multiply a term. Multiply the equation "
                    "through, or take another quantity for the parameter",
                    span,
                )
            self._check_no_derivative_of_product(argument, span)

    def _check_no_derivative_of_product(self, expression: Sum, span: Span) -> None:
        if algebra.has_derivative_of_product(expression):
            raise self._text.error(
                "{} has the derivative of a product or a function inside a nonlinear term: "
                "write that derivative out",
                span,
            )

    def _spend(self, work: int, span: Span) -> None:
        self._scope.work += work
        if self._scope.work > MAX_WORK:
            cause = (
                f"multiplying the text out takes more than {MAX_WORK:,} factors and table entries"
            )
            raise self._text.error(cause, span)

    def _within_limits(self, expression: Sum, span: Span) -> Sum:
        if len(expression) > MAX_TERMS:
            raise self._text.error(f"multiplied out, this has more than {MAX_TERMS} terms", span)
        if not all(math.isfinite(size) for _, size in expression):
            raise self._text.error("{} is not a finite number", span)
        # Definitions that use each other can go where no single line does.
        for factor, power in (pair for product, _ in expression for pair in product):
            if factor.depth > 3 * MAX_DEPTH:
                raise self._text.error(f"the expression nests more than {MAX_DEPTH} deep", span)
            if abs(power) > _LARGEST_POWER**2:
                raise self._text.error(f"{{}} has a power above {_LARGEST_POWER**2:,}", span)
        return expression

    def _written(self, span: Span) -> str:
        return self._text.text[slice(*span)]
