"""The generator with free signals of the user's choice."""

from ..core.knobs import Knob, knob
from ..core.numerics import Scalar
from .base import AbstractGenerator
from .pair import FreeSignals
from .schedules import Seen, as_schedule, scheduled


class FreeGenerator(AbstractGenerator):
    """The generator with free signals of your own choice.

        Φ' = [[0, u₁], [u₂Δ, u₃]]Φ,    Φ(0) = I

    Y₂ = Φ₂₁θ holds for any choice. Keeping Φ bounded and Φ₂₁ exciting is up to that choice.

    Args:
        u1: u₁, as a number, a signal or a schedule.
        u2: u₂, likewise.
        u3: u₃, likewise.
        readout: Which regression goes to the law. The default is `NewRegression()`.
    """

    u1: Knob = knob(converter=as_schedule, default=0.0)
    u2: Knob = knob(converter=as_schedule, default=1.0)
    u3: Knob = knob(converter=as_schedule, default=0.0)

    def free_signals(self, t: Scalar, seen: Seen) -> FreeSignals:
        return FreeSignals(*(scheduled(u, t, seen) for u in (self.u1, self.u2, self.u3)))
