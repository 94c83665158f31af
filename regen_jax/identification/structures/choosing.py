"""From the options to the columns to read, and then to the structure to fit."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.limits import MAX_PARAMETERS, check_cells, checked_count
from ...records.record import Record
from ...records.sources import RowSelection, names_in, tables_in
from .arx import Arx
from .base import Structure, Tell
from .equation.reading import equation_on_columns, names_in_equation
from .equation.structure import EquationStructure
from .linear import Linear
from .options import Options
from .regression import RegressionStructure
from .system.observing import observer_for
from .system.reading import system_on_columns
from .system.structure import SystemStructure
from .transfer.continuous import form_from
from .transfer.fixed_filter import FilteredTransferFunction
from .transfer.offline import RefinedTransferFunction


class Plan(NamedTuple):
    """The columns to read, and what makes a structure for their record.

    The first `readings` columns are outputs that an experiment may lack.
    """

    columns: Sequence[Any]
    structure: Callable[[Record], Structure]
    readings: int = 0


def plan_for(options: Options, selection: RowSelection, data: Any, tell: Tell) -> Plan:
    """How to fit whole logs: a written model by its output error, unless that is ruled out."""
    if options.written is None:
        return plan_on_line(options, selection, ())
    wanted = names_in_equation(options)
    names = [*dict.fromkeys(name for one in tables_in(data) for name in names_in(one, wanted))]
    if not options.is_on_line and (system := system_on_columns(options, names, selection, tell)):
        structure = SystemStructure(system, options, selection, names)
        return Plan(structure.columns, structure.for_record, structure.readings)
    return plan_on_line(options, selection, names)


def plan_on_line(options: Options, selection: RowSelection, available: Collection[str]) -> Plan:
    """How to estimate a row at a time, from a log with these columns."""
    if options.written is None:
        return Plan([options.output, *options.inputs], partial(make_structure, options))
    if observer := observer_for(options, available, selection):
        return Plan(observer.columns, observer.for_record, observer.readings)
    signals = equation_on_columns(options, available, selection.time).signals
    causes = f"{argument('bandwidth')}, {argument('estimator')} or {argument('state')}"
    options.refuse("weights", f"{{}} is not for a fit on line, as with {causes}")
    options.refuse("guess", f"on line, {{}} is only for {argument('estimator', 'observer')}")
    return Plan(signals, partial(make_structure, options))


def make_structure(options: Options, record: Record) -> RegressionStructure:
    """The regression that the options name, for a record with the columns of its plan."""
    if options.written is not None:
        return EquationStructure.of(options, record)
    kind, _, listed = re.sub(r"\s", "", str(options.model)).lower().partition(":")
    numeric = re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", listed)
    orders = [int(number) for number in listed.split(",")] if numeric else []
    inputs = record.input_names
    if kind == "linear" and not listed:
        structure = Linear.of(options, record)
    elif kind == "arx" and (len(orders) == 3 or (len(orders) == 1 and not inputs)):
        structure = Arx.of(options, record, *orders)
    elif kind == "tf" and len(orders) in (1, 2):
        form = form_from(options, record, *orders)
        if options.bandwidth is None:
            structure = RefinedTransferFunction(form, options.hold)
        else:
            structure = FilteredTransferFunction.of(form, options.hold, options.bandwidth, record)
    else:
        raise InputError(
            f"the model must be linear, arx:NA,NB,NK or tf:POLES[,ZEROS], not {options.model!r}; "
            "for example arx:2,2,1 or tf:2"
        )

    if options.from_rest and not inputs:
        raise InputError(
            f"a plant at rest with no input stays at rest: give {argument('inputs')}, or a decay"
        )
    unknowns = len(structure.parameters(inputs))
    if not unknowns and (kind != "tf" or options.start != "free"):  # else a state is estimated
        raise InputError(f"{argument('fix')} leaves no parameter to estimate")
    checked_count("the number of parameters", unknowns, MAX_PARAMETERS, least=min(unknowns, 1))
    equations = len(structure.equation.form.known) if structure.equation else 1
    check_cells(len(record), 2 + len(record.input_names), unknowns * equations)
    return structure


def compared_structure(model: str, options: Options, record: Record) -> RegressionStructure:
    """A structure to set beside the main one, with those of the options that its kind takes."""
    options = replace(options, model=model)
    if not str(model).strip().lower().startswith("tf"):
        options = replace(options, bandwidth=None, hold=None, delay=None, own_poles=False)
    try:
        return make_structure(options, record)
    except InputError as error:
        raise InputError(f"{argument('compare', model)}: {error}") from None
