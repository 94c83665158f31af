"""Whether a simulation goes on through a gap in a log, or starts afresh after it.

A gap may be a pause in which the inputs held, or rows that were lost while they moved. Only the
misfit can tell which.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ....fitting.significance import BETTER, CERTAIN
from ....fitting.system import Run
from .experiments import Experiments, uses_time
from .reading import unknown_starts


def cut_at_gaps(experiments: Experiments) -> Experiments | None:
    """The same rows with a new experiment after each gap, or None if that cannot be done.

    What a system says of its starts or of the time holds only from a trial's first row.
    """
    system = experiments.system
    free = set(unknown_starts(system)) - system.ranges.keys()
    if len(free) < len(system.states) or uses_time(system) or not experiments.gaps:
        return None
    return replace(experiments, cut=True)


def fits_better(
    cut: Experiments, runs: Sequence[Run], whole: Experiments, whole_runs: Sequence[Run]
) -> bool:
    """Whether the runs that start afresh are better than chance would make them, and by much."""
    after = cut.response(runs).outputs
    before = [
        replace(one, predicted=np.where(cut.usable, one.predicted, np.nan))
        for one in whole.response(whole_runs).outputs
    ]
    with np.errstate(all="ignore"):
        shares = np.divide([one.rmse for one in after], [one.rmse for one in before]) ** 2
        evidence = -np.nansum(np.log(shares) * [one.rows_used for one in after])
    unknowns = len(whole.gaps) * len(whole.system.states)
    needed = scipy.special.chdtri(unknowns, 2 * scipy.special.ndtr(-CERTAIN))
    return bool(evidence > needed and (shares < BETTER).any())
