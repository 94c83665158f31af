"""Models that turn a measured record into a regression, and the report of their fit."""

from .estimate import Estimate
from .fitted import FittedModel
from .identify import identify

__all__ = ["Estimate", "FittedModel", "identify"]
