"""What the experiments share: the families of problems, timing, and printing."""

import itertools
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.random import uniform

import regen_jax as rj
from regen_jax import signals

T1, DT, STD = 30.0, 0.01, 0.1
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def reference(key: jax.Array, std: float = STD) -> rj.Problem:
    """Δ = A·e^(−λt), with A log-uniform on [0.1, 2], λ on [0.3, 2] and θ on [−6, 6]."""
    size, rate, theta, noise = jax.random.split(key, 4)
    return rj.Problem(
        signals.Exponential(
            jnp.exp(uniform(size, minval=math.log(0.1), maxval=math.log(2))),
            uniform(rate, minval=0.3, maxval=2),
        ),
        uniform(theta, minval=-6, maxval=6),
        signals.UniformNoise(noise, std, DT),
    )


def four_decays(key: jax.Array) -> rj.Problem:
    """Four parameters, each with an exponential of its own speed."""
    size, rate, theta, noise = jax.random.split(key, 4)
    rates = jnp.array([0.1, 0.4, 1.0, 3.0]) * uniform(rate, (4,), minval=0.8, maxval=1.2)
    return rj.Problem(
        signals.Exponential(uniform(size, (4,), minval=2, maxval=4), rates),
        uniform(theta, (4,), minval=-6, maxval=6),
        signals.UniformNoise(noise, STD, DT),
    )


def race(
    entrants: Mapping[str, Callable[[], Any]], rounds: int = 7
) -> tuple[dict[str, float], dict[str, float], dict[str, Any]]:
    """Each entrant's best warm time, its first time, and its result. They take turns."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    results = {}
    for _ in range(rounds + 1):
        for name, entrant in entrants.items():
            results.pop(name, None)
            time.sleep(0.1)  # lets the last entrant's threads stop spinning
            began = time.perf_counter()
            results[name] = jax.block_until_ready(entrant())
            times[name].append(time.perf_counter() - began)
    best = {name: min(each[1:]) for name, each in times.items()}
    return best, {name: each[0] for name, each in times.items()}, results


def print_machine() -> None:
    device = jax.devices()[0].device_kind
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, {platform.machine()}, "
        f"{os.cpu_count()} cores, {jax.device_count()} × {device}\n"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, with three digits of each float."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
