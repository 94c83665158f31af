"""Starting an estimator afresh when θ has changed.

Start with `restarts`, which decides when, and what to report meanwhile. `detector` is its test for
a change.
"""

from .restarts import Restarts

__all__ = ["Restarts"]
