"""The formulas of a [plant] table: its measurements, its controller and its cost."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from ..core.errors import InputError
from ..core.regression import Estimate
from ..equations import algebra
from ..equations.algebra import TIME, Sum, Symbol
from ..equations.expansion import Scope, expanded
from ..equations.syntax import Text
from ..signals.base import as_signal
from ..systems.form import Form
from ..systems.plant import entries
from ..systems.reading import hint
from ..systems.system_plant import Measure


def formula(written: str, allowed: Iterable[Symbol]) -> Sum:
    """Read a formula that may use these symbols and t."""
    text, allowed = Text(written), [*allowed, Symbol(TIME)]
    expression = expanded(text, text.formula(), Scope(simulated=True))
    for symbol in sorted(algebra.symbols_in(expression).difference(allowed)):
        cause = f"{symbol} is not known here{hint(str(symbol), map(str, allowed))}"
        raise text.error(cause, text.place_of(symbol.name))
    return expression


def controller(
    form: Form,
    laws: Sequence[Sum],
    parameters: Sequence[str],
    constants: Mapping[str, Any],
    observed: Mapping[str, Symbol],
) -> Callable[..., Any]:
    """A plant's controller, from a formula for each input.

    A parameter means its estimate, and so does each name that is `observed`.
    """
    used = {symbol.name for law in laws for symbol in algebra.symbols_in(law)}

    def control(t: Any, measured: dict[str, Any], estimate: Estimate) -> Any:
        named = {TIME: t, **constants, **dict(zip(parameters, estimate.theta, strict=False))}
        values = {Symbol(name): value for name, value in named.items()}
        named = form.named(values, (x for x in form.fixed if x in used)) | entries(measured)
        values |= {Symbol(name): value for name, value in named.items()}
        check_observed(observed, estimate.observed)
        values |= {symbol: estimate.observed[name] for name, symbol in observed.items()}
        return jnp.squeeze(jnp.array([*map(algebra.evaluator(values), laws)]))

    return control


def check_observed(names: Iterable[str], observed: Collection[str]) -> None:
    for name in (name for name in names if name not in observed):
        raise InputError(f"{name} is not measured, so the controller needs an observer of it")


def cost(measure: Measure, expression: Sum, theta: Any) -> Callable[..., Any]:
    """A plant's running cost, from a formula in the true values."""

    def running(t: Any, x: Any, u: Any) -> Any:
        values = measure.values(t, x, u, as_signal(theta).at(t))
        return measure.form.evaluated([expression], values)[0]

    return running
