"""A `System` as the TOML table of an observer's model, and back."""

from typing import Any

from ..core.errors import InputError
from ..equations.statements import as_texts
from ..systems.system import System
from .documents import check_keys

KIND = "system"
_KEYS = ("kind", "text", "ranges", "inputs", "measured", "parameters", "columns", "known")


def system_from(table: dict[str, Any]) -> System:
    """Build a system. `ranges` are more lines of its text, and `known` goes to `given`."""
    check_keys(table, _KEYS, required=("text",))
    if not isinstance(known := table.get("known", {}), dict):
        raise InputError("known must be a table, with a number for each name")
    text, parameters = (
        as_texts(table["text"]) + as_texts(table.get("ranges", ())),
        table.get("parameters"),
    )
    if "columns" not in table:
        system = System(text, table.get("inputs", ()), table.get("measured", ()), parameters)
    elif table.keys() & {"inputs", "measured"}:
        raise InputError("columns decide which names are inputs and measured: give those, or these")
    else:
        system = System.for_columns(text, as_texts(table["columns"]), parameters)
    return system.given(**known)


def system_table(system: System) -> dict[str, Any]:
    request = system.request
    names = {"inputs": request.inputs, "measured": request.measured}
    names = names if request.columns is None else {"columns": system.columns}
    if request.parameters is not None:
        names |= {"parameters": request.parameters}
    known = {name: float(value) for name, value in system.known.items()}
    return {"kind": KIND, "text": request.text.split("\n"), **names, "known": known}
