"""The measured records' models, written once for Python's floats, CasADi and JAX.

`m` holds the tool's `sqrt`, `exp`, `min` and `max`, `p` the unknowns by name, and `x` the states.
"""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple


class Model(NamedTuple):
    slopes: Callable[..., Sequence[Any]]  # of m, p, x and the input
    start: Callable[..., Sequence[Any]]  # of p and the log
    outputs: Callable[..., Sequence[Any]]  # of m, p, x and the input
    # The unknowns at the optimum. They are searched in their logarithms, unless `signed`.
    best: dict[str, float]
    input: str | None = None
    first_row: tuple[tuple[str, str], ...] = ()  # unknown starts, and the columns that show them
    signed: tuple[str, ...] = ()  # searched as they are, from starts of either sign


def _root(m: Any, level: Any) -> Any:
    return m.sqrt(m.max(level, 1e-12))  # keeps the value and the derivative finite


def _plain(m: Any, p: Any, x: Any, u: Any) -> list[Any]:
    drain = p.k1 * _root(m, x[0])
    return [p.k4 * u - drain, drain - p.k3 * _root(m, x[1])]


def _overflow(m: Any, p: Any, x: Any, u: Any) -> list[Any]:
    upper, lower = _plain(m, p, x, u)
    spill = m.max(x[0] - p.upper_rim, 0.0)
    lost = 0.3 * m.max(x[1] - p.lower_rim, 0.0)
    return [upper - p.leak - 0.3 * spill, lower + p.k6 * spill - lost]


def _pelts(m: Any, p: Any, x: Any, u: Any) -> list[Any]:
    return [x[0] * (p.birth - p.predation * x[1]), x[1] * (p.growth * x[0] - p.death)]


def _pinene(m: Any, p: Any, x: Any, u: Any) -> list[Any]:
    pairing = p.k4 * x[2] - p.k5 * x[4]
    ocimene = p.k2 * x[0] - p.k3 * x[2] - pairing
    return [-(p.k1 + p.k2) * x[0], p.k1 * x[0], ocimene, p.k3 * x[2], pairing]


def _voltage(m: Any, p: Any, x: Any, current: Any) -> list[Any]:
    soc = x[0]
    rest = p.c0 + soc * (p.c1 + soc * (p.c2 + soc * (p.c3 + soc * (p.c4 + soc * p.c5))))
    return [rest + x[1] + p.R0 * current]


CAPACITY = 2.9 * 3600
MODELS = {
    "tanks_plain": Model(
        _plain,
        lambda p, log: [p.upper0, p.lower0],
        lambda m, p, x, u: [x[1]],
        {"k1": 0.05394, "k3": 0.08972, "k4": 0.07468, "upper0": 14.043, "lower0": 5.1309},
        "u",
        (("lower0", "y"),),
    ),
    "tanks_overflow": Model(
        _overflow,
        lambda p, log: [p.upper0, p.lower0],
        lambda m, p, x, u: [m.min(x[1] + p.offset, 10.0)],
        {"k1": 0.021184, "k3": 0.025824, "k4": 0.059333, "k6": 0.18608, "leak": 0.1292,
         "offset": 3.1798, "upper_rim": 7.5198, "lower_rim": 6.7914, "upper0": 3.1759,
         "lower0": 1.8967},
        "u",
        (("lower0", "y"),),
    ),
    "pelts": Model(
        _pelts,
        lambda p, log: [p.hare0, p.lynx0],
        lambda m, p, x, u: [x[0], x[1]],
        {"birth": 0.4812, "predation": 0.02483, "growth": 0.02753, "death": 0.9260,
         "hare0": 34.91, "lynx0": 3.862},
        first_row=(("hare0", "hare"), ("lynx0", "lynx")),
    ),
    "pinene": Model(
        _pinene,
        lambda p, log: [100.0, 0.0, 0.0, 0.0, 0.0],
        lambda m, p, x, u: [x[i] for i in range(5)],
        {"k1": 5.926e-5, "k2": 2.963e-5, "k3": 2.047e-5, "k4": 2.745e-4, "k5": 3.998e-5},
    ),
    "theophylline": Model(
        lambda m, p, x, u: [-p.absorption * x[0], p.absorption * x[0] - p.elimination * x[1]],
        lambda p, log: [log["dose"][0], 0.0],
        lambda m, p, x, u: [x[1] / p.volume],
        {"absorption": 1.7367, "elimination": 0.07877, "volume": 0.4327},
    ),
    "cell": Model(
        lambda m, p, x, u: [u / CAPACITY, (p.R1 * u - x[1]) / p.tau],
        lambda p, log: [1.0, 0.0],
        _voltage,
        {"R0": 0.03138, "R1": 0.02025, "tau": 27.83, "c0": 2.662864, "c1": 7.074865,
         "c2": -23.214473, "c3": 39.277859, "c4": -30.947207, "c5": 9.284955},
        "current",
        signed=("c0", "c1", "c2", "c3", "c4", "c5"),
    ),
}  # fmt: skip


def named(m: Any, model: Model, searched: Any) -> Any:
    """The unknowns as attributes, from the vector that is searched."""
    values = (
        searched[i] if k in model.signed else m.exp(searched[i]) for i, k in enumerate(model.best)
    )
    return SimpleNamespace(**dict(zip(model.best, values, strict=True)))


def rk4(m: Any, model: Model, p: Any, x: Any, u: Any, dt: float) -> list[Any]:
    """The states one step later, for a model that has two."""
    a0, a1 = model.slopes(m, p, x, u)
    b0, b1 = model.slopes(m, p, (x[0] + dt / 2 * a0, x[1] + dt / 2 * a1), u)
    c0, c1 = model.slopes(m, p, (x[0] + dt / 2 * b0, x[1] + dt / 2 * b1), u)
    d0, d1 = model.slopes(m, p, (x[0] + dt * c0, x[1] + dt * c1), u)
    return [x[0] + dt / 6 * (a0 + 2 * (b0 + c0) + d0), x[1] + dt / 6 * (a1 + 2 * (b1 + c1) + d1)]
