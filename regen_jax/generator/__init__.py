"""The generator: from a regression that is only briefly exciting, a new one that lasts.

It takes y = Δθ and gives Y₂ = Φ₂₁θ, where Φ₂₁ is one of its own states and can stay away from zero
after Δ has gone. It has three free signals u₁, u₂ and u₃, and each class here is a choice of them.
A schedule makes a free signal depend on the generator's state, and a read-out chooses what the law
is given. Start with `Generator`; in the code, with `pair`, which has the equations.
"""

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
