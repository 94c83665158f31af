"""Whether a fit is poor, and the limits and the wording that the searches for a cause share."""

from collections.abc import Iterator

import numpy as np

from ...core.arguments import argument
from ...core.findings import Figure, Finding
from ...fitting.significance import SIGNIFICANT
from ...fitting.uncertainty import noise_level
from ..results.prediction import Prediction, Response

POOR_FIT = 70.0
"""In percent. Below it, the misfit is more than 30% of the output's own spread."""
FAIR_FIT = 90.0
"""In percent. Below it, a misfit that is plainly no noise gets a warning."""
CLOSE_FIT = 99.0
"""In percent. Above it, what a regression lacks does too little harm to be worth a search."""
TOLERABLE_BIAS = 0.03
"""The share of a value by which it may be off with no warning. Less seldom changes a design."""
WORTH_A_TERM = 0.6
"""The share of the squared misfit that a richer model may leave, to be worth advising."""
AS_GOOD = 1.3
"""The ratio of two squared misfits that is no ground for a choice between their models."""
FEWEST_ROWS = 10
"""Beyond the unknowns. Fewer show nothing of what the misfit is like."""

_STRAY_SHARE = 0.02  # the most rows that can be called stray
_STRAY = 10.0  # times the RMS misfit of the other rows, which even heavy-tailed noise stays within


def cause(code: str, advice: str, **figures: Figure) -> Finding:
    """The finding that another model fits far better. `advice` completes that sentence."""
    return Finding(code, f"the record fits far better {advice}", **figures)


def poor_fit_warnings(
    prediction: Prediction,
    subject: str,
    lacks: str,
    explained: bool = False,
    resumed: bool = False,
    disturbed: bool = False,
) -> Iterator[Finding]:
    """Warn that the `subject` fits poorly and, unless that is `explained`, of what it `lacks`."""
    percent, misfit = prediction.fit_percent, prediction.misfit[np.isfinite(prediction.misfit)]
    if percent >= FAIR_FIT:
        return
    noisy = "the new rows hardly move beyond their noise" if resumed else "the record is very noisy"
    with np.errstate(over="ignore"):
        systematic = misfit.size and misfit.std() > SIGNIFICANT * noise_level(misfit)
    if systematic and not (explained or disturbed):
        why = f", and the misfit is more than noise: a disturbance acts, or the model lacks {lacks}"
    elif percent >= POOR_FIT:
        return
    elif disturbed:
        why = ", as it lacks the disturbance that the controller answered"
    else:
        why = "" if explained else f": {noisy}, or the model lacks {lacks}"
    outcome = f"fits only {percent:.3g}%" if np.isfinite(percent) else "has no fit"
    yield Finding("poor_fit", f"{subject} {outcome}{why}", fit_percent=percent)


def stray_row_warnings(prediction: Prediction) -> Iterator[Finding]:
    """Warn if a few rows make most of the misfit, as a glitch or a number such as -9999 does."""
    record, rows = prediction.record, np.flatnonzero(prediction.judged)
    diverged = not prediction.fit_percent > -100  # then the fault is in the free run
    if diverged or prediction.fit_percent >= CLOSE_FIT or len(rows) < FEWEST_ROWS:
        return
    misfit = prediction.misfit[rows]
    squares = (misfit - np.median(misfit)) ** 2
    usual = squares[squares <= np.quantile(squares, 1 - _STRAY_SHARE)].mean()
    stray = squares > _STRAY**2 * usual
    if squares[stray].sum() > squares.sum() / 2:
        worst = int(rows[np.argmax(squares)])
        yield Finding(
            "stray_rows",
            f"{stray.sum():,} row(s) make most of the misfit; the worst is at "
            f"{record.moment(worst)}, where {record.output_name} is {record.output[worst]:.6g}. "
            f"If they are faults, give {argument('drop_outliers', True)}",
            count=int(stray.sum()),
            time=float(record.own_times[worst]),
            value=float(record.output[worst]),
        )


def clipping_warnings(prediction: Prediction) -> Iterator[Finding]:
    """Warn if many readings are exactly at the highest or lowest, and the model goes beyond it."""
    name, rows = prediction.record.output_name, prediction.judged
    readings, misfit = prediction.record.output[rows], prediction.misfit[rows]
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) < FEWEST_ROWS:
        return
    for end, inner, sign, function in (0, 1, 1, "max"), (-1, -2, -1, "min"):
        # A coarse sensor has many readings at its other levels too.
        if counts[end] < max(FEWEST_ROWS, SIGNIFICANT * counts[inner]):
            continue
        limit = float(levels[end])
        beyond = np.quantile(sign * misfit[readings == limit], 0.9)
        if beyond > max(SIGNIFICANT * noise_level(misfit), abs(levels[inner] - limit)):
            yield Finding(
                "clipped_output",
                f"{name} stays at {limit:.6g} in {counts[end]:,} rows, and the model goes beyond "
                "it. If the sensor or the plant has that limit, write it in, as "
                f"{function}(..., {limit:.6g})",
                output=name,
                limit=limit,
            )


def validation_warnings(validation: Response, fitted: Response) -> Iterator[Finding]:
    """Warn if the model fits the validation log poorly, or far worse than the log it came from."""
    pairs = list(zip(validation.outputs, fitted.outputs, strict=True))
    diverged = any(np.isinf(unseen.rmse) for unseen, _ in pairs)
    if (rows := validation.rows_used) < 2 * FEWEST_ROWS and not diverged:
        text = f"the validation log has {rows} usable row(s), too few to judge by"
        yield Finding("short_validation", text, rows=rows)
        return
    for unseen, seen in pairs:
        percent, worse = unseen.fit_percent, unseen.rmse > SIGNIFICANT * seen.rmse
        if not np.isnan(unseen.rmse) and not percent >= (FAIR_FIT if worse else POOR_FIT):
            subject = f"the model of {unseen.record.output_name}" if pairs[1:] else "the model"
            outcome = "diverges" if percent == -np.inf else f"fits only {percent:.3g}%"
            why = (
                ": the plant has changed or is nonlinear, the model follows the first log's noise, "
                "or this log is mostly noise"
            )
            if seen.fit_percent < FAIR_FIT and unseen.rmse <= AS_GOOD**0.5 * seen.rmse:
                why = ", with an error like that on the first log"
            text = f"on the validation log {subject} {outcome}{why}"
            yield Finding("poor_validation", text, fit_percent=percent)
