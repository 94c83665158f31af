"""Systems to fit with no guess: measured records, NIST's problems, and simulated ones.

Nothing here uses regen_jax, so the truth is independent of it.
"""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.signal import lfilter

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A system's text, its logs, and what a good fit is."""

    name: str
    text: str
    logs: list[Columns]  # one for each experiment; an input holds until the next row
    time: str | None
    weights: str | None
    truth: dict[str, float]
    readings: dict[str, int]  # how many each output has, in all the logs
    limit: float  # the highest cost that counts as the optimum
    twins: Sequence[dict[str, float]] = ()  # changes to the truth that fit exactly as well
    correlated: bool = False  # whether the noise is

    def cost(self, rmse: Mapping[str, float]) -> float:
        """The sum of squared errors with equal weights, and otherwise the sum of n·log SSE."""
        counts = np.array(list(self.readings.values()))
        squares = counts * np.array([rmse[name] for name in self.readings], float) ** 2
        return float(squares.sum() if self.weights == "equal" else counts @ np.log(squares))

    def reached(self, residuals: Mapping[str, Any]) -> bool:
        """Whether these errors are the optimum's: by output, all logs joined, NaN if not read."""
        rmse = {}
        for name, count in self.readings.items():
            errors = np.asarray(residuals[name], float)
            if np.count_nonzero(~np.isnan(errors)) != count:  # the simulation failed on the way
                return False
            rmse[name] = np.sqrt(np.nanmean(errors**2))
        return self.cost(rmse) <= self.limit

    def nearest_truth(self, found: Mapping[str, float]) -> dict[str, float]:
        """The truth, with the signs and swaps that bring it nearest to these values."""
        return min(
            (self.truth | twin for twin in ({}, *self.twins)),
            key=lambda one: sum(abs((found[k] - one[k]) / v) for k, v in self.truth.items()),
        )


# A record's text, its log, its outputs, its least sum of squared errors, and the values there.
RECORDS = {
    "tanks_plain": (
        "tanks/plain.txt", "train.csv", "y", 372.46,
        {"k1": 0.05394, "k3": 0.08972, "k4": 0.07468},
    ),
    "tanks_overflow": (  # the sum falls to 47.80 at these values
        "tanks/overflow.txt", "train.csv", "y", 47.83,
        {"k1": 0.02118, "k3": 0.02582, "k4": 0.05933, "k6": 0.1861, "leak": 0.1292,
         "offset": 3.180, "upper_rim": 7.520, "lower_rim": 6.791},
    ),
    "pelts": (
        "pelts/model.txt", "pelts.csv", "hare lynx", 594.745,
        {"birth": 0.4812, "predation": 0.02483, "growth": 0.02753, "death": 0.9260},
    ),
    "pinene": (
        "pinene/model.txt", "pinene.csv", "pinene dipentene ocimene pyronene dimer", 19.8722,
        {"k1": 5.926e-5, "k2": 2.963e-5, "k3": 2.047e-5, "k4": 2.745e-4, "k5": 3.998e-5},
    ),
    "theophylline": (
        "theophylline/model.txt", "subjects.csv", "conc", 65.589,
        {"absorption": 1.7367, "elimination": 0.07877, "volume": 0.4327},
    ),
    "cell": (
        "cell/model.txt", "mixed.csv", "voltage", 0.621565,
        {"R0": 0.03138, "R1": 0.02025, "tau": 27.83, "c0": 2.662864, "c1": 7.074865,
         "c2": -23.214473, "c3": 39.277859, "c4": -30.947207, "c5": 9.284955},
    ),
}  # fmt: skip


def records(folder: str | Path) -> list[Problem]:
    """The measured records. A fit must come within 0.1% of the least sum of squared errors."""
    problems = []
    for name, (model, log, outputs, least, truth) in RECORDS.items():
        path = Path(folder, model)
        table = np.genfromtxt(path.with_name(log), delimiter=",", names=True)
        columns = [column for column in table.dtype.names if column != "subject"]
        parts = np.split(table, np.flatnonzero(np.diff(table["t"]) < 0) + 1)
        logs = [{column: part[column].copy() for column in columns} for part in parts]
        readings = dict.fromkeys(outputs.split(), len(table))
        text = path.read_text()
        problems.append(Problem(name, text, logs, "t", "equal", truth, readings, 1.001 * least))
    return problems


