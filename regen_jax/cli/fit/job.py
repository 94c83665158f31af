"""What `regen-jax fit` has been asked to do, with or without `--follow`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.archive import read_archive
from ...estimator import Estimator
from ...identification.data.logged import Selection
from ...identification.data.record import check_columns
from ...identification.models.regression import Model
from ...identification.results.state import ModelState, check_causal
from ...identification.structure import make_model
from ...identification.written.request import Request
from ...io.model_states import MODEL_STATE, model_state_from_arrays
from ...io.states import save_state


@dataclass(frozen=True)
class Job:
    """With a `request` for an equation, the model and the selection's columns are empty."""

    log: str
    reader: Mapping[str, Any]
    selection: Selection
    model: str
    model_options: Mapping[str, Any]
    request: Request | None
    estimator: Estimator
    state_file: Path | None
    as_json: bool

    def structure(self) -> Model:
        """The model, once the options have been checked against each other."""
        selection = self.selection
        has_times = selection.time is not None
        columns: Sequence[str] = [selection.output, *selection.inputs]
        check_columns(columns, has_times=has_times, dt=selection.dt)
        timed = has_times or selection.dt is not None
        model = make_model(self.model, selection.inputs, timed=timed, **self.model_options)
        if self.state_file is not None:
            check_causal(model)
        return model

    def saved_state(self) -> ModelState | None:
        if self.state_file is None or not os.path.lexists(self.state_file):
            return None
        saved = read_archive(self.state_file, MODEL_STATE)
        return model_state_from_arrays(*saved, self.estimator, str(self.state_file))

    def save(self, state: ModelState) -> None:
        if self.state_file is not None:
            save_state(self.state_file, state)
