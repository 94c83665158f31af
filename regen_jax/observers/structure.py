"""How a system's equations depend on its unknowns."""

import math
from collections.abc import Collection, Iterable

from ..equations import algebra
from ..equations.algebra import GROUP, Factor, Sum, Symbol
from ..systems.form import Form

_PERIODIC = ("sin", "cos", "tan")


def slope_symbols(form: Form) -> list[Symbol]:
    return [Symbol(x.name, x.order + 1) for x in form.states]


def degree(
    form: Form, results: Iterable[Symbol], symbols: Collection[Symbol], skip: Collection[str] = ()
) -> float:
    """The degree of the results as polynomials in these symbols, or infinity if they are none.

    The functions named in `skip` count as constants.
    """
    found: dict[Symbol, float] = dict.fromkeys(symbols, 1)

    def of_power(factor: Factor, power: int) -> float:
        if factor.symbol is not None:
            own = found.get(factor.symbol, 0)
        else:
            own = 0 if factor.operation in skip else max(map(of_sum, factor.arguments))
        is_polynomial = power > 0 and factor.operation in (None, GROUP)
        return own * power if is_polynomial or not own else math.inf

    def of_sum(expression: Sum) -> float:
        return max((sum(of_power(*x) for x in product) for product, _ in expression), default=0)

    for step in form.steps:
        divides = any(of_sum(entry) for row in step.matrix for entry in row)
        found |= dict.fromkeys(step.unknowns, math.inf if divides else max(map(of_sum, step.right)))
    return max((found.get(x, 0) for x in results), default=0)


def phases(form: Form, results: Iterable[Symbol], state: Symbol) -> list[Sum]:
    """The arguments of sines and cosines that hold a state, if the results need it only there."""
    if degree(form, results, [state], skip=_PERIODIC):
        return []

    def within(expression: Sum) -> list[Sum]:
        factors = [factor for product, _ in expression for factor, _ in product]
        own = [x.arguments[0] for x in factors if x.operation in _PERIODIC]
        return own + [found for x in factors for inner in x.arguments for found in within(inner)]

    entries = (x for step in form.steps for row in (step.right, *step.matrix) for x in row)
    found = dict.fromkeys(phase for entry in entries for phase in within(entry))
    return [phase for phase in found if state in form.needs(algebra.symbols_in(phase))]
