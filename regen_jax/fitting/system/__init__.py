"""A system and experiments in, the parameters of least output error out, with no guess.

Start with `fit`. `minimum` has `search` look for the best fit on `excerpts` of a long log, from the
`starts` that the equations' `scales` suggest. Each start goes down by `descent`, on what the
`simulator` gives for a batch of candidates. That compiles `run`, which takes `steps` or, for a
`stiff` system, implicit ones. `layout` orders the names for them all. `ranking` chooses among equal
fits. `errors`, `profiles` and `combinations` say how well the result is known.
"""

from .combinations import Combination
from .fit import Run, SystemFit, fit_system
from .simulator import Experiment

__all__ = ["Combination", "Experiment", "Run", "SystemFit", "fit_system"]
