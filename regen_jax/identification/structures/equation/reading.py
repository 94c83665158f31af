"""From the caller's equation and options, and the names of a log's columns, to an `Equation`."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import jax

from ....core.arguments import argument
from ....core.errors import InputError
from ....equations.algebra import TIME
from ....equations.statements import as_texts, free_names, read
from ....equations.syntax import NotSimulable
from ....models import Equation
from ....models.form import check_measured
from ....systems.system import System
from ..options import Options

_SETTINGS = ("bandwidth", "hold", "from_rest")


def names_in_equation(options: Options) -> list[str]:
    """The names of the equation's signals and parameters."""
    return free_names(_texts(options))


def equation_on_columns(options: Options, columns: Collection[str], time: Any = None) -> Equation:
    """The equation, with each fixed value in place of its name. `time` is the column of the times.

    Unless the parameters are named, they are the names that are not columns. The options override
    the settings of an `Equation`.
    """
    equation = options.written
    check_reserved(options, columns, time)
    with jax.enable_x64(True):
        if not isinstance(equation, Equation):
            equation = _from_text(options, columns, time)
        elif options.fixes:
            settings = {name: getattr(equation, name) for name in _SETTINGS}
            equation = Equation(*_with_fixed_values(options, equation.parameters), **settings)
        check_measured(equation.text, equation.signals, columns)
        given = {name: value for name in _SETTINGS if (value := getattr(options, name))}
        return replace(equation, **given)


def _texts(options: Options) -> tuple[str, ...]:
    return as_texts(getattr(options.written, "text", options.written))


def check_reserved(options: Options, columns: Collection[str], time: Any) -> None:
    """Refuse a column that the equation would read as π or as the time."""
    # A column t is most likely the time, unless another one is.
    has_other_time = isinstance(time, str) and time != TIME and time in columns
    reserved = ["pi", TIME] if has_other_time else ["pi"]
    for text, name in itertools.product(read(_texts(options)).all, reserved):
        if name in columns and (place := text.place_of(name)):
            raise text.error("{} has a meaning of its own, and is a column too: rename that", place)


def _from_text(options: Options, columns: Collection[str], time: Any) -> Equation:
    """Lines that relate columns stand as they are. Any other system must be rewritten in them."""
    system, statements = options.written, read(_texts(options))
    only_lines = len(statements.equations) == len(statements.all)
    if not isinstance(system, System):
        try:
            ignored = [name for name in (time, TIME) if isinstance(name, str)]
            system = System.for_columns(system, columns, options.parameters, ignored)
        except InputError as error:
            # A regression can do with less than a simulation.
            if not (isinstance(error, NotSimulable) or (only_lines and options.system is None)):
                raise
            return _from_lines(options, columns)
        if only_lines and set(statements.names()) <= {*columns, *system.parameters}:
            return _from_lines(options, columns)
    _left_free(options, system.parameters)
    return Equation(system.given(**dict(options.fixes)))


def _from_lines(options: Options, columns: Collection[str]) -> Equation:
    if options.parameters is not None:
        return Equation(*_with_fixed_values(options, options.parameters))
    parameters = [name for name in names_in_equation(options) if name not in columns]
    if not parameters:
        raise InputError("every name in the equation is a column, so there is no parameter")
    texts, parameters = _with_fixed_values(options, parameters)
    try:
        return Equation(texts, parameters)
    except InputError as error:
        listed = ", ".join(map(repr, list(columns)[:20])) or "none of them"
        raise InputError(
            f"{error}\n{', '.join(parameters)} were taken for parameters, as the columns "
            f"are {listed}"
        ) from None


def _with_fixed_values(options: Options, parameters: Sequence[str]) -> tuple[Any, Sequence[str]]:
    """The texts with each fixed value in place of its name, and the parameters that are left."""
    lines = [text.with_values(dict(options.fixes)) for text in read(_texts(options)).all]
    return lines, _left_free(options, parameters)


def _left_free(options: Options, parameters: Sequence[str]) -> list[str]:
    """The parameters that are not fixed. There must be some, and nothing else may be fixed."""
    fixed = dict(options.fixes)
    if unknown := [name for name in fixed if name not in parameters]:
        raise InputError(
            f"{argument('fix')} names {unknown[0]!r}, but the equation's parameters are "
            + ", ".join(parameters)
        )
    if not (left := [name for name in parameters if name not in fixed]) and fixed:
        raise InputError(f"{argument('fix')} leaves no parameter to estimate")
    return left
