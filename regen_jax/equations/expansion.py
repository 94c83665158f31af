"""Multiplying a syntax tree out into a sum of products."""

import ast
import math
from collections.abc import Collection, Sequence

import numpy as np

from . import algebra
from .algebra import DERIVATIVE, FUNCTIONS, GROUP, TIME, Product, Sum, Symbol, product_of, sum_of
from .syntax import MAX_DEPTH, Span, Text, name_of

MAX_ORDER = 8
MAX_TERMS = 128
_LARGEST_POWER = 64
_NOT_LINEAR = "{} is not linear in the parameters"

RESERVED = (TIME, "pi", *FUNCTIONS)


def expanded(text: Text, node: ast.expr, parameters: Collection[str] = ()) -> Sum:
    """A part of the text as a sum of products. It must be linear in the `parameters`."""
    return _Expansion(text, parameters).of(node, 0)


def left_minus_right(text: Text, parameters: Collection[str] = ()) -> Sum:
    """The expression that an equation sets to 0."""
    left, right = (expanded(text, side, parameters) for side in text.sides())
    return algebra.collected(left + algebra.scaled(right, -1.0))


def free_names(texts: Sequence[str]) -> list[str]:
    """The names in the texts that must be signals or parameters, in order of appearance."""
    names = (name for text in texts for name in Text(text).names())
    return [name for name in dict.fromkeys(names) if name not in RESERVED]


def without_parameter(product: Product, parameters: Collection[str]) -> tuple[str | None, Product]:
    """The parameter in a product, if it has one, and what is left."""
    for index, (factor, _) in enumerate(product):
        if factor.symbol is not None and factor.symbol.name in parameters:
            return factor.symbol.name, product[:index] + product[index + 1 :]
    return None, product


class _Expansion:
    def __init__(self, text: Text, parameters: Collection[str]) -> None:
        self._text, self._parameters = text, parameters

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
                function = self._function(name, len(node.args), span)
                arguments = [self.of(argument, depth + 1) for argument in node.args]
                return self._within_limits(self._applied(function, arguments, span), span)
        raise self._text.error("{} cannot be read as a term", span)

    def _named(self, node: ast.Name) -> Sum:
        token = self._text.token(node)
        if token.kind == "number":
            return algebra.constant(float(token.text))
        if (name := name_of(token)) in FUNCTIONS:
            raise self._text.error("the function {} needs its argument in brackets", token.span)
        return algebra.constant(math.pi) if name == "pi" else sum_of(product_of(Symbol(name)))

    def _function(self, node: ast.Name, count: int, span: Span) -> str:
        token = self._text.token(node)
        if token.text not in FUNCTIONS:
            raise self._text.error(
                f"{{}} is an unknown function; the functions are {', '.join(FUNCTIONS)}. A product "
                "needs its *, and a signal is written without (t)",
                token.span,
            )
        function, wanted = FUNCTIONS[token.text]
        if count != wanted:
            raise self._text.error(f"{token.text} takes {wanted} argument(s), not {count}", span)
        return function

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
            total = algebra.collected(total + right) if adds else self._product(total, right, span)
            self._within_limits(total, span)
        return total

    def _product(self, left: Sum, right: Sum, span: Span) -> Sum:
        if self._parameters_in(left) and self._parameters_in(right):
            raise self._text.error(f"{_NOT_LINEAR}: give their product a name of its own", span)
        for one, other in ((left, right), (right, left)):
            if any(symbol.name not in self._parameters for symbol in algebra.symbols_in(other)):
                self._check_no_derivative_of_product(one, span)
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
            label = self._written(self._text.span(written))
            base = algebra.applied(GROUP, [base], f"({label})")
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
            raise self._text.error("{} is the derivative of a number: use brackets", span)
        terms: list[tuple[Product, float]] = []
        for product, size in expression:
            parameter, rest = without_parameter(product, self._parameters)
            if parameter and not rest and len(expression) == 1:
                raise self._text.error(f"{parameter} is a parameter, so it has no derivative", span)
            own = sum_of(product_of(Symbol(parameter))) if parameter else algebra.constant(1.0)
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
            return sum_of(product_of(Symbol(factor.symbol.name, factor.symbol.order + 1)))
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

    def _within_limits(self, expression: Sum, span: Span) -> Sum:
        if len(expression) > MAX_TERMS:
            raise self._text.error(f"multiplied out, this has more than {MAX_TERMS} terms", span)
        if not all(math.isfinite(size) for _, size in expression):
            raise self._text.error("{} is not a finite number", span)
        return expression

    def _written(self, span: Span) -> str:
        return self._text.text[slice(*span)]
