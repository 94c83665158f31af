"""Values that the user knows, as constraints on a model's parameters.

A known gain is linear in the coefficients, so it ties one of them to the others.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..core.arguments import argument
from ..core.errors import InputError
from .parameters import Parameter, Parameters, Role

Fixes = tuple[tuple[str, float], ...]
"""Names of parameters or of gains, each with its value."""


def checked_fixes(given: object) -> Fixes:
    """The user's `fix` argument as pairs, once it is known to map names to finite numbers."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise InputError(f"{argument('fix')} must map names to values, as in {{'gain': 1.0}}")
    for name, value in given.items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"{argument('fix')} needs a finite number for {name}, not {value!r}")
    return tuple((str(name), float(value)) for name, value in given.items())


def describe(fixes: Fixes) -> str:
    return "".join(f", {name} = {value:.15g}" for name, value in sorted(fixes))


def with_fixes(
    entries: Sequence[Parameter], fixes: Fixes, inputs: Sequence[str], discrete: bool = False
) -> Parameters:
    """The parameters, with each named one fixed. `discrete` is for a difference equation's."""
    fixed, gains = list(entries), {}
    places = {entry.name: index for index, entry in enumerate(entries) if not entry.nuisance}
    for name, value in fixes:
        if name in places:
            fixed[places[name]] = replace(entries[places[name]], fixed=value)
        elif (input_ := _gain_named(name, inputs, list(places))) in gains:
            raise InputError(f"the gain from {inputs[input_]} is fixed twice")
        else:
            gains[input_] = value
    for input_, gain in gains.items():
        index, entry = _tied_by_gain(fixed, input_, gain, discrete)
        fixed[index] = entry
    return Parameters(tuple(fixed))


def _gain_named(name: str, inputs: Sequence[str], parameters: Sequence[str]) -> int:
    """The input whose gain has this name. Any other name is refused."""
    for index, input_ in enumerate(inputs):
        if name in (input_, f"gain[{input_}]", f"gain from {input_}"):
            return index
    if name == "gain" and len(inputs) == 1:
        return 0
    gains = ["gain"] if len(inputs) == 1 else [f"gain[{input_}]" for input_ in inputs]
    raise InputError(
        f"{argument('fix')} names {name!r}, but this model has {', '.join([*parameters, *gains])}"
    )


def _tied_by_gain(
    entries: Sequence[Parameter], input_: int, gain: float, discrete: bool
) -> tuple[int, Parameter]:
    """The place and the entry of the b that makes B = gain × A hold at s = 0, or at z = 1."""
    steady = [entry for entry in entries if discrete or entry.power == 0]
    above = [e for e in steady if e.role is Role.NUMERATOR and e.channel == input_]
    below = [e for e in steady if e.role is Role.DENOMINATOR]
    below = [e for e in below if e.channel == input_] or below
    free = [entry for entry in above if entry.fixed is None]
    if not free:
        raise InputError(f"{above[-1].name} and its gain cannot both be fixed: fix an a instead")
    if not discrete and below and below[0].fixed == 0:
        raise InputError(f"with {below[0].name} = 0 the plant integrates, and has no gain to fix")
    tied = [(entry.name, -1.0) for entry in above if entry is not free[-1]]
    tied += [(entry.name, -gain if discrete else gain) for entry in below]
    constant = gain if discrete or not below else 0.0
    entry = replace(free[-1], fixed=constant, tied=tuple(tied), gain=gain)
    return entries.index(free[-1]), entry
