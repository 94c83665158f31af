"""Saving a state, to go on in another process."""

from typing import Any

from ..core.archive import FilePath, read_archive, write_archive
from ..core.estimator import AbstractEstimator
from ..drivers.sampled.state import FitState
from ..identification.results.state import ModelState
from .fit_states import STATE, state_from_arrays, state_to_arrays
from .model_states import MODEL_STATE, model_state_from_arrays, model_state_to_arrays


def save_state(path: FilePath, state: FitState | ModelState) -> None:
    """Write where an estimator has got to, so that another process can go on from there.

    Args:
        path: The .npz file to write.
        state: The `.state` of a `Fit`, an `Online` or a `FittedModel`.
    """
    if isinstance(state, ModelState):
        write_archive(path, MODEL_STATE, *model_state_to_arrays(state))
    else:
        write_archive(path, STATE, *state_to_arrays(state))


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
