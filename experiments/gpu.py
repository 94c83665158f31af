"""Check studies, a tuning and a batched `fit` on the GPU against the CPU, and then time them.

With no GPU it runs on the CPU, where the CUDA kernel is left out: give it `--runs 8`.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import plants
from common import DT, T1, four_decays, print_machine, print_table, reference
from peers import on_gpu

import regen_jax as rj
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies.devices import layout_for
from regen_jax.drivers.studies.ensemble import checked_ensemble
from regen_jax.drivers.studies.monte_carlo import Wanted, study_chunk
from regen_jax.drivers.tuning.coordinates import zero_shifts
from regen_jax.drivers.tuning.losses import checked_loss
from regen_jax.drivers.tuning.objective import Batch, batch_score, gradient_bytes
from regen_jax.kernels import use_rewrites

# The RMS difference that is allowed, over the RMS value: half of the digits.
TOLERANCES = {"float32": 3e-4, "float64": 1e-8}
CHECKED_RUNS, ROWS, PARAMETERS = 256, 200, 3
# An entrant is left out once a call would take longer than this, in seconds.
PATIENCE = 10.0
OURS, ALONE = "regen_jax", "its program alone"

Entrants = dict[str, Callable[[], Any]]


def study(runs: int, dtype: str, name: str = "paper", family: Any = reference, **more: Any) -> Any:
    options = {"key": 0, "t1": T1, "dt": DT, "dtype": dtype, "progress": False}
    estimator = rj.preset(name, model=more.pop("model", None))
    return lambda: rj.monte_carlo(estimator, family, runs=runs, **options | more).theta


def other_studies(runs: int, dtype: str) -> Entrants:
    case = plants.cases()["pendulum"]
    return {
        "adaptive steps": study(runs, dtype, dt=None, t1=5.0),
        "four parameters": study(runs, dtype, "paper", four_decays),
        "a pendulum": study(runs, dtype, "robust", case.family, model=case.model, t1=case.t1),
    }


def draws(runs: int, dtype: str) -> tuple[jax.Array, ...]:
    """What the library draws for each run. The peers are given it, and are not timed for it."""

    def one(index: jax.Array) -> tuple[Any, ...]:
        drawn = reference(jax.random.fold_in(jax.random.key(0), index))
        numbers = drawn.regressor.amplitude, drawn.regressor.rate, drawn.theta
        return *(x.astype(dtype) for x in numbers), jax.numpy.stack(drawn.noise.words)

    return jax.jit(jax.vmap(one, out_axes=-1))(np.arange(runs))


@functools.partial(jax.jit, static_argnums=(0, 1))
def records(runs: int, dtype: str) -> tuple[jax.Array, jax.Array]:
    values = jax.random.uniform(jax.random.key(0), (runs, ROWS, PARAMETERS + 1), dtype, -1, 1)
    return values[..., 1:], values[..., 1:].sum(axis=-1) + 0.1 * values[..., 0]


@jax.jit
@jax.vmap
def fitted(regressor: jax.Array, output: jax.Array) -> jax.Array:
    return rj.fit(rj.preset("robust"), regressor, output, dt=DT).theta[-1]


def results(runs: int, dtype: str, every_kind: bool) -> dict[str, np.ndarray]:
    """What is compared between the processors."""
    found = {"study": study(runs, dtype)(), "batched fit": fitted(*records(runs, dtype))}
    options = {"key": 0, "t1": T1, "dt": DT, "dtype": dtype, "steps": 10, "progress": False}
    with warnings.catch_warnings(action="ignore"):  # that ten steps are too few
        tuning = rj.tune(rj.preset("paper"), reference, batch=runs, validation=runs, **options)
    found["tuning"] = np.array([after for _, after in tuning.knobs.values()])
    if every_kind:
        found |= {f"study, {name}": call() for name, call in other_studies(runs, dtype).items()}
    return found


def difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def check(given: argparse.Namespace) -> None:
    """The CPU's results come from another process, which cannot see the GPU."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cpu.npz"
        command = [sys.executable, *sys.argv, "--save", path]
        with subprocess.Popen(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}):
            found = all_results(given)
        with np.load(path) as expected:
            differences = {name: difference(x, expected[name]) for name, x in found.items()}
    print_table(["", "RMS difference from the CPU / RMS value"], differences.items())
    if wrong := [name for name, x in differences.items() if not x < TOLERANCES[name[-7:]]]:
        raise SystemExit(f"the processors disagree on: {'; '.join(wrong)}")


def all_results(given: argparse.Namespace) -> dict[str, np.ndarray]:
    runs = min(*given.runs, CHECKED_RUNS)
    return {
        f"{name}, {dtype}": value
        for dtype in given.dtypes
        for name, value in results(runs, dtype, runs == CHECKED_RUNS).items()
    }