def nist(folder: str | Path) -> list[Problem]:
    """NIST's nonlinear regressions. A fit must have the certified sum of squares, to 1e-6."""
    problems = []
    for path in sorted(Path(folder).glob("*.dat")):
        page = path.read_text()
        if "Nonlinear Least Squares" not in page:
            continue
        (formula,) = re.findall(r"^ +((?:y|log\[y\]) += .*?)\+ +e\s*$", page, re.M | re.S)
        text = " ".join(formula.split()).translate(str.maketrans("[]", "()"))
        text = text.replace("**", "^").replace("arctan", "atan")
        truth = {k: float(v) for k, v in re.findall(r"^ +(b\d) = +\S+ +\S+ +(\S+)", page, re.M)}
        least = float(re.findall(r"Residual Sum of Squares: +(\S+)", page)[0])
        header, *rows = page.rpartition("Data:")[2].splitlines()
        log = dict(zip(header.split(), np.loadtxt(rows).T.copy(), strict=True))
        # Lanczos1's errors are only 100 times those of evaluating its formula.
        rounding = 10 * np.finfo(float).eps * np.linalg.norm(log["y"])
        limit = (np.sqrt(least * (1 + 1e-6)) + rounding) ** 2
        readings = {text.split(" = ")[0]: len(log["y"])}
        problems.append(Problem(path.stem, text, [log], None, "equal", truth, readings, limit))
    return problems


