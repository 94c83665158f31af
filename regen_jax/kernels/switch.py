"""Turning off the *rewrites*, the translations to C, to tell whether they cause a fault."""

import os

import jax
import numpy as np

from ..core.errors import InputError

_VARIABLE = "REGEN_JAX_REWRITES"
_ON, _OFF = ("", "1", "true", "yes", "on"), ("0", "false", "no", "off")

# None until it is first needed, so that a mistake in the environment does not fail the import.
_on: bool | None = None


def use_rewrites(on: bool) -> None:
    """Turn the rewrites on or off, whatever REGEN_JAX_REWRITES says.

    A change makes JAX forget the programs that it has compiled.
    """
    global _on
    if not isinstance(on, bool | np.bool_):
        raise InputError(f"rewrites must be True or False, not {on!r}")
    if _on is not None and _on != on:
        jax.clear_caches()
    _on = bool(on)


def rewrites_are_on() -> bool:
    global _on
    if _on is None:
        given = os.environ.get(_VARIABLE, "")
        if (word := given.strip().lower()) not in _ON + _OFF:
            raise InputError(f"{_VARIABLE} must be 0 (off) or 1 (on), not {given!r}")
        _on = word in _ON
    return _on
