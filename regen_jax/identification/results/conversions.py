"""A fitted plant as a system that SciPy or python-control simulates rightly, in any units.

Both simulate a transfer function in its companion form. That loses every digit if the coefficients
span many orders of magnitude, as they do for a plant of high order whose time scale is far from a
second. Both also drop a numerator's leading coefficients if they are small.

This module imports `scipy.signal`, which is slow to load, so import it only to convert.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, signal

from ...core.errors import InputError, warn
from ...core.limits import checked_count
from ...fitting.arrays import Polynomial
from ...fitting.dynamics import Dynamics
from ...fitting.parameters import Role

Ratio = tuple[Polynomial, Polynomial]
"""A numerator and a denominator, in s or in z."""

_USUAL_PADE, _HIGHEST_PADE = 5, 20  # the highest is the most that the tests show to hold
_WIDEST_SPAN = 1e8  # of the sizes of the companion form's states; it then keeps six digits
_DROPPED = 1e-14  # the leading coefficients that `scipy.signal.normalize` takes for zero


def rational(dynamics: Dynamics, inputs: Sequence[int], pade: int | None) -> list[Ratio]:
    """The transfer function from each of these inputs. `pade` is the order for a dead time."""
    if dynamics.unlogged_step or not len(dynamics.input_levels):
        return [(np.ones(1), dynamics.denominator)]
    order = checked_count("pade", _USUAL_PADE if pade is None else pade, _HIGHEST_PADE, least=0)
    dead_times = dynamics.parameters.values(dynamics.values, Role.DELAY)
    delays = [float(dead_times[input_]) if dead_times.size else 0.0 for input_ in inputs]
    if pade is None and any(delays):
        warn(
            f"the dead time of {max(delays):.4g} s became a Padé approximation of order {order}, "
            f"which holds up to about {order / max(delays):.2g} rad/s. Give `pade` to choose the "
            "order, or 0 to leave the dead time out"
        )
    ratios = []
    for input_, delay in zip(inputs, delays, strict=True):
        numerator, denominator = dynamics.numerator(input_), dynamics.seen_by(input_).denominator
        if dynamics.step is not None:  # from powers of 1/z to powers of z
            surplus = dynamics.delay + len(numerator) - len(denominator)
            numerator = np.pad(numerator, (0, max(-surplus, 0)))
            denominator = np.pad(denominator, (0, max(surplus, 0)))
        with np.errstate(all="ignore"):
            above, below = _pade(delay, order)
            ratios.append((np.convolve(numerator, above), np.convolve(denominator, below)))
        if not (below.all() and np.isfinite(np.concatenate(ratios[-1])).all()):
            raise InputError(
                f"a Padé approximation of order {order} for {delay:.4g} s is beyond the range of "
                "floats: give a lower `pade`"
            )
    return ratios


def _pade(delay: float, order: int) -> Ratio:
    """The all-pass filter that is nearest to exp(−s × delay) at low frequencies."""
    powers = np.arange(order if delay else 0, -1, -1)
    weights = [math.comb(order, k) / math.perm(2 * order, k) for k in powers.tolist()]
    below = weights * np.float64(delay) ** powers
    return below * (-1.0) ** powers / below[0], below / below[0]


def for_scipy(ratio: Ratio, step: float | None) -> Any:
    """A `TransferFunction`, with conversions of its own if SciPy's would spoil it."""
    if _is_safe(ratio, step):
        return signal.TransferFunction(*ratio, **_clock(step))
    kind = DiscreteTransferFunction if step else ContinuousTransferFunction
    system = kind([1.0], ratio[1], **_clock(step))
    system.num = ratio[0]  # the constructor would drop coefficients that are small
    return system


