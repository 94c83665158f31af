"""Saving a state, to go on in another process."""

from typing import Any

from ..core.archive import FilePath, read_archive, write_archive
from ..drivers.sampled.loop import FitState
from ..estimator import Estimator
from ..identification.results.state import ModelState
from .fit_states import STATE, state_from_arrays, state_to_arrays
from .model_states import MODEL_STATE, model_state_from_arrays, model_state_to_arrays


def save_state(path: FilePath, state: FitState | ModelState) -> None:
    """Write the `.state` of a fit, of an `Online` or of a fitted model to an .npz file."""
    if isinstance(state, ModelState):
        write_archive(path, MODEL_STATE, *model_state_to_arrays(state))
    else:
        write_archive(path, STATE, *state_to_arrays(state))


def load_state(path: FilePath, estimator: Estimator) -> Any:
    """Read a saved state. It is refused unless it came from an estimator with these stages."""
    header, arrays = read_archive(path, STATE, MODEL_STATE)
    restore = state_from_arrays if header["format"] == STATE.name else model_state_from_arrays
    return restore(header, arrays, estimator, str(path))