class Draw:
    """One random problem in the making.

    A recipe simulates in units that make its numbers near 1. The truth and the logs are then
    converted to random units, so each parameter states its own.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name, self.random = name, np.random.default_rng([seed, *name.encode()])
        self.uneven, self.missing, self.correlated = self.random.random(3) < [0.3, 0.3, 0.3]
        self.unit: dict[str, float] = {}
        self.truth: dict[str, float] = {}
        self.logs: list[Columns] = []
        self.outputs: list[str] = []

    def units(self, columns: str) -> list[float]:
        """A unit from 1e-6 to 1e6 for each of these columns. Those joined by `=` share one."""
        units = [float(f"{10 ** self.random.uniform(-6, 6):.3g}") for _ in columns.split()]
        for names, unit in zip(columns.split(), units, strict=True):
            self.unit |= dict.fromkeys(names.split("="), unit)
        return units

    def about(self, size: float, spread: float = 2.0) -> float:
        return size * spread ** self.random.uniform(-1, 1)

    def sign(self) -> float:
        return float(self.random.choice([-1, 1]))

    def near(self, name: str, size: float, unit: float, spread: float = 2.0) -> float:
        """Draw a parameter within a factor of this size."""
        value = self.about(size, spread)
        self.truth[name] = float(value * unit)
        return value

    def either(self, name: str, size: float, unit: float, spread: float = 2.0) -> float:
        return self.near(name, self.sign() * size, unit, spread)

    def flipped(self, *names: str) -> dict[str, float]:
        return {name: -self.truth[name] for name in names}

    def times(self, span: float, rows: int) -> np.ndarray:
        steps = self.random.uniform(0.2, 1.8, rows - 1) if self.uneven else np.ones(rows - 1)
        return np.append(0, steps.cumsum()) * span / steps.sum()

    def steps(self, low: float, high: float, rows: int, levels: int = 16) -> np.ndarray:
        """An input that covers a range in random order, and holds each level for a random time."""
        changes = np.sort(self.random.choice(np.arange(1, rows), levels - 1, replace=False))
        values = self.random.permutation(np.linspace(low, high, levels))
        return values[np.searchsorted(changes, np.arange(rows), side="right")]

    def solve(
        self, slopes: Callable[..., Any], start: Sequence[float], t: np.ndarray, *inputs: np.ndarray
    ) -> np.ndarray:
        """Each state at each time, where `slopes` takes the states and then the held inputs."""
        held = np.reshape(inputs, (len(inputs), len(t))).T
        changes = np.flatnonzero(np.diff(held, axis=0).any(axis=1)) + 1
        states = np.tile(np.array(start, float), (len(t), 1))
        for first, last in itertools.pairwise(np.unique([0, *changes, len(t) - 1])):
            states[first : last + 1], report = odeint(
                lambda x, _, u: slopes(*x, *u), states[first], t[first : last + 1], (held[first],),
                rtol=1e-10, atol=1e-13, mxstep=100_000, full_output=True,
            )  # fmt: skip
            assert report["message"] == "Integration successful.", self.name
        return states.T

    def log(self, outputs: Columns, **exact: np.ndarray) -> None:
        self.outputs = list(outputs)
        self.logs.append({k: v * self.unit[k] for k, v in (exact | outputs).items()})

    def problem(self, text: str, *twins: dict[str, float]) -> Problem:
        """Add noise of 1 to 5% of each output's spread, and blank a tenth of some logs' cells."""
        correlated = bool(self.correlated) and len(self.logs[0][self.outputs[0]]) >= 200
        memory, readings, limit = 0.8 * correlated, {}, 0.0
        for name in self.outputs:
            level = self.random.uniform(0.01, 0.05) * np.hstack([x[name] for x in self.logs]).std()
            errors = []
            for log in self.logs:
                white = self.random.normal(0, level, len(log[name]))
                white[1:] *= np.sqrt(1 - memory**2)
                noise = lfilter([1], [1, -memory], white)
                noise[self.random.random(len(noise)) < 0.1 * self.missing] = np.nan
                log[name] = log[name] + noise
                errors.extend(noise[~np.isnan(noise)])
            readings[name] = len(errors)
            limit += len(errors) * np.log(np.square(errors).sum())
        text, time = text.replace("; ", "\n"), "t" if "t" in self.unit else None
        return Problem(
            self.name, text, self.logs, time, None, self.truth, readings, limit, twins, correlated
        )


def lag(d: Draw) -> Problem:
    T, U, Y = d.units("t u y")
    tau, gain = d.near("tau", 2, T, 3), d.either("gain", 3, Y / U, 3)
    offset = d.either("offset", 10, Y, 3)
    t, u = d.times(60, 300), d.steps(-1, 1, 300)
    (x,) = d.solve(lambda x, u: [(gain * u - x) / tau], [d.sign() * d.about(2)], t, u)
    d.log({"y": x + offset}, t=t, u=u)
    return d.problem("tau*x' + x = gain*u; y = x + offset")


def spring(d: Draw) -> Problem:
    T, F, X = d.units("t force x")
    m, c = d.near("m", 1, F * T**2 / X), d.near("c", 0.5, F * T / X, 3)
    k = d.near("k", 9, F / X)
    for _ in range(2):
        t, force = d.times(30, 300), d.steps(-1, 1, 300)
        start = d.random.normal(0, 0.1, 2)
        x, _ = d.solve(lambda x, v, f: [v, (f - c * v - k * x) / m], start, t, force)
        d.log({"x": x}, t=t, force=force)
    return d.problem("m*x'' + c*x' + k*x = force")


def motor(d: Draw) -> Problem:
    T, V, A = d.units("t voltage current")
    L, R = d.near("L", 0.2, V * T / A), d.near("R", 1, V / A)
    K, B = d.near("K", 1, V * T, 1.5), d.near("B", 0.3, V * A * T**2)
    t, u = d.times(20, 500), d.steps(-1, 1, 500)
    start = d.random.normal(0, 0.3, 2)
    i, _ = d.solve(lambda i, w, u: [(u - R * i - K * w) / L, K * i - B * w], start, t, u)
    d.log({"current": i}, t=t, voltage=u)
    return d.problem(
        f"J := {V * A * T**3!r}; L*current' = voltage - R*current - K*speed; "
        "J*speed' = K*current - B*speed",
        d.flipped("K"),
    )


def duffing(d: Draw) -> Problem:
    T, U, X = d.units("t u x")
    c, k = d.near("c", 0.6, 1 / T, 1.5), d.near("k", 4, T**-2)
    cubic, b = d.either("cubic", 2, (X * T) ** -2), d.either("b", 1, X / U / T**2)
    # A softening spring must stay inside its well.
    reach = np.sqrt(k / abs(cubic)) * (1.0 if cubic > 0 else 0.2)
    t, u = d.times(50, 500), d.steps(-1, 1, 500) * reach * k / abs(b)
    start = reach * d.random.uniform(-1, 1, 2)
    x, _ = d.solve(lambda x, v, u: [v, b * u - c * v - k * x - cubic * x**3], start, t, u)
    d.log({"x": x}, t=t, u=u)
    return d.problem("x'' + c*x' + k*x + cubic*x^3 = b*u")


def pendulum(d: Draw) -> Problem:
    """Fourteen swings. Both terms are written with the wrong sign."""
    T, Y = d.units("t angle")
    a, c = d.near("a", -40, T**-2, 3), d.near("c", -0.15, 1 / T)
    t, start = d.times(14 * 2 * np.pi / np.sqrt(-a), 500), [d.sign() * d.about(1.5, 1.5), d.sign()]
    angle, _ = d.solve(lambda q, w: [w, a * np.sin(q) + c * w], start, t)
    d.log({"angle": angle}, t=t)
    return d.problem(f"q'' = a*sin(q) + c*q'; angle = {Y!r}*q")


def van_der_pol(d: Draw) -> Problem:
    T, X = d.units("t x")
    mu, nu, w = d.near("mu", 1.5, 1 / T), d.near("nu", 1.5, X**-2 / T), d.near("w", 1, 1 / T, 1.5)
    t, start = d.times(40, 400), d.random.normal(0, 1, 2)
    x, _ = d.solve(lambda x, v: [v, (mu - nu * x**2) * v - w**2 * x], start, t)
    d.log({"x": x}, t=t)
    return d.problem("x'' = (mu - nu*x^2)*x' - w^2*x", d.flipped("w"))


def fitzhugh_nagumo(d: Draw) -> Problem:
    T, U, V = d.units("t stimulus v")
    a, b = d.near("a", 1, 1 / T, 1.3), d.near("b", 1 / 3, V**-2 / T, 1.5)
    g, c = d.either("g", 1, V / U / T, 1.3), d.near("c", 0.08, T**-2, 1.3)
    e, f = d.near("e", 0.056, V / T**2, 1.3), d.near("f", 0.064, 1 / T, 1.3)
    t, u = d.times(200, 600), d.steps(0, 1.2, 600, 8) * np.sign(g)
    start = d.random.uniform(-1, 1, 2)
    v, _ = d.solve(lambda v, w, u: [a * v - b * v**3 - w + g * u, c * v + e - f * w], start, t, u)
    d.log({"v": v}, t=t, stimulus=u)
    return d.problem("v' = a*v - b*v^3 - w + g*stimulus; w' = c*v + e - f*w")


def lorenz(d: Draw) -> Problem:
    T, X = d.units("t x")
    sigma, rho = d.near("sigma", 10, 1 / T, 1.3), d.near("rho", 30, 1 / T, 1.3)
    beta, g = d.near("beta", 8 / 3, 1 / T, 1.3), d.near("g", 1, (X * T) ** -2)
    t, start = d.times(4, 400), d.random.normal([0, 0, 25], 5)
    x, _, _ = d.solve(
        lambda x, y, z: [sigma * (y - x), x * (rho - z) - y, g * x * y - beta * z], start, t
    )
    d.log({"x": x}, t=t)
    return d.problem(f"x' = sigma*(y - x); y' = x*(rho - z) - y/{T!r}; z' = g*x*y - beta*z")


def monod(d: Draw) -> Problem:
    T, S, X = d.units("t feed biomass")
    mu, K = d.near("mu", 0.6, 1 / T, 1.5), d.near("K", 3, S)
    Y, decay = d.near("Y", 0.5, X / S), d.near("decay", 0.04, 1 / T)

    def slopes(x: float, s: float) -> list[float]:
        growth = mu * s / (K + s) * x
        return [growth - decay * x, -growth / Y]

    for feed in (4.0, 8.0, 16.0):
        t = d.times(30, 50)
        x, _ = d.solve(slopes, [d.about(0.2), feed], t)
        d.log({"biomass": x}, t=t, feed=np.full(50, feed))
    return d.problem(
        "growth := mu*s/(K + s)*biomass; biomass' = growth - decay*biomass; s' = -growth/Y; "
        "s(0) = feed"
    )


def epidemic(d: Draw) -> Problem:
    T, N = d.units("t infected")
    beta, gamma = d.near("beta", 0.6, 1 / N / T, 1.5), d.near("gamma", 0.12, 1 / T, 1.5)
    t, start = d.times(60, 80), [d.about(1, 1.3), d.about(0.005, 3)]
    _, i = d.solve(lambda s, i: [-beta * s * i, beta * s * i - gamma * i], start, t)
    d.log({"infected": i}, t=t)
    return d.problem("s' = -beta*s*infected; infected' = beta*s*infected - gamma*infected")


def drug(d: Draw) -> Problem:
    T, D, C = d.units("t dose conc")
    k10, k12 = d.near("k10", 0.3, 1 / T), d.near("k12", 1, 1 / T)
    k21, volume = d.near("k21", 0.6, 1 / T), d.near("volume", 5, D / C, 3)
    for dose in (1.0, 2.0, 3.0, 5.0):
        t = np.append(0, np.geomspace(d.about(0.1), 24, 19))
        blood, _ = d.solve(
            lambda a, b: [k21 * b - (k10 + k12) * a, k12 * a - k21 * b], [dose, 0], t
        )
        d.log({"conc": blood / volume}, t=t, dose=np.full(20, dose))
    return d.problem(
        "blood' = k21*tissue - (k10 + k12)*blood; tissue' = k12*blood - k21*tissue; "
        "conc = blood/volume; blood(0) = dose; tissue(0) = 0"
    )


def enzyme(d: Draw) -> Problem:
    T, S, P = d.units("t substrate product")
    vmax, km, ratio = d.near("vmax", 1, S / T), d.near("km", 2, S), d.near("ratio", 1, P / S)
    for first in (2, 5, 10):
        t, start = d.times(20, 30), [d.about(first, 1.3), d.about(0.3)]
        s, p = d.solve(lambda s, _: np.array([-1, ratio]) * vmax * s / (km + s), start, t)
        d.log({"substrate": s, "product": p}, t=t)
    return d.problem(
        "rate := vmax*substrate/(km + substrate); substrate' = -rate; product' = ratio*rate"
    )


def thermal(d: Draw) -> Problem:
    """The temperature is absolute, so it moves by a few percent."""
    T, P, K = d.units("t power heater")
    C1, C2 = d.near("C1", 2, P * T / K), d.near("C2", 20, P * T / K)
    G1, G2 = d.near("G1", 0.5, P / K), d.near("G2", 0.4, P / K)
    room = d.near("room", 293, K, 1.05)
    t, power = d.times(500, 600), d.steps(0, 5, 600)
    heater, _ = d.solve(
        lambda a, b, p: [(p - G1 * (a - b)) / C1, (G1 * (a - b) - G2 * (b - room)) / C2],
        room + d.random.uniform(0, 10, 2), t, power,
    )  # fmt: skip
    d.log({"heater": heater}, t=t, power=power)
    return d.problem(
        "C1*heater' = power - G1*(heater - block); "
        "C2*block' = G1*(heater - block) - G2*(block - room)"
    )


def reactor(d: Draw) -> Problem:
    T, C, K = d.units("t c temp=jacket")
    E = d.near("E", 7000, K, 1.3)
    k0, q = d.near("k0", np.exp(E / 350), 1 / T), d.near("q", 1, 1 / T)
    feed, h = d.near("feed", 1, C, 1.5), d.near("h", 2, 1 / T, 1.5)
    heat = d.either("heat", 20, K / C, 1.5)

    def slopes(c: float, temp: float, jacket: float) -> list[float]:
        rate = k0 * np.exp(-E / temp) * c
        return [q * (feed - c) - rate, h * (jacket - temp) + heat * rate]

    t, jacket = d.times(40, 400), d.steps(320, 375, 400)
    c, temp = d.solve(slopes, [d.about(0.5), d.about(340, 1.03)], t, jacket)
    d.log({"c": c, "temp": temp}, t=t, jacket=jacket)
    return d.problem(
        "rate := k0*exp(-E/temp)*c; c' = q*(feed - c) - rate; temp' = h*(jacket - temp) + heat*rate"
    )


def battery(d: Draw) -> Problem:
    """Half of the testers count a discharge as positive, which turns three signs."""
    (T, A, V), sign = d.units("t current voltage"), d.sign()
    R0, R1 = d.near("R0", sign * 0.03, V / A), d.near("R1", sign * 0.02, V / A)
    tau, C = d.near("tau", 20, T), d.near("C", sign * 3000, A * T / V)
    rest = d.near("rest", 3.7, V, 1.1)
    t, i = d.times(800, 800), sign * d.steps(-3, 2, 800, 24)
    q, v = d.solve(lambda q, v, i: [i, (R1 * i - v) / tau], [0, d.sign() * d.about(0.01)], t, i)
    d.log({"voltage": rest + q / C + v + R0 * i}, t=t, current=i)
    return d.problem(
        "q' = current; tau*v' + v = R1*current; voltage = rest + q/C + v + R0*current; q(0) = 0"
    )


def tanks(d: Draw) -> Problem:
    T, U, H = d.units("t pump lower")
    k1, k2 = d.near("k1", 0.5, H**0.5 / T, 1.5), d.near("k2", 0.4, H**0.5 / T, 1.5)
    b = d.near("b", 0.5, H / U / T, 1.5)
    t, u = d.times(200, 400), d.steps(0.4, 2, 400)
    _, lower = d.solve(
        lambda x, y, u: [b * u - k1 * x**0.5, k1 * x**0.5 - k2 * y**0.5],
        [d.about(1.5), d.about(1.5)], t, u,
    )  # fmt: skip
    d.log({"lower": lower}, t=t, pump=u)
    return d.problem("upper' = b*pump - k1*sqrt(upper); lower' = k1*sqrt(upper) - k2*sqrt(lower)")


def arm(d: Draw) -> Problem:
    """Two links in a level plane, coupled in their accelerations."""
    T, M, Y1, Y2 = d.units("t u1=u2 shoulder elbow")
    a, b, c = (d.near(k, v, M * T**2, 1.4) for k, v in [("a", 3), ("b", 0.5), ("c", 0.7)])
    d1, d2 = d.near("d1", 2, M * T), d.near("d2", 1, M * T)

    def slopes(_: float, q: float, w1: float, w2: float, u1: float, u2: float) -> list[float]:
        cos, sin = b * np.cos(q), b * np.sin(q)
        torques = [u1 - d1 * w1 + sin * (2 * w1 + w2) * w2, u2 - d2 * w2 - sin * w1**2]
        return [w1, w2, *np.linalg.solve([[a + 2 * cos, c + cos], [c + cos, c]], torques)]

    t, u1, u2 = d.times(20, 400), d.steps(-3, 3, 400), d.steps(-1.5, 1.5, 400)
    q1, q2, _, _ = d.solve(slopes, d.random.uniform(-1, 1, 4), t, u1, u2)
    d.log({"shoulder": q1, "elbow": q2}, t=t, u1=u1, u2=u2)
    return d.problem(
        "(a + 2*b*cos(q2))*q1'' + (c + b*cos(q2))*q2'' - b*sin(q2)*(2*q1' + q2')*q2' + d1*q1' = u1"
        "; (c + b*cos(q2))*q1'' + c*q2'' + b*sin(q2)*q1'^2 + d2*q2' = u2; "
        f"shoulder = {Y1!r}*q1; elbow = {Y2!r}*q2"
    )


def wiener(d: Draw) -> Problem:
    T, U, Y = d.units("t u y")
    tau, top = d.near("tau", 2, T), d.either("top", 2, Y, 3)
    width, offset = d.near("width", 0.5, U, 1.5), d.either("offset", 1, Y, 3)
    t, u = d.times(80, 400), d.steps(-1.5, 1.5, 400)
    (x,) = d.solve(lambda x, u: [(u - x) / tau], [d.random.uniform(-0.5, 0.5)], t, u)
    d.log({"y": top * np.tanh(x / width) + offset}, t=t, u=u)
    return d.problem("tau*x' + x = u; y = top*tanh(x/width) + offset", d.flipped("top", "width"))


def hammerstein(d: Draw) -> Problem:
    """The input changes at every row, and the poles' terms have the wrong sign."""
    T, U, Y = d.units("t u y")
    a1, a0 = d.near("a1", -1.5, 1 / T), d.near("a0", -2, T**-2)
    b = [d.either(f"b{power}", 1, Y / T**2 / U**power) for power in (3, 2, 1)]
    t, u = d.times(75, 300), d.random.uniform(-1.5, 1.5, 300)
    start, drive = d.random.normal(0, 0.5, 2), np.polyval([*b, 0], u)
    y, _ = d.solve(lambda y, v, f: [v, a1 * v + a0 * y + f], start, t, drive)
    d.log({"y": y}, t=t, u=u)
    return d.problem("y'' = a1*y' + a0*y + b1*u + b2*u^2 + b3*u^3")


