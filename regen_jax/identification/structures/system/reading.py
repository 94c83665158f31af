"""From the caller's text and options, and the names of a log's columns, to a system's request."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ....core.arguments import argument
from ....core.errors import InputError
from ....equations.algebra import TIME
from ....equations.statements import start_name
from ....equations.syntax import NotSimulable
from ....fitting.arrays import Column
from ....records.sources import RowSelection
from ....systems.reading import hint
from ....systems.system import System
from ..base import Tell
from ..equation.reading import check_reserved, equation_on_columns
from ..options import OF_A_SEARCH, Options


def system_of(options: Options, columns: Collection[str], rows: RowSelection) -> System:
    """The system that the options give. With text, the columns decide what each name is."""
    check_reserved(options, columns, rows.time)
    if isinstance(system := options.written, System):
        options.refuse("parameters", "a System has its own parameters, so it takes no {}")
        if not system.outputs:
            raise InputError("nothing in this System is measured: give it an output, or `measured`")
        return system
    ignored = [name for name in (rows.time, rows.trial, TIME) if isinstance(name, str)]
    return System.for_columns(system, columns, options.parameters, ignored)


def system_on_columns(
    options: Options, columns: Collection[str], rows: RowSelection, tell: Tell
) -> System | None:
    """The system that the options give, or None for equations that only a regression can fit."""
    try:
        system = system_of(options, columns, rows)
    except NotSimulable as error:
        try:
            equation_on_columns(options, columns, rows.time)
        except InputError:
            raise error from None
        cause = str(error).splitlines()[0]
        braced = cause.replace("{", "{{").replace("}", "}}")
        options.refuse(OF_A_SEARCH, f"{{}} needs a system that can be simulated, but on {braced}")
        tell(f"these equations cannot be simulated, as on {cause}")
        return None
    for state in system.form.wandering:
        raise InputError(
            f"{state} wanders, as its slope is ?, so no simulation can be fitted. Follow it with "
            f"{argument('estimator', 'observer')}, or give it the slope 0"
        )
    is_text = not isinstance(options.written, System)
    if is_text and not system.parameters and all(x.name in columns for x in system.form.states):
        raise InputError("every name in the equation is a column, so there is no parameter")
    return system


def with_known(system: System, options: Options) -> System:
    """The system with the fixed values given and, from rest, with 0 for each unknown start."""
    system = given(system, dict(options.fixes), "fix")
    if options.from_rest:
        system = given(system, dict.fromkeys(unknown_starts(system), 0), "from_rest")
    return system


def unknown_starts(system: System) -> list[str]:
    """The names, such as x(0), of the starts that are neither in the text nor given."""
    in_text = {str(state) for state, _ in system.form.starts}
    starts = (start_name(state) for state in system.states if state not in in_text)
    return [name for name in starts if name not in system.known]


def given(system: System, values: Any, option: str) -> System:
    """`system.given`, with a mistake in the values laid to this option."""
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(f"{argument(option)} must map names to values, not {values!r}")
    try:
        if known := [name for name in values if name in system.known]:
            raise InputError(f"{known[0]} is known already")
        return system.given(**values)
    except InputError as error:
        raise InputError(f"{argument(option)}: {error}") from None


def checked_guess(system: System, guess: Any) -> dict[str, float]:
    """The guesses by name. Each is of an unknown, and within its range."""
    known = system.known if guess is None else given(system, guess, "guess").known
    return {name: value for name, value in known.items() if name not in system.known}


def checked_weights(system: System, weights: Any) -> Column | None:
    """What multiplies each output's errors, or None if that is to be found from its noise."""
    if weights is None:
        return None
    weights = {} if isinstance(weights, str) and weights == "equal" else weights
    if not isinstance(weights, Mapping):
        raise InputError(
            f"{argument('weights')} must be equal, or a number for each output; not {weights!r}"
        )
    for name, weight in weights.items():
        if name not in system.outputs:
            more = hint(str(name), system.outputs)
            raise InputError(f"{argument('weights')}: {name!r} is no measured output{more}")
        if not (isinstance(weight, numbers.Real) and 0 <= float(weight) < math.inf):
            raise InputError(
                f"{argument('weights')} needs a finite number from 0 up for {name}, not {weight!r}"
            )
    chosen = np.array([weights.get(name, 1.0) for name in system.outputs], float)
    if not chosen.any():
        raise InputError(f"{argument('weights')} leaves no output to fit")
    return chosen
