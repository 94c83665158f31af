"""The digests that name a study or a tuning, for the compilation cache and for checkpoints."""

import equinox as eqx
import jax
import numpy as np

from ...core.errors import InputError
from ...estimator import Estimator
from ..digest import Digest
from ..fingerprint import digest
from ..simulation.integration.settings import Settings
from ..simulation.run_digest import system_digest
from .family import Family, draw
from .keys import KeyData

# Families that have been traced twice with one result.
_REPEATABLE: set[str] = set()


def family_digest(
    estimator: Estimator, family: Family, key: KeyData, settings: Settings, slopes: bool = False
) -> Digest:
    """Of a program that simulates draws from the family. Knobs and the key are its arguments."""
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
    program: Digest, estimator: Estimator, family: Family, key: KeyData, settings: Settings
) -> str:
    """Of a program together with the values that it is given, as a checkpoint needs."""
    structure = str(jax.tree.structure((estimator, settings.solver)))
    # The step check counts only when it is off, so that stored checkpoints keep their digest.
    choices = [x for name, x in settings._asdict().items() if (name, x) != ("check_step", True)]
    return digest(
        str(program), structure, estimator, eqx.filter(family, eqx.is_array), key, choices
    )
