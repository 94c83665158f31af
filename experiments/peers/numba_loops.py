"""RK4 in Numba, threaded over runs, with fast maths.

Like the library, each loop draws the noise, evaluates the signal twice a step, and integrates ψψᵀ.
"""

import math

import numba
import numpy as np

STEPS, H, BETA, GAMMA, ALPHA, RATE = 3000, 0.01, 0.4, 2.0, 1.0, 0.1

inline = numba.njit(fastmath=True, inline="always", error_model="numpy")
threaded = numba.njit(fastmath=True, parallel=True, error_model="numpy")


@inline
def scramble(x: int) -> int:
    x = np.uint32((x ^ (x >> 16)) * 0x85EBCA6B)
    x = np.uint32((x ^ (x >> 13)) * 0xC2B2AE35)
    return np.uint32(x ^ (x >> 16))


@inline
def noise(step: int, first: int, second: int, std: float) -> float:
    bits = scramble(np.uint32(scramble(np.uint32(step) ^ first) + second))
    return std * math.sqrt(3) * (np.int32(bits) + 0.5) * 2.0**-31


@inline
def field(x: tuple, delta: float, y: float) -> tuple:
    phi11, phi21, xi1, y2, theta = x
    energy, turn = (phi11**2 + phi21**2) / 2 - BETA, ALPHA * delta
    return (
        -turn * phi21,
        turn * phi11 - energy * phi21,
        turn * y2,
        ALPHA * (y - delta * xi1) - energy * y2,
        GAMMA * phi21 * (y2 - phi21 * theta),
    )


@inline
def moved(x: tuple, h: float, k: tuple) -> tuple:
    return x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3], x[4] + h * k[4]


@threaded
def scalar_paper(
    size: np.ndarray, rate: np.ndarray, theta: np.ndarray, words: np.ndarray, std: float
) -> tuple[np.ndarray, np.ndarray]:
    estimates, energies = np.empty(size.size), np.empty(size.size)
    for run in numba.prange(size.size):
        x, start, energy, truth = (1.0, 0.0, 0.0, 0.0, 0.0), size[run], 0.0, theta[run]
        for step in range(STEPS):
            middle = size[run] * math.exp(-rate[run] * (step + 0.5) * H)
            end = size[run] * math.exp(-rate[run] * (step + 1) * H)
            n = noise(step, words[0, run], words[1, run], std)
            a = field(x, start, start * truth + n)
            b = field(moved(x, H / 2, a), middle, middle * truth + n)
            c = field(moved(x, H / 2, b), middle, middle * truth + n)
            d = field(moved(x, H, c), end, end * truth + n)
            x = moved(moved(moved(moved(x, H / 6, a), H / 3, b), H / 3, c), H / 6, d)
            start, energy = end, energy + H * middle**2
        estimates[run], energies[run] = x[4], energy
    return estimates, energies


@inline
def sample(
    rows: np.ndarray, size: np.ndarray, rate: np.ndarray, theta: np.ndarray, step: int, n: float
) -> None:
    """Fill [ψ | w] at the step's start, middle and end."""
    for i in range(4):
        rows[0, i] = rows[2, i]
        rows[1, i] = size[i] * math.exp(-rate[i] * (step + 0.5) * H)
        rows[2, i] = size[i] * math.exp(-rate[i] * (step + 1) * H)
    for at in range(3):
        rows[at, 4] = n
        for i in range(4):
            rows[at, 4] += rows[at, i] * theta[i]


@threaded
def vector_least_squares(
    size: np.ndarray, rate: np.ndarray, theta: np.ndarray, words: np.ndarray, std: float
) -> np.ndarray:
    """The integrals of [ψ | w][ψ | w]ᵀ, in their upper triangle."""
    sums = np.zeros((len(size), 5, 5))
    for run in numba.prange(len(size)):
        rows, total = np.empty((3, 5)), np.zeros((5, 5))
        a, r, truth = size[run], rate[run], theta[run]
        rows[2, :4] = a
        for step in range(STEPS):
            sample(rows, a, r, truth, step, noise(step, words[0, run], words[1, run], std))
            for i in range(5):
                for j in range(i, 5):
                    ends = rows[0, i] * rows[0, j] + rows[2, i] * rows[2, j]
                    total[i, j] += H / 6 * (ends + 4 * rows[1, i] * rows[1, j])
        sums[run] = total
    return sums


@inline
def minor2(x: np.ndarray, a: int, b: int) -> float:
    return x[10 + a] * x[15 + b] - x[10 + b] * x[15 + a]


@inline
def minor3(x: np.ndarray, a: int, b: int, c: int) -> float:
    return x[5 + a] * minor2(x, b, c) - x[5 + b] * minor2(x, a, c) + x[5 + c] * minor2(x, a, b)


@inline
def minor4(x: np.ndarray, a: int, b: int, c: int, d: int) -> float:
    first = x[a] * minor3(x, b, c, d) - x[b] * minor3(x, a, c, d)
    return first + x[c] * minor3(x, a, b, d) - x[d] * minor3(x, a, b, c)


@inline
def vector_field(x: np.ndarray, rows: np.ndarray, at: int, slope: np.ndarray) -> None:
    """x holds Kreisselmeier's [Ψ | W] by rows, then Φ₁₁ and Φ₂₁, then ξ₁, Y₂ and θ̂."""
    delta = minor4(x, 0, 1, 2, 3)
    y = -minor4(x, 1, 2, 3, 4), minor4(x, 0, 2, 3, 4), -minor4(x, 0, 1, 3, 4), minor4(x, 0, 1, 2, 4)
    scale = 1 / math.sqrt(1 + delta**2)
    for i in range(4):
        own = x[20], x[21], x[22 + i], x[26 + i], x[30 + i]
        rates = field(own, scale * delta, scale * y[i])
        slope[20], slope[21], slope[22 + i], slope[26 + i], slope[30 + i] = rates
        for j in range(5):
            slope[5 * i + j] = rows[at, i] * rows[at, j] - RATE * x[5 * i + j]


@threaded
def vector_paper(
    size: np.ndarray, rate: np.ndarray, theta: np.ndarray, words: np.ndarray, std: float
) -> tuple[np.ndarray, np.ndarray]:
    estimates, grams = np.empty(size.shape), np.zeros((len(size), 4, 4))
    for run in numba.prange(len(size)):
        rows, gram = np.empty((3, 5)), np.zeros((4, 4))
        x, stage, slope, total = np.zeros(34), np.empty(34), np.empty(34), np.empty(34)
        a, r, truth = size[run], rate[run], theta[run]
        rows[2, :4], x[20] = a, 1.0
        for step in range(STEPS):
            sample(rows, a, r, truth, step, noise(step, words[0, run], words[1, run], std))
            vector_field(x, rows, 0, slope)
            for i in range(34):
                stage[i], total[i] = x[i] + H / 2 * slope[i], slope[i]
            for h in (H / 2, H):
                vector_field(stage, rows, 1, slope)
                for i in range(34):
                    stage[i], total[i] = x[i] + h * slope[i], total[i] + 2 * slope[i]
            vector_field(stage, rows, 2, slope)
            for i in range(34):
                x[i] += H / 6 * (total[i] + slope[i])
            for i in range(4):
                for j in range(i, 4):
                    gram[i, j] += H * rows[1, i] * rows[1, j]
        estimates[run], grams[run] = x[30:], gram
    return estimates, grams