def for_control(ratios: Sequence[Ratio], step: float | None, **names: Any) -> Any:
    """A transfer function from each input, or a state space if that is the only safe form."""
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    if all(_is_safe(ratio, step) for ratio in ratios):
        numerators, denominators = map(list, zip(*ratios, strict=True))
        return control.tf([numerators], [denominators], step or 0, **names)
    a, b, c, d = zip(*(_balanced(ratio, step) for ratio in ratios), strict=True)
    matrices = linalg.block_diag(*a), linalg.block_diag(*b), np.hstack(c), np.hstack(d)
    return control.ss(*matrices, step or 0, **names)


class _TransferFunction(signal.TransferFunction):
    """A transfer function whose `to_ss`, through which SciPy simulates, is balanced."""

    def to_ss(self) -> Any:
        return signal.StateSpace(*_balanced(self._ratio(), self.dt), **_clock(self.dt))

    def to_zpk(self) -> Any:
        kind = signal.ZerosPolesGain if self.dt else ContinuousZerosPolesGain
        return kind(*map(np.roots, self._ratio()), _leading(self._ratio()), **_clock(self.dt))

    def _ratio(self) -> Ratio:
        return np.asarray(self.num), np.asarray(self.den)


class DiscreteTransferFunction(_TransferFunction, signal.dlti):
    pass


class ContinuousTransferFunction(_TransferFunction, signal.lti):
    def to_discrete(self, dt: float, method: str = "zoh", alpha: float | None = None) -> Any:
        """Sample it as a state space, since polynomials in z cannot hold poles that lie close."""
        return self.to_ss().to_discrete(dt, method, alpha)


class ContinuousZerosPolesGain(signal.ZerosPolesGain, signal.lti):
    def to_tf(self) -> Any:
        return for_scipy(signal.zpk2tf(self.zeros, self.poles, self.gain), None)

    def to_ss(self) -> Any:
        return self.to_tf().to_ss()

    def to_discrete(self, dt: float, method: str = "zoh", alpha: float | None = None) -> Any:
        return self.to_tf().to_discrete(dt, method, alpha)


def _is_safe(ratio: Ratio, step: float | None) -> bool:
    """Whether the libraries' own conversion to a state space keeps the response."""
    sizes = _state_sizes(ratio[1], step)
    return sizes.max() < _WIDEST_SPAN * sizes.min() and abs(_leading(ratio)) > _DROPPED


def _balanced(ratio: Ratio, step: float | None) -> tuple[np.ndarray, ...]:
    """A, B, C and D of the companion form, with its states scaled to like sizes."""
    numerator, denominator = (x / ratio[1][0] for x in ratio)
    if len(denominator) == 1:  # a plain gain
        return *np.zeros((3, 1, 1)), numerator[None]
    numerator = np.pad(numerator, (len(denominator) - len(numerator), 0))
    sizes = _state_sizes(denominator, step)
    a = linalg.companion(denominator) * sizes / sizes[:, None]
    c = (numerator[1:] - numerator[0] * denominator[1:]) * sizes
    return a, np.eye(len(a), 1), c[None], numerator[None, :1]


def _state_sizes(denominator: np.ndarray, step: float | None) -> np.ndarray:
    """The size of each state of the companion form, over the first's. Delays change no size."""
    lags = np.trim_zeros(denominator, "b")
    if step or len(lags) == 1:
        return np.ones(max(len(denominator) - 1, 1))
    # Balancing passes over an integrator, so a lag as slow as the others stands in for each.
    stand_ins = np.poly([-np.abs(np.roots(lags)).min()] * (len(denominator) - len(lags)))
    balance: Any = linalg.get_lapack_funcs("gebal", dtype=float)
    sizes = balance(linalg.companion(np.convolve(lags, stand_ins)), scale=True)[3]
    return sizes / sizes[0]


def _leading(ratio: Ratio) -> float:
    """The numerator's first coefficient that is not zero, for a monic denominator."""
    numerator, denominator = ratio
    return numerator[np.argmax(numerator != 0)] / denominator[0]


def _clock(step: float | None) -> dict[str, float]:
    return {"dt": step} if step else {}
