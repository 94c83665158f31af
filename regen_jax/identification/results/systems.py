"""Ratios of polynomials as systems that SciPy and python-control simulate rightly in any units.

Both simulate a transfer function in its companion form. That loses every digit if the coefficients
span many orders of magnitude, as they do for a plant of high order whose time scale is far from a
second. Both also drop a numerator's leading coefficients if they are small.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, signal

from .rational import Ratio

# The companion form keeps six digits of a response if its states differ in size by less than this.
_WIDEST_SPAN = 1e8
_DROPPED = 1e-14  # by `scipy.signal.normalize`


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
    """SciPy simulates what `to_ss` gives."""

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
    numerator, denominator = ratio
    return numerator[np.argmax(numerator != 0)] / denominator[0]


def _clock(step: float | None) -> dict[str, float]:
    return {"dt": step} if step else {}
