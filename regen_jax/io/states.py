"""Saving the state of `fit`, `Online` or `identify`, to go on in another process."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..core.archive import FilePath, Format, read_archive, write_archive
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator, checked_estimator
from ..core.numerics import able_to_hold
from ..core.pytrees import from_arrays, to_arrays
from ..drivers.sampled.state import FitState, initial_state
from ..estimator import Estimator, checked_chain
from ..identification.results.state import ModelState
from ..identification.results.taken import Taken
from ..information import Triangle
from ..scenarios.estimator_tables import estimator_from, estimator_table
from ..scenarios.tables import build, describe
from .migrations import migrated, with_earlier_rows

STATE = Format("regen-jax state", 4)
# It holds a state, and its version says which version that is.
MODEL_STATE = Format("regen-jax model state", 4)


def save_state(path: FilePath, state: FitState | ModelState) -> None:
    """Write where an estimator has got to, so that another process can go on from there.

    Args:
        path: The .npz file to write. It may replace an earlier state, and no other file.
        state: The `.state` of a `Fit`, an `Online` or a `FittedModel`.
    """
    if isinstance(state, ModelState):
        write_archive(path, MODEL_STATE, *model_state_to_arrays(state), STATE)
    else:
        write_archive(path, STATE, *state_to_arrays(state), MODEL_STATE)


def load_state(path: FilePath, estimator: AbstractEstimator) -> Any:
    """Read what `save_state` wrote.

    Args:
        path: The .npz file.
        estimator: The one that will go on. Its stages must be those that the state came from, and
            its knobs may differ.

    Returns:
        The state, to pass as `state=` to `fit`, `Online` or `identify`.
    """
    header, arrays = read_archive(path, STATE, MODEL_STATE)
    restore: Any = state_from_arrays if header["format"] == STATE.name else model_state_from_arrays
    return restore(header, arrays, estimator, str(path))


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
        if not isinstance(estimator, Estimator) or state.monitor is None:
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


def model_state_to_arrays(state: ModelState) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the named arrays under which a model's state is stored."""
    header, inner = state_to_arrays(state.estimator_state)
    header |= {"fit": state.signature, "rows": state.rows_in_factor}
    if state.equation is not None:
        header["equation"] = describe(state.equation, "model")
    if state.observer is not None:
        header["observer"] = estimator_table(state.observer)
    arrays = {
        **{f"estimator.{name}": array for name, array in inner.items()},
        **{f"memory.{name}": array for name, array in state.memory.items()},
        **{f"taken.{name}": np.asarray(array) for name, array in vars(state.taken).items()},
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
        observer = estimator_from(header["observer"]) if "observer" in header else None
        own = _under("estimator.", arrays)
        inner = state_from_arrays(header, own, observer or estimator, source)
    taken: dict[str, Any] = {name: x[()] for name, x in _under("taken.", arrays).items()}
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
        observer=observer,
        taken=Taken(**taken),
    )


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose names have this prefix, named without it."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _digest(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """A hash of the contents. Each model keeps arrays of its own shapes, so none is checked."""
    shapes = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    described = [header.get("fit"), header.get("rows"), shapes]
    described += [header[key] for key in ("equation", "observer") if key in header]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
