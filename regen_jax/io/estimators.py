"""Saving and loading estimators as TOML files."""

import os

from ..core.archive import FilePath
from ..core.atomic import atomic_write
from ..core.errors import InputError
from ..estimator import Estimator
from ..presets import PRESETS, preset
from ..scenarios.documents import located, parse, read_text
from ..scenarios.estimator_tables import estimator_from, estimator_text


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
