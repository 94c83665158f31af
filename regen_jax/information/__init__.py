"""Two ways to keep what the data say about θ: a Gram matrix, and its triangular factor."""

from .gram import Gram
from .triangle import Triangle

__all__ = ["Gram", "Triangle"]
