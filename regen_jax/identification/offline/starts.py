"""What came before the rows, where the data can tell better than the first assumption."""

import dataclasses

import numpy as np

from ..models.parameters import Role
from ..models.uncertainty import EVIDENCE
from ..transfer.output_error import Candidate, far_better
from .search import refit

_LIKELY_MOVES = 0.1  # of the input in one dead time, on average
_FEW_MOVES = 3  # a trial, as in a step test
_SCATTER = 3.0  # standard deviations of the noise


def with_best_start(fit: Candidate) -> tuple[Candidate, list[str]]:
    """The fit, revised where the data contradict how it starts, and notes that say so."""
    experiment, notes = fit.experiment, []
    several = len(experiment.starts) > 1
    if several and experiment.offset == "drive":
        apart = dataclasses.replace(experiment, own_offsets=True)
        if far_better(fit.on(apart), fit):
            fit = refit(fit, apart)
    if several and fit.experiment.own_offsets:
        notes.append("each trial has an offset of its own; the one that is reported is the first's")
    if experiment.form.start == "free" and (later := _without_unknown_inputs(fit)):
        fit = later
        notes.append("the first dead time's rows were left out, as earlier inputs drive them")
    if (
        not several
        and experiment.offset == "level"
        and (level := _contradicted_level(fit)) is not None
    ):
        levels = experiment.levels + level * (np.arange(experiment.levels.shape[1]) == 0)
        pinned = dataclasses.replace(fit.experiment, levels=levels, offset="none")
        fit = refit(fit, pinned)
    return fit, notes


def _without_unknown_inputs(fit: Candidate) -> Candidate | None:
    """A free start is no help while inputs from before the record are still on their way."""
    experiment = fit.experiment
    early = experiment.measured & (experiment.elapsed < fit.delays.max(initial=0))
    count = int(early.sum())
    if not count or 2 * count > len(fit.residual) - experiment.unknowns or fit.exact:
        return None
    later = fit.on(
        experiment.with_columns(output=np.where(early, np.nan, experiment.record.output))
    )
    noise = later.cost / len(later.residual)
    by_chance = (count + EVIDENCE + np.sqrt(2 * count * EVIDENCE)) * noise
    # Where the input stands still at first, it is the model that fails to fit those rows.
    moves = np.diff(experiment.inputs, axis=0).any(axis=1) & (np.diff(experiment.trial) == 0)
    on_their_way = moves.sum() * fit.delays.max() / experiment.durations.sum()
    busy = on_their_way > _LIKELY_MOVES and moves.sum() > _FEW_MOVES * len(experiment.starts)
    return later if busy and fit.cost - later.cost > by_chance else None


def _contradicted_level(fit: Candidate) -> float | None:
    """The output before the input moves, if the fitted offset lies outside its scatter.

    A model with too few poles shifts its offset to imitate the missing lag, and so spoils its
    gain. Otherwise the fitted offset is the better one, since it rests on every row.
    """
    experiment = fit.experiment
    moved = np.append(experiment.inputs.any(axis=1), True)
    responds_at_once = experiment.form.zeros == experiment.form.poles
    resting = experiment.output[: max(int(np.argmax(moved)), int(not responds_at_once))]
    resting = resting[np.isfinite(resting)]
    if not resting.size:
        return None
    noise = max(np.diff(fit.residual).std() / np.sqrt(2), resting.std())
    (offset,) = experiment.parameters.values(fit.values, Role.OFFSET)
    return float(resting.mean()) if abs(offset - resting.mean()) > _SCATTER * noise else None
