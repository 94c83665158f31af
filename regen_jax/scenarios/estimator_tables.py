"""An estimator as the [estimator] table of a TOML file, and back."""

import dataclasses
from typing import Any

import tomli_w

from ..core.errors import InputError
from ..estimator import Estimator, checked_estimator
from ..presets import PRESETS, preset
from .documents import SCENARIO, check_keys, located
from .tables import build, described_fields


def estimator_text(estimator: Estimator) -> str:
    table = described_fields(checked_estimator(estimator))
    return tomli_w.dumps({"version": SCENARIO.version, "estimator": table})


def estimator_from(table: Any) -> Estimator:
    """A preset with overrides, or stage by stage."""
    with located("estimator"):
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
