"""Two ways to keep what the data say about θ: a Gram matrix, and its triangular factor."""

from .centred import Centred
from .gram import Gram
from .triangle import Triangle

__all__ = ["Centred", "Gram", "Triangle"]
