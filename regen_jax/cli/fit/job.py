"""What `regen-jax fit` has been asked to do, with or without `--follow`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.archive import read_archive
from ...estimator import Estimator
from ...identification.results.state import ModelState, check_causal
from ...identification.structures.equation.request import Request
from ...identification.structures.parsing import make_model
from ...identification.structures.regression import Model
from ...io.model_states import MODEL_STATE, model_state_from_arrays
from ...io.states import save_state
from ...records.building import check_columns
from ...records.logged import Selection
from ...records.record import Record


@dataclass(frozen=True)
class Job:
    """With a `request` for an equation, the model and the selection's columns are empty."""

    logs: Sequence[str]
    reader: Mapping[str, Any]
    selection: Selection
    model: str
    model_options: Mapping[str, Any]
    request: Request | None
    estimator: Estimator
    state_file: Path | None
    as_json: bool

    def check_options(self, causal: bool) -> None:
        """A mistake in them should not wait for a long log. Only that tells the columns' names."""
        selection = self.selection
        columns: Sequence[str] = [selection.output, *selection.inputs]
        check_columns(columns, has_times=selection.time is not None, dt=selection.dt)
        unnamed = {
            name: value
            for name, value in self.model_options.items()
            if not isinstance(value, Mapping)
        }
        model = make_model(self.model, selection.inputs, timed=True, **unnamed)
        if causal or self.state_file is not None:
            check_causal(model)

    def structure(self, record: Record) -> Model:
        return make_model(self.model, record.input_names, timed=record.timed, **self.model_options)

    def saved_state(self) -> ModelState | None:
        if self.state_file is None or not os.path.lexists(self.state_file):
            return None
        saved = read_archive(self.state_file, MODEL_STATE)
        return model_state_from_arrays(*saved, self.estimator, str(self.state_file))

    def save(self, state: ModelState) -> None:
        if self.state_file is not None:
            save_state(self.state_file, state)
