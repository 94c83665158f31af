"""What a regression lacks: columns that would explain far more of its target."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...core.arguments import argument
from ...core.findings import Finding
from ...fitting.least_squares import unexplained
from ...fitting.significance import NEGLIGIBLE
from ...fitting.uncertainty import is_evident
from .misfit import AS_GOOD, FEWEST_ROWS, WORTH_A_TERM

_ROWS_A_COLUMN = 5  # with fewer, any columns would explain much of the target
_MOST_ROWS = 100_000  # to bound the time


class Term(NamedTuple):
    """More columns for a regression, and what to report if they help."""

    columns: Float[np.ndarray, "rows *n"]
    finding: Finding


def best_term(
    regressor: Float[np.ndarray, "rows q"],
    target: Float[np.ndarray, " rows"],
    used: Bool[np.ndarray, " rows"],
    terms: Iterable[Term],
) -> list[Finding]:
    """The finding of the first term that helps about as much as the best does, if any helps."""
    rows = np.flatnonzero(used)[:: max(used.sum() // _MOST_ROWS, 1)]
    regressor, target = regressor[rows], target[rows]
    cost, found = float(np.sum(unexplained(regressor, target) ** 2)), []
    for columns, finding in terms:
        richer = np.column_stack([regressor, np.nan_to_num(columns[rows])])
        if cost and len(rows) >= _ROWS_A_COLUMN * richer.shape[1]:
            left = unexplained(richer, target)
            if is_evident(left, share := float(left @ left) / cost, WORTH_A_TERM):
                found.append((share, finding))
    best = min((share for share, _ in found), default=0.0)
    return [finding for share, finding in found if share <= AS_GOOD * best][:1]


def intercept_warnings(
    regressor: Float[np.ndarray, "rows q"], target: Float[np.ndarray, " rows"]
) -> Iterator[Finding]:
    """Warn if a constant term would halve the misfit, however close the fit is."""
    if len(target) < regressor.shape[1] + FEWEST_ROWS:
        return
    without = np.linalg.norm(unexplained(regressor, target))
    with_one = np.linalg.norm(
        unexplained(np.column_stack([regressor, np.ones_like(target)]), target)
    )
    if without > max(2 * with_one, NEGLIGIBLE * np.linalg.norm(target)):
        yield Finding(
            "missing_intercept",
            f"a constant term would more than halve the misfit: give {argument('intercept', True)}",
        )


def standardised(columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
    spread = np.nanstd(columns, axis=0)
    return (columns - np.nanmean(columns, axis=0)) / np.where(spread > 0, spread, 1.0)


def squares_and_cubes(columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows 2*n"]:
    return np.hstack([standardised(columns) ** power for power in (2, 3)])
