"""What came before the rows, where the data can tell better than the first assumption."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from ..parameters import Role
from ..transfer.output_error import Candidate, far_better
from ..uncertainty import EVIDENCE
from .search import refit

_LIKELY_MOVES = 0.02  # of the input in one dead time, on average
_FEW_MOVES = 3  # a trial, as in a step test
_MARGIN = 2  # rows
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
    if (
        not several
        and experiment.offset == "level"
        and (level := _contradicted_level(fit)) is not None
    ):
        levels = experiment.levels + level * (np.arange(experiment.levels.shape[1]) == 0)
        pinned = dataclasses.replace(fit.experiment, levels=levels, offset="none")
        fit = refit(fit, pinned)
    return fit, notes


def without_unknown_inputs(fit: Candidate) -> tuple[Candidate, list[str]]:
    """For one dead time after a gap or a free start, the plant feels inputs that the log lacks."""
    experiment, notes = fit.experiment, []
    if not fit.delays.any() or fit.exact:
        return fit, notes
    # The estimate is biased by those very rows, so a few more are left out.
    span = fit.delays.max() + _MARGIN * experiment.short_step * bool(experiment.unknown_delays)
    if later := _without(fit, experiment.soon_after(experiment.gaps, span)):
        fit = later
        notes.append("one dead time's rows after each gap were left out, as its inputs drive them")
    early = fit.experiment.soon_after(experiment.starts, span)
    if experiment.form.start == "free" and _is_busy(fit) and (later := _without(fit, early)):
        by_chance = early.sum() + EVIDENCE + np.sqrt(2 * early.sum() * EVIDENCE)
        if fit.cost - later.cost > by_chance * later.cost / len(later.residual):
            fit = later
            notes.append("the first dead time's rows were left out, as earlier inputs drive them")
    return fit, notes


def _without(fit: Candidate, rows: Bool[np.ndarray, " rows"]) -> Candidate | None:
    spare = len(fit.residual) - fit.experiment.unknowns
    return refit(fit, fit.experiment.without(rows)) if 0 < 2 * rows.sum() <= spare else None


def _is_busy(fit: Candidate) -> bool:
    """If the input seldom moves, it is more likely the model that fails to fit the first rows."""
    experiment = fit.experiment
    moves = np.diff(experiment.inputs, axis=0).any(axis=1) & (np.diff(experiment.trial) == 0)
    on_their_way = moves.sum() * fit.delays.max() / experiment.durations.sum()
    return on_their_way > _LIKELY_MOVES and moves.sum() > _FEW_MOVES * len(experiment.starts)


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
