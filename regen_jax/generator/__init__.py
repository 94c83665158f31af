"""The generator: from a regression that is only briefly exciting, a new one that lasts."""

from .free import FreeGenerator
from .least_squares import LeastSquaresGenerator
from .pumping import Generator
from .readouts import BothRegressions, Combined, NewRegression
from .schedules import AbstractSchedule, Feedback, Matched, Seen
from .vector import VectorGenerator

__all__ = [
    "AbstractSchedule",
    "BothRegressions",
    "Combined",
    "Feedback",
    "FreeGenerator",
    "Generator",
    "LeastSquaresGenerator",
    "Matched",
    "NewRegression",
    "Seen",
    "VectorGenerator",
]
