"""The equations, parameters and inputs of a system's regression, if it allows one."""

from ..core.errors import InputError
from ..core.numerics import is_traced
from ..equations.expansion import ONLY_OBSERVED
from ..equations.statements import free_names, read
from ..systems.regression import regression_lines
from ..systems.system import System
from .form import form_of

Names = tuple[str, ...]


def regression_of(system: System, parameters: Names | None) -> tuple[Names, Names, Names | None]:
    """The text, the parameters and the inputs of an `Equation`. None is its default."""
    if is_traced(system.known):
        raise InputError("an Equation needs the system's known values as numbers, not traced")
    for text in (text for text in read([system.text], numbered=True).all if text.wandering):
        raise text.error(ONLY_OBSERVED)
    names = [*(x.name for x in system.form.highest), *dict(system.form.definitions)]
    hidden = set(free_names([system.text])).intersection(names).difference(system.columns)
    lines = tuple(regression_lines(system.text, hidden, system.columns, system.known))
    try:
        if not system.outputs:
            raise InputError(
                "nothing is measured: give it an output, or name a state in `measured`"
            )
        statements = read(lines)
        used = statements.names()
        if not (own := tuple(name for name in system.parameters if name in used)):
            raise InputError("its equations have no unknown parameter")
        for line in statements.equations:
            behind = statements.behind(line.names())
            for name in (x for x in used if x in hidden & behind and behind.intersection(own)):
                cause = "{} has no sensor, and no line gives it from what is measured"
                raise statements.error(name, cause)
        form = form_of(lines, own)
    except InputError as error:
        raise InputError(
            f"the system allows no regression, as {error}\n"
            "To fit it to a log, use identify(system=...) with no bandwidth. To follow it on line, "
            'use the preset "observer"'
        ) from None
    if parameters is not None and sorted(parameters) != sorted(own):
        raise InputError(f"parameters must list {', '.join(own)}, in any order")
    inputs = tuple(name for name in form.signals if name in system.inputs)
    is_default = set(inputs) == set(form.signals) - set(form.outputs)
    return lines, parameters or own, None if is_default else inputs