def program_alone(runs: int, dtype: str) -> Callable[[], Any]:
    """The compiled part of a study, of which only θ̂ is fetched, as it is from the peers."""
    settings = checked_settings(T1, DT, dtype=dtype)
    ensemble = checked_ensemble(rj.preset("paper"), reference, None, 0, settings, runs)
    layout = layout_for(runs, None)
    spans = [np.array([first, runs], np.int32) for first in range(0, runs, layout.size)]
    return lambda: [study_chunk(ensemble, x, Wanted(), layout)[0]["theta"] for x in spans]


def study_entrants(runs: int, dtype: str) -> Entrants:
    drawn, ours = draws(runs, dtype), study(runs, dtype)
    entrants = {OURS: ours, ALONE: program_alone(runs, dtype)}
    entrants |= {"vmapped diffrax": lambda: on_gpu.diffrax_study(*drawn[:3])}
    if jax.default_backend() == "gpu":
        entrants["CUDA kernel"] = lambda: on_gpu.cuda_study(*drawn)
        if not difference(ours(), np.asarray(entrants["CUDA kernel"]())) < TOLERANCES[dtype]:
            raise SystemExit("the CUDA kernel does not compute the same thing")
    return entrants


def tuning_entrants(runs: int, dtype: str) -> Entrants:
    """The loss and its gradient for one batch, which is the work of a step of `tune`."""
    settings = checked_settings(T1, DT, dtype=dtype)._replace(bounds=False)
    ensemble = checked_ensemble(rj.preset("paper"), reference, None, 0, settings, runs, True)
    layout, drawn = (
        layout_for(runs, None, runs, lambda: gradient_bytes(ensemble)),
        draws(runs, dtype),
    )
    batch = Batch(ensemble, checked_loss("final", 0.9), runs, layout, slope=True)
    shifts = zero_shifts(ensemble, "drem")
    return {
        OURS: lambda: batch_score(batch, shifts).gradient,
        "vmapped diffrax": lambda: on_gpu.diffrax_gradient(*drawn[:3]),
    }


def fit_entrants(runs: int, dtype: str) -> Entrants:
    data = records(runs, dtype)
    return {OURS: lambda: fitted(*data), "vmapped RLS": lambda: on_gpu.scanned_rls(*data)}


def best_time(call: Callable[[], Any]) -> float:
    """The least of up to ten calls after the first, with the results copied to the host."""
    times = []
    while len(times) < 2 or (len(times) < 11 and sum(times[1:]) < 0.5):
        began = time.perf_counter()
        jax.device_get(call())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def raced(entrants_for: Callable[[int, str], Entrants], given: argparse.Namespace) -> Iterator[Any]:
    """Yield a table's header, and then its rows."""
    for dtype in given.dtypes:
        each: dict[str, float] = {}  # the time for a run, at the last size
        for runs in given.runs:
            entrants = entrants_for(runs, dtype)
            if (dtype, runs) == (given.dtypes[0], given.runs[0]):
                yield "", "runs", *(f"{x}, ms" for x in entrants), "time / the fastest peer's"
            fast = [x for x in entrants if x == OURS or each.get(x, 0) * runs < PATIENCE]
            times = {name: best_time(entrants[name]) for name in fast}
            # Smaller batches leave a GPU idle, so their time says little of a larger one's.
            each |= {name: x / runs for name, x in times.items() if runs >= 100_000}
            cells = [f"{1e3 * times[x]:,.1f}" if x in times else "too slow" for x in entrants]
            ours = [times.pop(name) for name in (OURS, ALONE) if name in times]
            ratios = (f"{x / min(times.values()):.3g}" for x in ours if times)
            yield dtype, f"{runs:,}", *cells, "; ".join(ratios)


def race(entrants_for: Callable[[int, str], Entrants], given: argparse.Namespace) -> None:
    rows = raced(entrants_for, given)
    print_table(next(rows), rows)


def kinds(given: argparse.Namespace) -> None:
    """Other studies, with the kernels and with the loops that XLA makes."""
    runs, times = min(max(given.runs), 100_000), {}
    for rewrites in (False, True):
        use_rewrites(rewrites)
        for name, call in other_studies(runs, "float64").items():
            times.setdefault(name, []).append(1e3 * best_time(call))
    rows = [(x, f"{ours:,.0f}", f"{xla:,.0f}", ours / xla) for x, (xla, ours) in times.items()]
    print_table([f"{runs:,} runs in float64", "ms", "with rewrites=False, ms", "ratio"], rows)


PARTS = {
    "check": check,
    "study": functools.partial(race, study_entrants),
    "tuning": functools.partial(race, tuning_entrants),
    "fit": functools.partial(race, fit_entrants),
    "kinds": kinds,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", type=int, default=[10**k for k in range(3, 7)])
    parser.add_argument("--dtypes", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--save", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    rj.configure()
    if arguments.save:
        np.savez(arguments.save, **all_results(arguments))
        raise SystemExit
    print_machine()
    for part in arguments.parts:
        print(f"## {part}\n", flush=True)
        PARTS[part](arguments)
