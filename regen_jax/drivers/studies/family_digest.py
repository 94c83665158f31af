"""The digests that name a study or a tuning, for the compilation cache and for checkpoints."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ..digest import Digest
from ..simulation.integration.settings import Settings
from ..simulation.run_digest import system_digest
from .family import Family, KeyData, draw

# The digests of the families that gave the same trace twice, and need not be checked again.
_REPEATABLE: set[str] = set()


def family_digest(
    estimator: AbstractEstimator,
    family: Family,
    key: KeyData,
    settings: Settings,
    slopes: bool = False,
) -> Digest:
    """Digest the code that simulates the family's draws, but not the values of knobs or key.

    With `slopes`, custom derivative rules count too. A family whose trace varies is refused.
    """
    index = np.zeros((), np.int32)
    given = estimator, lambda x: draw(*x), (family, key, index), settings, slopes
    found = system_digest(*given)
    if str(found) not in _REPEATABLE and str(found) != str(system_digest(*given)):
        raise InputError(
            "the family gives another problem each time that it is called with the same key, "
            "and every run would share one draw: use jax.random and the key, not numpy.random"
        )
    _REPEATABLE.add(str(found))
    return found


def work_digest(
    program: Digest,
    estimator: AbstractEstimator,
    family: Family,
    key: KeyData,
    settings: Settings,
    *more: Any,
) -> str:
    """Digest a program together with the values that it is given, to identify a checkpoint."""
    structure = str(jax.tree.structure((estimator, settings.solver)))
    arrays = eqx.filter(family, eqx.is_array)
    return str(
        Digest(str(program), structure, jax.tree.leaves((estimator, arrays, key, settings, more)))
    )
