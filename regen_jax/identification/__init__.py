"""System identification: columns of measurements in, a fitted model out.

Start with `identify`, and go on to `task` and `estimation`. The columns become a record (`data`). A
model (`models`, `transfer`, `offline`) turns the record into a regression, `passes` runs the
estimator over it, `checks` looks for what is wrong, and `results` reports.
`written` and `equation_fits` serve a model that the user writes as an equation.
`following` and `streams` do the same for rows that arrive one by one.
"""

from .identify import identify
from .results.fitted import FittedModel

__all__ = ["FittedModel", "identify"]
