"""How a run ended."""

import enum
import math


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    DIVERGED = 2
    TOO_MANY_STEPS = 3
    BLEW_UP = 4

    def explained(self, suggested_dt: float = math.nan) -> str:
        """The cause and the remedy, with the step to try if one is known."""
        step = f"try dt={suggested_dt:.3g}" if suggested_dt > 0 else "use a smaller dt"
        stiff = f"{step}, lower gains, or for the library's own stages solver='sampled'"
        diverged = "the step is too coarse for the run (unstable or inaccurate)"
        if not suggested_dt > 0:
            diverged = (
                "θ̂ grew a millionfold past θ. If a smaller dt gives the same, the estimator itself "
                "is unstable on this signal"
            )
        return {
            Status.OK: "the run finished",
            Status.NOT_FINITE: f"a state is not finite: check the signals for NaN; or {stiff}",
            Status.DIVERGED: f"{diverged}: {stiff}",
            Status.TOO_MANY_STEPS: (
                "the solver ran out of steps, as it does on a stiff problem: use lower gains, an "
                "implicit solver such as diffrax.Kvaerno5(), or dt with solver='sampled'"
            ),
            Status.BLEW_UP: (
                "the plant's state blew up: it is NaN, or over 1e10 times 1 + |x(0)|. The plant is "
                "unstable with this input or controller, a wild estimate drove the controller "
                f"(give the estimator lower and upper), the step is too coarse ({step}), the "
                "dynamics have no value there, or the state needs larger units"
            ),
        }[self]


STALLED = (
    "the excitation is over and θ̂ has stalled short of θ: raise the gains, such as α or γ, or use "
    "the 'robust' preset"
)
