"""Many runs of one traced function on a CPU's cores, as C with a run in each vector lane.

Start with `native`, which builds the C and calls it. `source` has the text around the translation,
and `draws` serves a run that starts with what C cannot do.
"""

import functools
import logging
import os
from typing import Any

import numpy as np

from ...core.errors import InputError
from ..jaxprs import all_equations
from ..streams.compiler import CannotCompile
from ..switch import rewrites_are_on
from .draws import DrawnByXla
from .native import NativeRuns

Runs = NativeRuns | DrawnByXla

_WIDEST = 66  # in both axes of a matrix, which is more than a regression's has

_log = logging.getLogger(__name__)


def native_runs(traced: Any, real: np.dtype) -> Runs | None:
    """Compile a closed jaxpr whose last argument varies. Failing that, XLA computes the same."""
    return _built(traced, real.name, os.environ.get("CC")) if rewrites_are_on() else None


@functools.lru_cache(maxsize=64)
def _built(traced: Any, real: str, _compiler: str | None) -> Runs | None:
    try:
        if any(map(_is_large_product, all_equations(traced.jaxpr))):
            raise CannotCompile("XLA is faster at the products of large matrices")
        try:
            return NativeRuns(traced, real)
        except InputError:  # the translation's refusal
            if traced.effects:
                raise
            return DrawnByXla(traced, real)
    except Exception:  # XLA is always right, only slower
        _log.debug("the runs are left to XLA", exc_info=True)
        return None


def _is_large_product(equation: Any) -> bool:
    matrices = (x.aval.shape[-2:] for x in equation.invars if x.aval.ndim > 1)
    return equation.primitive.name == "dot_general" and any(min(x) >= _WIDEST for x in matrices)
