"""Estimators as TOML."""

import dataclasses
import os
from typing import Any

import tomli_w

from ..archive import FilePath
from ..atomic import atomic_write
from ..errors import InputError
from ..estimator import Estimator, checked_estimator
from ..presets import PRESETS, preset
from .documents import SCENARIO, check_keys, located, parse, read_text
from .tables import build, described_fields


def save_estimator(path: FilePath, estimator: Estimator) -> None:
    """Write an estimator, with every digit of its knobs, for `load_estimator` and --estimator."""
    text = estimator_text(estimator)
    with atomic_write(path) as file:
        file.write(text.encode())


def load_estimator(path: FilePath) -> Estimator:
    """The [estimator] table of a TOML file."""
    document = parse(read_text(path), str(path))
    with located(str(path)):
        if "estimator" not in document:
            raise InputError("there is no [estimator] table")
        return estimator_from(document["estimator"])


def resolve_estimator(text: str) -> Estimator:
    """From a preset's name, or the path of a TOML file."""
    if text in PRESETS:
        return preset(text)
    if not os.path.exists(text):
        raise InputError(f"{text!r} is neither a file nor one of the presets: {', '.join(PRESETS)}")
    return load_estimator(text)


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
