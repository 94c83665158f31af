"""Starting an estimator afresh when θ has changed."""

from .restarts import Restarts

__all__ = ["Restarts"]
