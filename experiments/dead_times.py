"""Whether `delay="auto"` finds the best minimum on random plants, and its intervals hold the truth.

python experiments/dead_times.py [PLANTS] [SEED]

The plants are simulated by their modes, which shares no code with the fit. The best minimum is the
least that SciPy reaches, from the truth and from dead times all over the record.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

import regen_jax as rj

INPUTS = ("step", "pulse", "steps", "switching")
ORDERS = ("one lag", "two lags", "ringing")


class Case(NamedTuple):
    labels: tuple[str, ...]
    times: np.ndarray
    input_: np.ndarray
    output: np.ndarray
    denominator: np.ndarray
    delay: float
    gain: float
    steady: bool


def unit_response(
    denominator: np.ndarray, delay: float, times: np.ndarray, input_: np.ndarray
) -> np.ndarray:
    """Of the plant with gain 1, which had settled at the first input: a sum of step responses."""
    residues, poles, _ = signal.residue(denominator[-1:], np.append(denominator, 0), tol=1e-12)
    moves = np.flatnonzero(np.diff(input_)) + 1
    since = np.maximum(times[:, None] - times[moves] - delay, 0)
    return (np.exp(since[..., None] * poles) @ residues).real @ np.diff(input_)[moves - 1]


def random_case(random: np.random.Generator) -> Case:
    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    rows, second = int(between(150, 1000)), between(1e-3, 1e2)
    uneven, steady = random.random(2) < 0.5
    times = second * np.cumsum(random.uniform(0.5, 1.5, rows) if uneven else np.ones(rows))
    lag = second * between(2, rows / 10)
    delay = min(lag * between(0.05, 10), second * rows / 4)
    order, shape = random.choice(ORDERS), random.choice(INPUTS)
    denominator = {
        "one lag": np.array([1, 1 / lag]),
        "two lags": np.poly([-1 / lag, -1 / max(lag * between(0.1, 0.7), second)]),
        "ringing": np.array([1, 2 * between(0.1, 0.7) / lag, lag**-2]),
    }[order]
    row = np.arange(rows) / rows
    input_ = {
        "step": 1.0 * (row > 0.1),
        "pulse": 1.0 * ((row > 0.1) & (row < 0.3)),
        "steps": random.normal(size=6)[(6 * row).astype(int)],
        "switching": random.choice([0.0, 1.0], 40)[(40 * row).astype(int)],
    }[shape] * between(0.1, 100) + random.normal()
    gain = random.choice([-1, 1]) * between(1e-2, 1e2)
    clean = gain * unit_response(denominator, delay, times, input_)
    output = clean + clean.std() * (10 + between(0.005, 0.2) * random.normal(size=rows))
    labels = order, shape, "uneven steps" if uneven else "even steps"
    labels += ("from steady" if steady else "free start",)
    return Case(labels, times, input_, output, denominator, delay, gain, steady)


def least_misfit(case: Case) -> float:
    """The squared misfit at SciPy's best minimum, for the structure that is fitted."""
    elapsed = case.times - case.times[0]

    def misfit(x: np.ndarray) -> np.ndarray:
        denominator = np.append(1, case.denominator[1:] * np.exp(x[1:]))
        columns = [
            np.ones_like(elapsed),
            unit_response(denominator, x[0] * elapsed[-1], elapsed, case.input_),
        ]
        if not case.steady:
            modes = np.exp(np.outer(np.roots(denominator), elapsed))
            columns += [*modes.real, *modes.imag]
        table = np.column_stack(columns)
        return (case.output - table @ np.linalg.lstsq(table, case.output)[0]) / case.output.std()

    zeros = np.zeros(len(case.denominator) - 1)
    scan = sorted(np.linspace(0, 0.6, 60), key=lambda x: np.sum(misfit(np.append(x, zeros)) ** 2))
    bounds = np.append(0, zeros - 4), np.append(1, zeros + 4)
    found = [
        optimize.least_squares(misfit, np.append(start, zeros), bounds=bounds, x_scale="jac").cost
        for start in (case.delay / elapsed[-1], *scan[:2])
    ]
    return 2 * min(found) * case.output.var()


def judged(case: Case) -> dict[str, bool]:
    data = {"t": case.times, "u": case.input_, "y": case.output}
    model = f"tf:{len(case.denominator) - 1}"
    with warnings.catch_warnings(action="ignore"):
        fit = rj.identify(
            data,
            time="t",
            inputs="u",
            output="y",
            model=model,
            delay="auto",
            from_steady=case.steady,
        )
    least, values, errors = least_misfit(case), fit.derived, fit.derived_stderr
    # Within a tenth of one row's share, which is a third of a standard error.
    best = np.sum((case.output - fit.predicted) ** 2) <= least * (1 + 0.1 / len(case.times))
    first = fit.parameters[0]
    return {
        "best minimum": bool(best),
        "dead time held": abs(values["dead_time"] - case.delay) <= 1.96 * errors["dead_time"],
        "gain held": abs(values["gain"] - case.gain) <= 1.96 * errors["gain"],
        "a1 held": abs(first.value - case.denominator[1]) <= 1.96 * first.stderr,
        "warned": bool(fit.warnings),
    }


if __name__ == "__main__":
    plants, seed = (int(x) for x in [*sys.argv[1:], *["200", "0"][len(sys.argv) - 1 :]])
    groups = collections.defaultdict(list)
    for number in range(plants):
        case = random_case(np.random.default_rng([seed, number]))
        result = judged(case)
        for label in ("all", *case.labels):
            groups[label].append(result)
        if not result["best minimum"]:
            print(f"plant {number} missed the best minimum: {', '.join(case.labels)}")
    print(f"{'':14}{'plants':>7}" + "".join(f"{name:>16}" for name in groups["all"][0]))
    for label, results in sorted(groups.items()):
        shares = np.mean([list(result.values()) for result in results], axis=0)
        print(f"{label:14}{len(results):7}" + "".join(f"{share:16.1%}" for share in shares))