def friction(d: Draw) -> Problem:
    T, F, V = d.units("t force v")
    m, b = d.near("m", 1, F * T / V), d.near("b", 1, F / V, 1.5)
    dry, creep = d.near("dry", 0.6, F, 1.5), d.near("creep", 0.1, V)
    t, force = d.times(50, 500), d.steps(-2, 2, 500, 20)
    (v,) = d.solve(lambda v, f: [(f - b * v - dry * np.tanh(v / creep)) / m], [d.sign()], t, force)
    d.log({"v": v}, t=t, force=force)
    return d.problem("m*v' = force - b*v - dry*tanh(v/creep)", d.flipped("dry", "creep"))


def robertson(d: Draw) -> Problem:
    """Stiff, and read over nine decades of time."""
    T, C = d.units("t a=b=c")
    k1 = d.near("k1", 0.04, 1 / T)
    k2, k3 = d.near("k2", 3e7, 1 / C / T), d.near("k3", 1e4, 1 / C / T)
    t = np.append(0, np.geomspace(1e-5, 1e4, 59))
    a, b, c = d.solve(
        lambda a, b, c: [k3 * b * c - k1 * a, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2],
        [1, 0, 0], t,
    )  # fmt: skip
    d.log({"a": a, "b": b, "c": c}, t=t)
    return d.problem(
        "a' = k3*b*c - k1*a; b' = k1*a - k3*b*c - k2*b^2; c' = k2*b^2; "
        f"a(0) = {C!r}; b(0) = 0; c(0) = 0"
    )


