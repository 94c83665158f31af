"""An estimator as the [estimator] table of a TOML file, and back."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import tomli_w

from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.knobs import as_floats
from ..estimator import Estimator, checked_chain
from ..observers.observer import Observer
from ..presets import OF_A_SYSTEM, PRESETS, preset
from . import system_tables
from .documents import SCENARIO, check_keys, located
from .tables import arguments_of, build, described, described_fields


def estimator_table(estimator: AbstractEstimator) -> dict[str, Any]:
    if type(estimator) is Observer:
        return {"preset": "observer", **described(arguments_of(estimator, estimator.model))}
    return described_fields(checked_chain(estimator))


def estimator_text(estimator: AbstractEstimator, design: dict[str, Any] | None = None) -> str:
    tables = {"estimator": estimator_table(estimator)}
    if design is not None:
        tables["design"] = {name: np.asarray(value).tolist() for name, value in design.items()}
    return tomli_w.dumps({"version": SCENARIO.version, **tables})


def design_from(document: dict[str, Any]) -> dict[str, Any] | None:
    """A file's [design] table as float arrays by name, or None if it has none."""
    if (table := document.get("design")) is None:
        return None
    if not isinstance(table, dict) or any(isinstance(value, dict) for value in table.values()):
        raise InputError("design must be a table of numbers and lists of numbers")
    arrays = {name: as_floats(value) for name, value in table.items()}
    for name, value in arrays.items():
        if not (eqx.is_inexact_array(value) and np.isfinite(value).all()):
            raise InputError(f"design.{name} must be a finite number, or a list of them")
    return arrays


def takes_a_system(table: Any) -> bool:
    """Whether the model of an [estimator] table is made of a `System`."""
    if not isinstance(table, dict):
        return False
    kind = table["model"].get("kind") if isinstance(table.get("model"), dict) else None
    return table.get("preset") in OF_A_SYSTEM or kind in (system_tables.KIND, "gpebo")


def estimator_from(table: Any, **model_defaults: Any) -> Any:
    """Build the estimator of an [estimator] table, which names a preset or gives each stage."""
    if isinstance(table, dict) and isinstance(table.get("model"), dict):
        kind = system_tables.KIND if takes_a_system(table) else "equation"
        table = table | {"model": {"kind": kind, **model_defaults, **table["model"]}}
    with located("estimator"):
        if takes_a_system(table) and "model" not in table:
            raise InputError(
                f"{table['preset']} needs a system: a [plant] table, or a model with a text"
            )
        if not (isinstance(table, dict) and "preset" in table):
            slots = (field.name for field in dataclasses.fields(Estimator))
            check_keys(table, ("preset", *slots))
            if "law" not in table:
                raise InputError(f"give a law, or a preset: {', '.join(PRESETS)}")
    arguments = {key: build(value, f"estimator.{key}") for key, value in table.items()}
    with located("estimator"):
        if "preset" in arguments:
            return preset(arguments.pop("preset"), **arguments)
        return Estimator(**arguments)
