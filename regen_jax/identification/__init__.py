"""Models that turn a measured record into a regression, and the report of their fit."""

from .identify import identify
from .results.fitted import FittedModel

__all__ = ["FittedModel", "identify"]
