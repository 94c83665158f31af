"""Saving and loading estimators as TOML files."""

import os
from pathlib import Path
from typing import Any

import jax

from ..core import seals
from ..core.atomic import FilePath, atomic_write
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..presets import OF_A_SYSTEM, PRESETS, preset
from ..scenarios.documents import located, parse, read_text
from ..scenarios.estimator_tables import design_from, estimator_from, estimator_text, takes_a_system


def save_estimator(path: FilePath, estimator: AbstractEstimator) -> None:
    """Write an estimator as TOML, with every digit of its knobs.

    `load_estimator` and the commands read the file. It holds no code, so an estimator with a class
    or a function of your own is refused.

    Args:
        path: The file to write. It may replace a saved estimator that nobody has edited, and no
            other file.
        estimator: One made of the library's own stages, or an observer, whose system is saved too.

    Examples:
        >>> rj.save_estimator("rls.toml", rj.preset("rls", forgetting=0.9))
        >>> rj.load_estimator("rls.toml").law
        LeastSquares(forgetting=0.9)
    """
    save_tuned(path, estimator, None)


def load_estimator(path: FilePath) -> Any:
    """Read an estimator from a TOML file.

    Args:
        path: What `save_estimator` or `regen-jax tune` wrote, or a scenario with an `[estimator]`
            table.

    Returns:
        The `Estimator` or `Observer`.
    """
    document = parse(read_text(path), str(path))
    table = document.get("estimator")
    model = table.get("model") if isinstance(table, dict) else None
    lacks_text = isinstance(model, dict) and "text" not in model
    if "plant" in document and (lacks_text or takes_a_system(table)):
        from ..scenarios.scenario import load_scenario  # which loads the ODE solvers

        return load_scenario(path).estimator  # whose model is the plant's equation
    with located(str(path)):
        if "estimator" not in document:
            raise InputError("there is no [estimator] table")
        return estimator_from(document["estimator"])


def save_tuned(path: FilePath, estimator: AbstractEstimator, design: dict[str, Any] | None) -> None:
    """Write an estimator as TOML, with the `design` of its plant if that was tuned too."""
    text = f"{estimator_text(estimator, design)}\n# {seals.BLANK}\n"
    with atomic_write(path, is_saved_estimator) as file:
        file.write(seals.sealed(text.encode()))


def is_saved_estimator(path: Path) -> bool:
    """Whether the file is as `save_tuned` left it."""
    return seals.is_unedited(path, lambda content: _has_our_layout(path, content))


def _has_our_layout(path: Path, content: bytes) -> bool:
    try:
        document = parse(read_text(path), str(path))
        with jax.enable_x64(True):  # or its numbers would be rounded
            parts = estimator_from(document.get("estimator")), design_from(document)
            return content == estimator_text(*parts).encode()
    except InputError:
        return False


def resolve_design(text: str) -> dict[str, Any] | None:
    """Read the design that was saved beside an estimator, if `text` is a file that has one."""
    if text in PRESETS or text in OF_A_SYSTEM:
        return None
    document = parse(read_text(text), text)
    with located(text):
        return design_from(document)


def observer_table(text: str) -> dict[str, Any] | None:
    """The [estimator] table that `text` names, if a scenario's plant may complete its system."""
    if text in OF_A_SYSTEM:
        return {"preset": text}
    document = parse(read_text(text), text) if text not in PRESETS and os.path.exists(text) else {}
    table = document.get("estimator")
    return table if takes_a_system(table) and "plant" not in document else None


def resolve_estimator(text: str) -> Any:
    """Make the estimator that `text` names: a preset, or the path of a TOML file."""
    if text in OF_A_SYSTEM:
        raise InputError(
            f"{text} needs a system: give a scenario with a [plant], or a saved estimator"
        )
    if text in PRESETS:
        return preset(text)
    if not os.path.exists(text):
        names = ", ".join(dict.fromkeys([*PRESETS, *OF_A_SYSTEM]))
        raise InputError(f"{text!r} is neither a file nor one of the presets: {names}")
    return load_estimator(text)
