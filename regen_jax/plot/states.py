"""The panel of a state that an observer has estimated."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..drivers.sampled.fit import Fit
from ..drivers.simulation.run import Run
from .records import MOST_POINTS
from .style import REFERENCE, drawable, line_style, literal, remark

_ESTIMATE = "state"  # tags a curve, so that a later run on the same axes takes the next colour


def draw_state(result: Run | Fit, times: Float[np.ndarray, " rows"], name: str, axes: Axes) -> None:
    """Draw the estimate within two standard errors, dotted where it is not revealed."""
    rows = np.unique(np.linspace(0, len(times) - 1, MOST_POINTS).round().astype(int))
    values, stderr = (drawable(x[name])[rows] for x in (result.observed, result.observed_stderr))
    times, known = times[rows], np.asarray(result.observed_identified[name])[rows]
    earlier = sum(line.get_gid() == _ESTIMATE for line in axes.lines)
    colour, band = line_style(earlier)["color"], 2 * np.nan_to_num(stderr)
    # The view leaves out the first tenth, whose estimates and errors may dwarf the rest.
    later = slice(len(rows) // 10, None)
    reach = np.minimum(band, 2 * np.median(band[later]))
    seen = [(values - reach)[later], (values + reach)[later], axes.get_ylim() if earlier else ()]
    axes.plot(times, np.where(known, values, np.nan), color=colour, gid=_ESTIMATE)
    axes.plot(times, values, color=colour, linestyle=":", linewidth=1)
    axes.fill_between(times, values - band, values + band, color=colour, alpha=0.2, linewidth=0)
    if isinstance(result, Run) and name in result.observed_truth:
        seen.append(truth := drawable(result.observed_truth[name])[rows])
        axes.plot(times, truth, **REFERENCE)
    seen = np.concatenate(seen)
    if (seen := seen[np.isfinite(seen)]).size and (span := np.ptp(seen)) > 0:
        # It takes in those too that are no further off than its own height.
        seen = np.append(seen, values[np.abs(values - (seen.min() + span / 2)) < 1.5 * span])
        axes.set_ylim(seen.min() - span / 10, seen.max() + span / 10)
    if not known[-1]:
        remark(axes, "not revealed at the end")
    axes.set_ylabel(literal(name))
