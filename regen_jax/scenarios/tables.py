"""TOML values as signals and stages, and back."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..core.errors import InputError
from ..core.knobs import Part
from ..observers.model import AbstractSystemModel
from ..systems.system import System
from . import system_tables
from .documents import check_keys, located
from .registry import SCHEDULED_KEYS, SCHEDULES, SIGNALS, STAGES

# Given a table and its path, what it stands for, or None if it is an ordinary one.
Special = Callable[[dict[str, Any], str], Any]
# The settings of an observer that have a number for each name.
_BY_NAME = ("noise", "process_noise", "initial")


def build(value: Any, path: str, special: Special | None = None, more: tuple[str, ...] = ()) -> Any:
    """Build the signal or stage that a TOML value stands for. `more` lists `special`'s kinds."""
    if isinstance(value, list):
        return [build(item, f"{path}[{i}]", special, more) for i, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if special is not None and (made := special(value, path)) is not None:
        return made
    # In a plant, the last part of a path may be a name of the user's own, such as "model".
    slot = "" if path.startswith("plant.") else path.rpartition(".")[2]
    kinds = STAGES.get(slot) or (SIGNALS | SCHEDULES if slot in SCHEDULED_KEYS else SIGNALS)
    kind = value.get("kind")
    if path.startswith("estimator.") and slot in _BY_NAME and not isinstance(kind, str):
        return value
    with located(path):
        if slot in ("model", "system") and kind == system_tables.KIND:
            return system_tables.system_from(value)
        if not isinstance(kind, str) or kind not in kinds:
            found = "it is missing" if kind is None else f"not {kind!r}"
            raise InputError(f"kind must be one of {', '.join([*kinds, *more])}; {found}")
        _check_arguments(kinds[kind], value)
    arguments = {
        key: build(inner, f"{path}.{key}", special, more)
        for key, inner in value.items()
        if key != "kind"
    }
    with located(path):
        return kinds[kind](**arguments)


def _check_arguments(kind: type, table: dict[str, Any]) -> None:
    parameters = inspect.signature(kind.__init__).parameters
    defaults = {name: p.default for name, p in parameters.items() if name != "self"}
    required = tuple(name for name in defaults if defaults[name] is inspect.Parameter.empty)
    check_keys(table, ("kind", *defaults), required)
    for name, value in table.items():
        if isinstance(defaults.get(name), bool) and not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")


def describe(value: Any, key: str) -> Any:
    """The TOML value for a signal or stage. Every field is written, so no default matters."""
    if isinstance(value, tuple):
        return [describe(item, key) for item in value]
    if isinstance(value, dict):
        return {name: describe(entry, key) for name, entry in value.items()}
    if isinstance(value, System):
        return system_tables.system_table(value)
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if not isinstance(value, Part | AbstractSystemModel):
        return value
    kinds = STAGES.get(key) or SIGNALS | SCHEDULES
    names = [name for name, kind in kinds.items() if type(value) is kind]
    if not names:
        raise InputError(
            f"{key} is a {type(value).__name__}, which a file cannot hold: it holds only the "
            "library's own stages and signals, and no random noise. To keep the values of your own "
            "classes, use equinox.tree_serialise_leaves"
        )
    if isinstance(value, AbstractSystemModel):
        return {"kind": names[0], **described(arguments_of(value, value))}
    return {"kind": names[0], **described_fields(value)}


def described_fields(part: Any) -> dict[str, Any]:
    return described({f.name: getattr(part, f.name) for f in dataclasses.fields(part) if f.init})


def described(values: dict[str, Any]) -> dict[str, Any]:
    return {name: describe(value, name) for name, value in values.items() if value is not None}


def arguments_of(part: Any, model: AbstractSystemModel) -> dict[str, Any]:
    """The arguments that made an observer, of which the first is the system."""
    first, *others = list(inspect.signature(type(part).__init__).parameters)[1:]
    values = {name: getattr(part if hasattr(part, name) else model, name) for name in others}
    return {first: model.system, **values}
