"""The values of `--delay` and `--fix`, as `identify` takes them."""

from collections.abc import Sequence
from typing import Any

from ...core.errors import InputError


def read_delays(texts: Sequence[str]) -> Any:
    """One dead time for all the inputs, a list, a mapping by name, or None if there is none."""
    named = ["=" in text for text in texts]
    if any(named) and not all(named):
        raise InputError("give every --delay as COL=SECONDS, or none of them")
    if any(named):
        return {name: _delay(value) for name, value in _pairs("--delay", texts).items()}
    delays = [_delay(text) for text in texts]
    return delays[0] if len(delays) == 1 else delays or None


def read_fixes(texts: Sequence[str]) -> dict[str, float] | None:
    pairs = _pairs("--fix", texts).items()
    return {
        name: _number(value, f"--fix needs a number for {name}") for name, value in pairs
    } or None


def _pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    """The texts of the form NAME=VALUE as a mapping."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
        if name in pairs:
            raise InputError(f"{flag} gives {name} twice")
        pairs[name] = value
    return pairs


def _delay(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else _number(text, "--delay must be seconds or auto")


def _number(text: str, complaint: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{complaint}, not {text!r}") from None
