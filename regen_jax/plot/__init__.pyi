# The public names. `__init__.py` reads this file, and so do type checkers.
from .fits import fit as fit
from .runs import run as run
from .studies import comparison as comparison
from .studies import study as study
from .sweeps import sweep as sweep
from .tunings import tuning as tuning

# The manual shows an imported name only if it is listed here.
__all__ = ["comparison", "fit", "run", "study", "sweep", "tuning"]
