"""What several test files share."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers import program
from regen_jax.kernels import runs
from regen_jax.presets import PRESETS

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "stored"
PLAIN_PRESETS = [name for name in PRESETS if name != "iv"]  # those that need no model

# `jax.jit` with the optimiser that conftest.py turns off, where running outweighs compiling.
optimised = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


def reference(key):
    size, rate, theta, noise = jax.random.split(key, 4)
    return rj.Problem(
        signals.Exponential(
            jnp.exp(jax.random.uniform(size, minval=math.log(0.1), maxval=math.log(2))),
            jax.random.uniform(rate, minval=0.3, maxval=2),
        ),
        jax.random.uniform(theta, minval=-6, maxval=6),
        signals.UniformNoise(noise, 0.1, 0.01),
    )


def second_order(key, given=1.0, std=0.1, **more):
    """y'' + 2y' + 25y = 50u, from rest."""
    return rj.Plant(
        lambda t, x, u, p: jnp.array([x[1], p[2] * u - p[0] * x[1] - p[1] * x[0]]),
        jnp.zeros(2),
        [2.0, 25.0, 50.0],
        lambda t, x: {"y": x[0]},
        given,
        {"y": signals.GaussianNoise(key, std, 0.01)},
        **more,
    )


def second_order_model(bandwidth=5.0, **options):
    return rj.Equation("y'' + a1*y' + a0*y = b*u", ["a1", "a0", "b"], bandwidth, **options)


def solve(field, start, ts, breaks=()):
    """SciPy's solution at `ts`, restarted at each break so that no step crosses one."""
    edges = np.unique([0.0, *ts, *(t for t in breaks if t < max(ts))])
    states = {0.0: np.asarray(start, float)}
    for a, b in zip(edges[:-1], edges[1:], strict=False):  # noqa: RUF007

        def inside(t, x, a=a, b=b):
            return field(min(max(t, a + 1e-13), b - 1e-13), x)

        states[b] = solve_ivp(inside, (a, b), states[a], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return np.array([states[t] for t in ts])


def central_difference(function, x, step=1e-6):
    return np.asarray(function(x + step) - function(x - step))[()] / (2 * step)


def forget_programs():
    program._one_run.clear_cache()
    program._first_run._cached.clear_cache()


@contextlib.contextmanager
def compilations():
    """Gives a list that grows by the name of each program that XLA compiles, or "C" for a run's."""
    compiled, build = [], runs.NativeRuns

    def building(*given):
        compiled.append("C")
        return build(*given)

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(runs, "NativeRuns", building):
            yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def programs(compiled):
    """How many of some `compilations` were of runs."""
    return sum(name in ("C", "jit(chunk_of_runs)", "jit(_first_run)") for name in compiled)


def environment(**more):
    """For a child process: this interpreter's commands first, and none of the tests' own flags."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    kept = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and not k.startswith("SLURM")}
    return kept | {"PATH": path, "PYTHONPATH": str(ROOT)} | more
