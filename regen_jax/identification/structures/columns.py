"""What `linear` and `arx` share: a regression whose missing terms are found by adding columns."""

import abc
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...core.arguments import argument
from ...core.findings import Finding
from ...fitting.arrays import Columns, Indices, Mask
from ...fitting.least_squares import triangle, unexplained
from ...fitting.significance import NEGLIGIBLE
from ...fitting.uncertainty import is_evident
from ..checks.misfit import AS_GOOD, CLOSE_FIT, FEWEST_ROWS, WORTH_A_TERM, cause
from .passes import Pass
from .regression import Regression

_ROWS_A_COLUMN = 5  # with fewer, any columns would explain much of the target
_MOST_ROWS, _MOST_CELLS = 100_000, 500_000  # to bound the time and the memory

Term = tuple[np.ndarray, Finding]
"""More columns for a regression, and what to report if they help."""


@dataclass(frozen=True, eq=False)
class ColumnRegression(Regression):
    """A regression on plain `columns`, one for each parameter, the fixed ones included.

    Its only nuisance is an intercept that was not asked for, which is fixed at 0.
    """

    columns: Columns

    @abc.abstractmethod
    def other_terms(self, rows: Indices) -> Iterable[Term]:
        """The terms that the model may lack, in these rows, the simplest first."""

    def causes(self, run: Pass) -> Iterable[Finding]:
        """The finding of the first term that helps about as much as the best does, if any helps."""
        has_intercept = not any(entry.nuisance for entry in self.parameters.entries)
        advice = f"give {argument('intercept', True)}"
        if not has_intercept and self._lacks_intercept(run.rows):
            text = f"a constant term would more than halve the misfit: {advice}"
            return [Finding("missing_intercept", text)]
        if run.resumed or run.restarted.any() or run.prediction.fit_percent > CLOSE_FIT:
            return ()
        most = min(_MOST_ROWS, _MOST_CELLS // max(len(self.parameters), 1))
        rows = np.flatnonzero(self.used)[:: max(self.used.sum() // most, 1)].copy()
        terms = self.other_terms(rows)
        if not has_intercept:
            finding = cause("missing_intercept", f"with a constant term: {advice}")
            terms = itertools.chain([(np.ones(len(rows)), finding)], terms)
        regressor, target = self.regressor[rows], self.target[rows]

        cost, found = float(np.sum(unexplained(regressor, target) ** 2)), []
        for columns, finding in terms:
            richer = np.column_stack([regressor, columns])
            np.nan_to_num(richer, copy=False)
            if cost and len(rows) >= _ROWS_A_COLUMN * richer.shape[1]:
                left = unexplained(richer, target)
                if is_evident(left, share := float(left @ left) / cost, WORTH_A_TERM):
                    found.append((share, finding))
        best = min((share for share, _ in found), default=0.0)
        return [finding for share, finding in found if share <= AS_GOOD * best][:1]

    def _lacks_intercept(self, rows: Mask) -> bool:
        """Whether a constant term would halve the misfit, however close the fit is."""
        if rows.sum() < len(self.parameters) + FEWEST_ROWS:
            return False
        factor = triangle(self.regressor, np.ones(len(rows)), self.target, chosen=rows)
        target, models = factor[:, -1], (factor[:, :-2], factor[:, :-1])
        without, with_one = (np.linalg.norm(unexplained(x, target)) for x in models)
        return bool(without > max(2 * with_one, NEGLIGIBLE * np.linalg.norm(target)))


def standardised(columns: Columns) -> Columns:
    spread = np.nanstd(columns, axis=0)
    return (columns - np.nanmean(columns, axis=0)) / np.where(spread > 0, spread, 1.0)


def squares_and_cubes(columns: Columns) -> Columns:
    return np.hstack([standardised(columns) ** power for power in (2, 3)])
