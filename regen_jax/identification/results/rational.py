"""A fitted plant as ratios of polynomials, which is all that SciPy and python-control can hold."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError, warn
from ...core.limits import checked_count
from ...fitting.dynamics import Dynamics

Ratio = tuple[Float[np.ndarray, " m"], Float[np.ndarray, " n"]]

_USUAL_ORDER, _HIGHEST_ORDER = 5, 20


def rational(dynamics: Dynamics, inputs: Sequence[int], pade: int | None) -> list[Ratio]:
    """Of these inputs, in falling powers of s or z. `pade` is the order for each dead time."""
    if dynamics.unlogged_step or not len(dynamics.input_levels):
        return [(np.ones(1), dynamics.polynomials()[1])]
    order = checked_count("pade", _USUAL_ORDER if pade is None else pade, _HIGHEST_ORDER, least=0)
    delays = [dynamics.dead_times[i].value if dynamics.dead_times else 0.0 for i in inputs]
    if pade is None and any(delays):
        warn(
            f"the dead time of {max(delays):.4g} s became a Padé approximation of order {order}, "
            f"which holds up to about {order / max(delays):.2g} rad/s. Give `pade` to choose the "
            "order, or 0 to leave the dead time out"
        )
    ratios = []
    for input_, delay in zip(inputs, delays, strict=True):
        numerators, denominator = dynamics.seen_by(input_).polynomials()
        with np.errstate(all="ignore"):
            above, below = _pade(delay, order)
            ratios.append((np.convolve(numerators[input_], above), np.convolve(denominator, below)))
        if not (below.all() and np.isfinite(np.concatenate(ratios[-1])).all()):
            raise InputError(
                f"a Padé approximation of order {order} for {delay:.4g} s is beyond the range of "
                "floats: give a lower `pade`"
            )
    return ratios


def _pade(delay: float, order: int) -> Ratio:
    """The all-pass filter that is nearest to exp(−s × delay) at low frequencies."""
    powers = np.arange(order * bool(delay), -1, -1)
    below = (
        np.array([math.comb(order, k) / math.perm(2 * order, k) for k in powers.tolist()])
        * np.float64(delay) ** powers
    )
    return below * (-1.0) ** powers / below[0], below / below[0]
