"""The state of `identify` or of `regen-jax fit` as a header and arrays."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..core.archive import Format
from ..core.errors import InputError
from ..estimator import Estimator, checked_chain
from ..identification.results.state import ModelState
from ..scenarios.tables import build, describe
from .fit_states import state_from_arrays, state_to_arrays

# It holds a state, and its version says which version that is.
MODEL_STATE = Format("regen-jax model state", 4)


def model_state_to_arrays(state: ModelState) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the named arrays under which a model's state is stored."""
    header, inner = state_to_arrays(state.estimator_state)
    header |= {"fit": state.signature, "rows": state.rows_in_factor}
    if state.equation is not None:
        header["equation"] = describe(state.equation, "model")
    arrays = {
        **{f"estimator.{name}": array for name, array in inner.items()},
        **{f"memory.{name}": array for name, array in state.memory.items()},
        "factor": np.asarray(state.factor),
        "times": np.array([state.origin, state.first_time, state.last_time]),
        "input_range": state.input_range,
    }
    return header | {"sha256": _digest(header, arrays)}, arrays


def model_state_from_arrays(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], estimator: Estimator, source: str
) -> ModelState:
    """The stored state, checked against its digest and the estimator. `source` names the file."""
    if header.get("sha256") != _digest(header, arrays):
        raise InputError(f"{source} is damaged: its contents have changed since it was saved")
    with jax.enable_x64(True):
        equation = build(header["equation"], "model") if "equation" in header else None
        if equation is not None:
            estimator = dataclasses.replace(checked_chain(estimator), model=equation)
        inner = state_from_arrays(header, _under("estimator.", arrays), estimator, source)
    origin, first_time, last_time = arrays["times"].tolist()
    return ModelState(
        signature=header["fit"],
        estimator_state=inner,
        memory=_under("memory.", arrays),
        factor=arrays["factor"],
        rows_in_factor=header["rows"],
        origin=origin,
        first_time=first_time,
        last_time=last_time,
        input_range=arrays["input_range"],
        equation=equation,
    )


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose names have this prefix, named without it."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _digest(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """A hash of the contents. Each model keeps arrays of its own shapes, so none is checked."""
    shapes = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    described = [header.get("fit"), header.get("rows"), shapes]
    described += [header["equation"]] if "equation" in header else []
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
