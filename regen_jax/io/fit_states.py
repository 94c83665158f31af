"""The state of `fit` or `Online` as a header and arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..core.archive import Format
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator, checked_estimator
from ..core.numerics import able_to_hold
from ..core.pytrees import from_arrays, to_arrays
from ..drivers.sampled.state import FitState, initial_state
from ..estimator import Estimator
from ..information import Triangle
from .migrations import migrated, with_earlier_rows

STATE = Format("regen-jax state", 4)


def state_to_arrays(state: FitState) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Turn a state into a header and arrays, for its own file or for a model state."""
    if not isinstance(state, FitState):
        raise InputError(f"state must be a fit's .state, not {type(state).__name__}")
    if state.clock.latest.ndim:
        raise InputError("this is a batch of states, from vmap: save them one by one")
    return {"structure": state.structure, "names": state.names}, to_arrays(state)


def state_from_arrays(
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    estimator: AbstractEstimator,
    source: str,
) -> FitState:
    """Rebuild a state of any version for this estimator. `source` names the file in errors."""
    structure = checked_estimator(estimator).structure()
    if (found := header.get("structure")) != structure:
        raise InputError(f"{source} is the state of another estimator: {found}, not {structure}")
    row = arrays.get("row.regressor")
    if row is None or row.ndim != 2 or row.dtype not in (np.float32, np.float64):
        raise InputError(f"{source} is damaged: it does not say how many parameters there are")
    names = header.get("names")
    if not (names is None or (isinstance(names, list) and len(names) == row.shape[1])):
        raise InputError(f"{source} is damaged: its names do not match its parameters")

    def empty() -> FitState:
        hac = any(name.startswith("sandwich.") for name in arrays)
        state = initial_state(estimator, row.shape, row.dtype, hac)
        if not isinstance(estimator, Estimator):
            return state
        # Its bounds may have come or gone since, so the file says whether there is a companion.
        kept = any(name.startswith("estimator.companion.") for name in arrays)
        companion = Triangle.empty(state.monitor.like) if kept else None
        return dataclasses.replace(state, estimator=state.estimator._replace(companion=companion))

    with able_to_hold(row.dtype):
        like = jax.eval_shape(empty)
        blank = to_arrays(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like))
        state = from_arrays(like, migrated(arrays, header["version"], blank, source), source)
        if header["version"] < 4 and isinstance(estimator, Estimator) and estimator.is_filtered:
            state = with_earlier_rows(state, estimator, arrays, source)
    return jax.device_get(state).named(tuple(map(str, names)) if names else None)
