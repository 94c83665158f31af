"""How often the 95% intervals of `fit` hold the truth, behind an equation, with default settings.

Each case draws a plant, an input and its hold, gaps, a noise level, a bandwidth, and which term of
the equation has no parameter. SciPy gives the exact response. Give a seed as the argument to draw
other cases.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from common import print_table
from scipy import linalg, signal

import regen_jax as rj

CASES, PRESETS = 200, ("robust", "tracking", "adaptive", "iv")
INPUTS, GAPS = ("step", "binary", "sines", "loop"), ("none", "clock", "NaN", "scattered")


class Case(NamedTuple):
    """It is `well_posed` if the Cramér–Rao bound of each parameter is under 5% of its value."""

    model: rj.Equation
    log: dict[str, np.ndarray]
    ts: np.ndarray
    truth: np.ndarray
    well_posed: bool
    traits: dict[str, str]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def denominator(random: np.random.Generator, order: int) -> np.ndarray:
    """For a plant whose poles are near 1 rad/s."""
    pair = [1.0, 2 * log_uniform(random, 0.1, 1.5), 1.0]
    lag = [1.0, log_uniform(random, 0.5, 2.0)]
    return np.array([lag, pair, np.polymul(lag, pair)][order - 1])


def response(gain: float, poles: np.ndarray, u: np.ndarray, dt: float, held: bool) -> np.ndarray:
    """From rest. A smooth input is given at eight times the rate of the rows."""
    top, bottom, _ = signal.cont2discrete(
        ([gain], poles), dt / (1 if held else 8), "zoh" if held else "foh"
    )
    return signal.lfilter(top[0], bottom, u)[:: 1 if held else 8]


def in_loop(
    gain: float, poles: np.ndarray, wanted: np.ndarray, noise: np.ndarray, dt: float
) -> np.ndarray:
    """The output of a digital PI controller, which sees the noise."""
    a, b, c, *_ = signal.cont2discrete(signal.tf2ss([gain], poles), dt)
    static, x, total, u = gain / poles[-1], np.zeros(len(a)), 0.0, []
    for reference, v in zip(wanted, noise, strict=True):
        error = reference - (c[0] @ x + v)
        total += dt * error
        u.append(poles[1] / len(a) ** 2 * (error + 0.3 * total) / static)
        x = a @ x + b[:, 0] * u[-1]
    return np.array(u)


def drawn(random: np.random.Generator) -> Case:
    order, kind, gaps = (
        random.choice([1, 2, 3], p=[0.4, 0.45, 0.15]),
        random.choice(INPUTS),
        random.choice(GAPS),
    )
    poles, dt, rows = (
        denominator(random, order),
        log_uniform(random, 0.01, 0.15),
        int(log_uniform(random, 600, 6000)),
    )
    gain, share = log_uniform(random, 0.1, 10.0), log_uniform(random, 0.002, 0.2)
    t, fine = np.arange(rows) * dt, np.arange(8 * rows) * dt / 8
    tones = [(log_uniform(random, low, 2 * low), random.uniform(0, 6.3)) for low in (0.2, 0.5, 1.2)]
    noise = share * gain / poles[-1] * random.normal(size=rows)
    if kind == "step":
        u = 1.0 * (t >= random.uniform(0, 0.2) * t[-1])
    elif kind == "binary":
        hold = max(round(log_uniform(random, 0.3, 3.0) / dt), 2)
        u = np.repeat(np.sign(random.normal(size=rows)), hold)[:rows]
    elif kind == "sines":
        u = sum(np.sin(w * fine + phase) for w, phase in tones)
    else:
        wanted = gain / poles[-1] * sum(np.sin(w * t + phase) for w, phase in tones)
        u = in_loop(gain, poles, wanted, noise, dt)
    held = kind != "sines"
    y = response(gain, poles, u, dt, held) + noise

    kept, start = np.ones(rows, bool), random.integers(1, rows - 100)
    if gaps == "scattered":
        kept = random.random(rows) > 0.03
    elif gaps != "none":
        kept[start : start + random.integers(3, 100)] = False
    log = {"u": u if held else u[::8], "y": np.where(kept, y, np.nan)}
    shown = kept if gaps == "clock" else slice(None)

    # The plant runs `speed` times as fast, which scales its coefficients.
    speed, known = log_uniform(random, 0.01, 100.0), random.integers(order + 2)
    coefficients = np.append(poles, gain)
    sizes = coefficients * speed ** np.minimum(np.arange(order + 2), order)
    names = [f"p{i}" for i in range(order + 2)]
    terms = ["" if i == known else f"{name}*" for i, name in enumerate(names)]
    text = (
        " + ".join(f"{terms[i]}y" + "'" * (order - i) for i in range(order + 1))
        + f" = {terms[-1]}u"
    )
    bandwidth = min(log_uniform(random, 0.3, 6.0), 0.5 / dt)
    model = rj.Equation(text, names[:known] + names[known + 1 :], speed * bandwidth)

    slopes = []
    for change in np.delete(np.diag(1e-6 * coefficients), known, axis=0):
        ends = [coefficients + sign * change for sign in (1, -1)]
        slopes.append(
            np.subtract(*(response(x[-1], x[:-1], u, dt, held) for x in ends))[kept] / 2e-6
        )
    bound = noise.std() * np.linalg.norm(linalg.pinv(np.array(slopes)), axis=0)
    traits = {
        "order": str(order),
        "input": str(kind),
        "gaps": str(gaps),
        "form": "monic" if known == 0 else "other",
    }
    log = {name: x[shown] for name, x in log.items()}
    return Case(
        model,
        log,
        t[shown] / speed,
        np.delete(sizes / sizes[known], known),
        bound.max() < 0.05,
        traits,
    )


def outcome(name: str, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter: its error in standard errors, and whether it is identified."""
    found = rj.fit(rj.preset(name, model=case.model), case.log, ts=case.ts)
    theta, stderr, identified = (
        np.asarray(x)[-1] for x in (found.theta, found.stderr, found.identified)
    )
    return (theta - case.truth) / stderr, identified


def summary(cases: list[Case], outcomes: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    errors, identified = map(np.concatenate, zip(*outcomes, strict=True))
    posed = np.concatenate([np.full(case.truth.size, case.well_posed) for case in cases])
    errors = np.abs(errors[identified])
    return [
        f"{100 * (errors < 1.96).mean():.1f}",
        f"{errors.max():.1f}",
        f"{100 * identified[posed].mean():.1f}",
    ]


if __name__ == "__main__":
    rj.configure()
    warnings.simplefilter("ignore", rj.EstimationWarning)
    random = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 0)
    cases = [drawn(random) for _ in range(CASES)]
    print(f"{sum(case.well_posed for case in cases)} of {CASES} cases are well posed")
    rows = ([name, *summary(cases, [outcome(name, case) for case in cases])] for name in PRESETS)
    print_table(["", "Held, %", "Worst, in errors", "Identified if well posed, %"], rows)