def stiff_motor(d: Draw) -> Problem:
    """The current settles 500 times within a row, so its inductance has to be given."""
    T, V, A, W = d.units("t voltage current speed")
    R, K = d.near("R", 1, V / A), d.either("K", 1, V * T, 1.5)
    J, B = d.near("J", 1, V * A * T**3), d.near("B", 0.3, V * A * T**2)
    t, u = d.times(20, 400), d.steps(-1, 1, 400)
    i, w = d.solve(
        lambda i, w, u: [(u - R * i - K * w) / 1e-4, (K * i - B * w) / J],
        d.random.normal(0, 0.3, 2), t, u,
    )  # fmt: skip
    d.log({"current": i, "speed": w}, t=t, voltage=u)
    return d.problem(
        f"L := {1e-4 * V * T / A!r}; L*current' = voltage - R*current - K*w; "
        f"J*w' = K*current - B*w; speed = {W * T!r}*w"
    )


def damped_sine(d: Draw) -> Problem:
    X, Y = d.units("x y")
    size, offset = d.either("size", 1, Y, 3), d.either("offset", 1, Y, 3)
    w, decay = d.near("w", 60 * np.pi, 1 / X, 1.2), d.near("decay", 2, 1 / X)
    phase, x = d.either("phase", 1.5, 1), d.times(1, 500)
    d.log({"y": size * np.exp(-decay * x) * np.sin(w * x + phase) + offset}, x=x)
    twins = [
        {"w": s * w / X, "phase": s * phase + k * np.pi, "size": s * (-1) ** k * size * Y}
        for s in (1, -1)
        for k in range(-100, 101)
    ]
    return d.problem("y = size*exp(-decay*x)*sin(w*x + phase) + offset", *twins)


def hill(d: Draw) -> Problem:
    X, Y = d.units("dose response")
    low, high = d.either("low", 0.2, Y), d.either("high", 2, Y)
    half, n, x = d.near("half", 1, X, 3), d.near("n", 2, 1), np.geomspace(0.02, 50, 60)
    d.log({"response": low + (high - low) * x**n / (half**n + x**n)}, dose=x)
    swapped = {"low": high * Y, "high": low * Y, "n": -n}
    return d.problem("response = low + (high - low)*dose^n/(half^n + dose^n)", swapped)


RECIPES = (
    lag, spring, motor, duffing, pendulum, van_der_pol, fitzhugh_nagumo, lorenz, monod, epidemic,
    drug, enzyme, thermal, reactor, battery, tanks, arm, wiener, hammerstein, friction, robertson,
    stiff_motor, damped_sine, hill,
)  # fmt: skip


def simulated(seed: int) -> list[Problem]:
    """One draw of each recipe. A fit must cost no more than the truth does."""
    return [recipe(Draw(recipe.__name__, seed)) for recipe in RECIPES]
