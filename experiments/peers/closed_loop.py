"""An adaptive loop on x' = ax + bu, written out by hand for Numba and for SciPy.

Both filter x and u, integrate the sums of least squares, solve them within bounds for the
controller at every evaluation, and integrate the cost. The plant starts from rest.
"""

import numba
import numpy as np
from scipy.integrate import solve_ivp

from .numba_loops import inline, noise, threaded

STEPS, H, BANDWIDTH, POLE = 1000, 0.01, 5.0, 3.0
LOWER, UPPER = (0.0, 0.5), (3.0, 2.0)
NEGLIGIBLE = 2.0**-39


@inline
def clipped(a: float, b: float) -> tuple[float, float]:
    return min(max(a, LOWER[0]), UPPER[0]), min(max(b, LOWER[1]), UPPER[1])


@inline
def on_a_limit(z: tuple, a: float, b: float) -> tuple[float, float]:
    """The better of holding a or b, of those that are beyond their limits."""
    xx, xu, uu, xw, uw = z[4:]
    held_a, held_b = clipped(a, b)
    free_a, free_b = clipped((xw - xu * held_b) / xx, (uw - xu * held_a) / uu)
    if held_a != a and held_b != b:
        slope = xu / xx
        rest = uu - slope * xu
        first = xx * (held_a - a + slope * (free_b - b)) ** 2 + rest * (free_b - b) ** 2
        second = xx * (free_a - a + slope * (held_b - b)) ** 2 + rest * (held_b - b) ** 2
        return (held_a, free_b) if first <= second else (free_a, held_b)
    return (held_a, free_b) if held_a != a else (free_a, held_b)


@inline
def estimate(z: tuple) -> tuple[float, float]:
    """By elimination. A parameter that the sums leave open is 0, before it is clipped."""
    xx, xu, uu, xw, uw = z[4:]
    a = b = 0.0
    if xx > 0:
        slope = xu / xx
        rest = uu - slope * xu
        if rest > NEGLIGIBLE * (uu + slope * xu):
            b = (uw - slope * xw) / rest
            a = xw / xx - slope * b
            if not (LOWER[0] <= a <= UPPER[0] and LOWER[1] <= b <= UPPER[1]):
                return on_a_limit(z, a, b)
    elif uu > 0:
        b = uw / uu
    return clipped(a, b)


@inline
def field(z: tuple, a: float, b: float, reference: float, error: float) -> tuple:
    x, _, slow_x, slow_u = z[:4]
    seen, (a_hat, b_hat) = x + error, estimate(z)
    u = (POLE * (reference - seen) - a_hat * seen) / b_hat
    w = BANDWIDTH * (seen - slow_x)
    return (
        a * x + b * u,
        (x - 1) ** 2 + 0.01 * u**2,
        w,
        BANDWIDTH * (u - slow_u),
        slow_x * slow_x,
        slow_x * slow_u,
        slow_u * slow_u,
        slow_x * w,
        slow_u * w,
    )


@inline
def moved(z: tuple, h: float, k: tuple) -> tuple:
    return (
        z[0] + h * k[0],
        z[1] + h * k[1],
        z[2] + h * k[2],
        z[3] + h * k[3],
        z[4] + h * k[4],
        z[5] + h * k[5],
        z[6] + h * k[6],
        z[7] + h * k[7],
        z[8] + h * k[8],
    )


@threaded
def numba_study(theta: np.ndarray, words: np.ndarray, std: float) -> np.ndarray:
    """Each run's estimates and cost."""
    results = np.empty((len(theta), 3))
    for run in numba.prange(len(theta)):
        a, b, z = theta[run, 0], theta[run, 1], (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for step in range(STEPS):
            error = noise(step, words[0, run], words[1, run], std)
            first = field(z, a, b, 1.0, error)
            second = field(moved(z, H / 2, first), a, b, 1.0, error)
            third = field(moved(z, H / 2, second), a, b, 1.0, error)
            fourth = field(moved(z, H, third), a, b, 1.0, error)
            z = moved(
                moved(moved(moved(z, H / 6, first), H / 3, second), H / 3, third), H / 6, fourth
            )
        results[run, 0], results[run, 1] = estimate(z)
        results[run, 2] = z[1]
    return results


def scipy_study(theta: np.ndarray) -> np.ndarray:
    """Without noise, whose jumps would slow an adaptive solver down many times."""
    plain_field, plain_estimate = field.py_func, estimate.py_func
    results = []
    for a, b in theta:
        z = solve_ivp(
            lambda t, z, a=a, b=b: plain_field(tuple(z.tolist()), a, b, 1.0, 0.0),
            (0.0, STEPS * H),
            np.zeros(9),
            rtol=1e-6,
            atol=1e-9,
        ).y[:, -1]
        results.append((*plain_estimate(z), z[1]))
    return np.array(results)
