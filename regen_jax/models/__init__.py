"""Models that turn a measured record into a regression, and the report of their fit."""

from .fitted import FittedModel
from .identify import identify

__all__ = ["FittedModel", "identify"]
