"""System identification: columns of measurements in, a fitted model out.

Start with `pipeline`, which makes a record of a log, cleans it, estimates, checks and reports.
`identify` is its public face, and `following` takes the same steps on the pieces of a stream, which
`streams` reads.

The pipeline knows no kind of model. Each of the `structures` answers for itself, and picks the
`checks` that suit it. Both fill in the `results`, which import neither.
"""

from .identify import identify
from .results.fitted import FittedModel

__all__ = ["FittedModel", "identify"]
