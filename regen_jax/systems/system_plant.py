"""The `Plant` of a `System`, whose inputs and parameters have names.

Its functions are modules and not closures, so that two plants of one text share a compiled program.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..core.errors import InputError
from ..core.numerics import Scalar
from ..equations.algebra import TIME, Sum, Symbol, symbols_in
from ..signals.base import AbstractSignal, Constant, Stack, as_optional_signal
from .form import Form
from .plant import Plant

Names = tuple[str, ...]


class AbstractFunction(eqx.Module):
    """A function of a system's t, x, u and θ.

    Attributes:
        known: The parameters that are no part of θ.
        paths: The signals that wandering states follow, in place of their entries of x.
    """

    form: Form = eqx.field(static=True)
    inputs: Names = eqx.field(static=True)
    parameters: Names = eqx.field(static=True)
    known: dict[str, Any]
    paths: dict[str, AbstractSignal]

    def values(self, t: Any, x: Any, u: Any, p: Any) -> dict[Symbol, Any]:
        """The value of each symbol. u may be None, or a dictionary of some of the inputs."""
        named = {TIME: t, **self.known, **by_name(self.parameters, p, "theta")}
        named |= u if isinstance(u, Mapping) else by_name(self.inputs, u, "the input")
        states = dict(zip(self.form.states, jnp.ravel(jnp.asarray(x)), strict=False))
        states |= {self.form.symbols[name]: path.at(t) for name, path in self.paths.items()}
        return {Symbol(name): value for name, value in named.items()} | states


class Dynamics(AbstractFunction):
    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> Array:
        slopes = self.form.slopes(self.values(t, x, u, p))
        return jnp.stack(slopes) if slopes else jnp.zeros_like(x)


class Measure(AbstractFunction):
    """Gives the outputs, less those that need an input or a θ that it is not given."""

    outputs: tuple[tuple[str, Sum], ...] = eqx.field(static=True)

    def __call__(self, t: Any, x: Any, u: Any = None, p: Any = None) -> dict[str, Array]:
        values = self.values(t, x, u, p)
        lacking = {*map(Symbol, (*self.inputs, *self.parameters))} - values.keys()
        ready = {
            name: formula
            for name, formula in self.outputs
            if lacking.isdisjoint(self.form.needs(symbols_in(formula)))
        }
        return dict(zip(ready, self.form.evaluated([*ready.values()], values), strict=True))


class SystemPlant(Plant):
    """What `System.plant` gives.

    Attributes:
        driven: The names of the entries of u, which a controller gives or else `input`.
        given: Under a controller, the names of the entries of `input`. Each is a reference, or an
            input that the controller leaves alone.

    With no names, these are measured whole, as u and r.
    """

    driven: Names = eqx.field(static=True, default=())
    given: Names = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        own: Any = self.measure  # its form would fill pages
        states, outputs = tuple(map(str, own.form.states)), tuple(dict(own.outputs))
        return f"Plant({states=}, inputs={own.inputs}, {outputs=}, parameters={own.parameters})"

    def for_parameters(self, names: Names) -> Plant:
        dynamics: Any = self.dynamics
        measure: Any = self.measure
        if names == measure.parameters:
            return self
        entries = self.theta.parts if isinstance(self.theta, Stack) else self.theta
        entries = [x.value if isinstance(x, Constant) else x for x in entries]
        values = measure.known | dict(zip(measure.parameters, entries, strict=True))
        known = {name: x for name, x in values.items() if name not in names}
        if not values.keys() >= set(names):
            # Other names are paired by their places, unless one of them contradicts that.
            pairs = zip(names, measure.parameters, strict=False)
            if len(names) == len(entries) and all(x == y or x not in values for x, y in pairs):
                return self
            raise InputError(
                f"the model's parameters ({', '.join(names)}) must be among the system's "
                f"({', '.join(values) or 'none'}), which are their truth"
            )
        for name in (name for name, x in known.items() if isinstance(x, AbstractSignal)):
            raise InputError(f"{name} varies in time, so it must be estimated, or be an input")
        return dataclasses.replace(
            self,
            dynamics=dataclasses.replace(dynamics, parameters=names, known=known),
            measure=dataclasses.replace(measure, parameters=names, known=known),
            theta=[values[name] for name in names],
        )

    def references(self, value: Array) -> dict[str, Array]:
        return by_name(self.given, value, "input") if self.given else super().references(value)

    def commanded(self, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        if value.keys() != set(self.driven):
            raise InputError(
                f"the controller must give {', '.join(self.driven)}, not "
                f"{', '.join(map(str, value)) or 'nothing'}"
            )
        return jnp.squeeze(jnp.array([value[name] for name in self.driven]))

    def measured_inputs(self, u: Array) -> dict[str, Array]:
        what = "the input" if self.controller is None else "the controller's result"
        return by_name(self.driven, u, what) if self.driven else super().measured_inputs(u)

    def all_inputs(self, t: Scalar, u: Array) -> Array:
        if not (others := self._uncontrolled(t)):
            return u
        named, measure = others | self.measured_inputs(u), self.measure
        return jnp.stack([named[name] for name in measure.inputs])  # pyright: ignore[reportFunctionMemberAccess]

    def outputs(self, t: Scalar, x: Array, u: Array | None, theta: Array) -> Any:
        inputs = self._uncontrolled(t) if u is None else self.all_inputs(t, u)
        return self.measure(t, x, inputs, theta)

    @property
    def states(self) -> Names:
        return tuple(map(str, self.measure.form.states))  # pyright: ignore[reportFunctionMemberAccess]

    def state_at(self, t: Scalar, x: Array) -> Array:
        for name, path in self.measure.paths.items():  # pyright: ignore[reportFunctionMemberAccess]
            x = x.at[self.states.index(name)].set(path.at(t).astype(x.dtype))
        return x

    def truths(self, t: Scalar, x: Array, u: Array, theta: Array) -> dict[str, Scalar]:
        measure: Any = self.measure
        values = measure.values(t, x, self.all_inputs(t, u), theta)
        return {str(symbol): y for symbol, y in values.items()} | measure.form.named(values)

    def _uncontrolled(self, t: Scalar) -> dict[str, Array]:
        """The inputs that `input` gives beside a controller. They move between its samples too."""
        names = [name for name in self.given if name in self.measure.inputs]  # pyright: ignore[reportFunctionMemberAccess]
        values = self.references(self.input.at(t)) if names else {}
        return {name: values[name] for name in names}


def wired(inputs: Names, given: Any, controlled: bool) -> tuple[Any, Names, Names]:
    """A plant's `input`, `driven` and `given`, from a signal or a dictionary of them."""
    if not inputs and (controlled or (given if isinstance(given, Mapping) else given is not None)):
        raise InputError("the system has no input: name those that it has in `inputs`")
    if not isinstance(given, Mapping):
        at_rest = given is None and inputs and not controlled
        zeros = [0.0] * len(inputs) if len(inputs) > 1 else 0.0
        return as_optional_signal(zeros if at_rest else given), inputs, ()
    others = tuple(name for name in inputs if name not in given)
    if controlled and not others:
        raise InputError("input gives every input, so none is left for the controller")
    if not controlled and given.keys() != set(inputs):
        raise InputError(
            f"input must give {', '.join(inputs)}, not {', '.join(map(str, given)) or 'nothing'}"
        )
    names = tuple(given) if controlled else inputs
    signals = [given[name] for name in names]
    signal = as_optional_signal(signals if len(signals) > 1 else next(iter(signals), None))
    return (signal, others, names) if controlled else (signal, inputs, ())


def by_name(names: Names, values: Any, what: str) -> dict[str, Array]:
    """The entries of an array, or nothing for None."""
    if values is None or not names:
        return {}
    values = jnp.asarray(values)
    if values.size != len(names):
        raise InputError(
            f"{what} must have one number for each of {', '.join(names)}, not shape {values.shape}"
        )
    return dict(zip(names, values.ravel() if values.ndim else [values], strict=True))
