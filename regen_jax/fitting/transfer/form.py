"""The form of a transfer-function model: its orders, and what is known of it beforehand."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...core.arguments import argument
from ..dynamics import Offset, Start
from ..fixing import Fixes, describe, with_fixes
from ..parameters import Parameter, Parameters, Role, coefficients

MAX_POLES = 8
"""The roots of a longer polynomial are too sensitive to its coefficients to be fitted so."""


@dataclass(frozen=True)
class Form:
    poles: int
    zeros: int
    start: Start = "free"
    delays: tuple[float | None, ...] = ()
    """Each input's dead time, or None where it is to be estimated. Empty for no dead time."""
    own_poles: bool = False
    offset: float | None = None
    """The output at zero input, if that is known."""
    drift: bool = False
    fixes: Fixes = ()

    def __str__(self) -> str:
        """The model's name. Saved states hold it, so it must not change."""
        text = f"tf:{self.poles},{self.zeros}"
        if self.start != "free":
            text += f" from {self.start}"
        if self.own_poles:
            text += ", own poles"
        if self.delays:
            delays = ("auto" if one is None else f"{one:.15g} s" for one in self.delays)
            text += f", dead time {', '.join(delays)}"
        if self.offset is not None:
            text += f", offset = {self.offset:.15g}" if self.offset else ", no offset"
        if self.drift:
            text += ", drift"
        return text + describe(self.fixes)

    def needs_whole_record(self) -> str | None:
        """The argument, if any, that rules out a fixed filter."""
        reasons = {
            argument("delay", "auto"): None in self.delays,
            argument("own_poles", True): self.own_poles,
            argument("drift", True): self.drift,
            f"{argument('from_steady', True)} with a known offset": self.start == "steady"
            and self.offset is not None,
        }
        return next((reason for reason, applies in reasons.items() if applies), None)

    def parameters(self, inputs: Sequence[str], offset: Offset = "none") -> Parameters:
        """The a's, the b's, the offset, the drift and the dead times."""
        plant = coefficients(self.poles, range(self.zeros + 1), inputs, self.own_poles)
        known_offset = 0.0 if offset == "none" else None
        others = [Parameter("offset", Role.OFFSET, nuisance=True, fixed=known_offset)]
        if self.drift:
            others.append(Parameter("drift", Role.DRIFT, nuisance=True))
        for input_, delay in enumerate(self.delays):
            others.append(Parameter("dead time", Role.DELAY, input_, nuisance=True, fixed=delay))
        return with_fixes((*plant, *others), self.fixes, inputs)
