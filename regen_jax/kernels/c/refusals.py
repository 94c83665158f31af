"""Saying which operation has no translation, and where the user wrote it."""

import linecache
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...core.errors import InputError

_LIBRARIES = frozenset(("jax", "jaxlib", "jaxtyping", "equinox", "lineax", "optimistix"))
_OURS = Path(__file__).parents[2]
NO_RANDOM_NUMBERS = "C has none of JAX's random numbers"
_REMEDIES = {
    "while": "its number of turns has no bound. Count them in an integer and add `& (count < 100)` "
    "to its test, or use jax.lax.scan",
    "callback": "it calls back into Python. Leave it out of the stage that you export",
    "debug": "it calls back into Python. Leave it out of the stage that you export",
    "random": NO_RANDOM_NUMBERS,
}


def refusal(calls: Sequence[Any], cause: str | None = None) -> InputError:
    """The error for the last of `calls`. The others are the equations that it is inside."""
    name = calls[-1].primitive.name
    remedies = (remedy for word, remedy in _REMEDIES.items() if word in name)
    cause = cause or next(remedies, "write it with simpler functions of jax.numpy")
    return InputError(f"cannot translate the operation `{name}` to C{_place(calls)}: {cause}")


def _place(calls: Sequence[Any]) -> str:
    """The user's line of code that made the operation, or failing that one of ours."""
    tracebacks = [call.source_info.traceback for call in reversed(calls)]
    frames = [frame for each in tracebacks if each for frame in each.frames]
    frames = [frame for frame in frames if not _is_a_library(Path(frame.file_name))]
    users = [frame for frame in frames if _OURS not in Path(frame.file_name).parents]
    if not frames:
        return ""
    frame = (users or frames)[0]
    code = linecache.getline(frame.file_name, frame.line_num).strip()
    return f", at {frame.file_name}:{frame.line_num}" + (f" ({code})" if code else "")


def _is_a_library(path: Path) -> bool:
    for installed in ("site-packages", "dist-packages"):
        if installed in path.parts:
            return path.parts[path.parts.index(installed) + 1] in _LIBRARIES
    return Path(sysconfig.get_path("stdlib")) in path.parents
