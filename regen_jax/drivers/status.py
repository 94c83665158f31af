"""How a run ended."""

import enum


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    DIVERGED = 2
    TOO_MANY_STEPS = 3

    @property
    def message(self) -> str:
        stiff = "use a smaller dt, lower gains, or for the library's own stages solver='sampled'"
        return {
            Status.OK: "the run finished",
            Status.NOT_FINITE: f"a state is not finite: check the signals for NaN; or {stiff}",
            Status.DIVERGED: f"a step was unstable, or θ̂ grew a millionfold past θ: {stiff}",
            Status.TOO_MANY_STEPS: (
                "the solver ran out of steps, as it does on a stiff problem: use lower gains, an "
                "implicit solver such as diffrax.Kvaerno5(), or dt with solver='sampled'"
            ),
        }[self]


STALLED = (
    "the excitation is over and θ̂ has stalled short of θ: raise α or γ, or use the preset robust"
)
