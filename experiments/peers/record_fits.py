"""Fits of a measured record by lmfit, CasADi and optimistix, restarted since they have no guess.

`system_fits.py` runs this in a new process, which imports only the one tool that it times.
Each tool is a function that sets a record up, and returns a descent: a start in, the least SSE out.
"""

import json
import math
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from peers.record_models import CAPACITY, MODELS, Model, named, rk4

Logs = list[dict[str, np.ndarray]]
Descent = Callable[[np.ndarray], float]
STEPS = 100  # of a descent at most, so that a hopeless start does not use up the time
HUGE = 1e15  # stands for the error of a simulation that failed
ENOUGH = 10  # restarts that reach the optimum, to estimate their share


def with_lmfit(method: str, model: Model, logs: Logs, readings: np.ndarray) -> Descent:
    """LSODA, or a Runge–Kutta loop for a held input. The cell's linear state is a filter."""
    import lmfit
    from scipy.integrate import odeint

    floats = SimpleNamespace(sqrt=math.sqrt, max=max)
    arrays = SimpleNamespace(exp=lambda x: float(np.exp(x)), min=np.minimum)

    def states(p: Any, log: dict[str, np.ndarray]) -> Any:
        x, t = model.start(p, log), log["t"]
        if model.input is None:
            return odeint(lambda x, _: model.slopes(floats, p, x.tolist(), None), x, t).T
        u, dt = log[model.input], float(t[1] - t[0])
        if model is MODELS["cell"]:
            from scipy.signal import lfilter

            kept = np.exp(-dt / np.float64(p.tau))
            soc = 1 + (u.cumsum() - u) * dt / CAPACITY
            return soc, lfilter([0, p.R1 * (1 - kept)], [1, -kept], u)
        rows = [x]
        for held in u[:-1].tolist():
            rows.append(rk4(floats, model, p, rows[-1], held, dt))
        return np.transpose(rows)

    def errors(parameters: Any) -> np.ndarray:
        p = named(arrays, model, list(parameters.valuesdict().values()))
        outputs = [model.outputs(arrays, p, states(p, log), log.get(model.input)) for log in logs]
        return np.nan_to_num(np.hstack(outputs) - readings, nan=HUGE).clip(-HUGE, HUGE).ravel()

    def descend(start: np.ndarray) -> float:
        parameters = lmfit.create_params(**dict(zip(model.best, start.tolist(), strict=True)))
        calls = STEPS * (len(start) + 1)
        found = lmfit.minimize(errors, parameters, method, max_nfev=calls, calc_covar=False)
        return found.chisqr

    return descend


def with_casadi(model: Model, logs: Logs, readings: np.ndarray) -> Descent:
    """CVODES, or `mapaccum` for even rows, and SciPy's least squares on the exact Jacobian."""
    import casadi as ca
    from scipy.optimize import least_squares

    m = SimpleNamespace(sqrt=ca.sqrt, exp=ca.exp, min=ca.fmin, max=ca.fmax)
    size = len(model.best)
    q, searched, u = ca.SX.sym("q", size), ca.MX.sym("q", size), ca.SX.sym("u")
    p = named(m, model, q)
    x = ca.SX.sym("x", len(model.start(p, logs[0])))
    read = ca.Function("read", [x, u, q], [ca.vertcat(*model.outputs(m, p, x, u))])
    outputs, uneven = [], np.ptp(np.diff(logs[0]["t"])) > 0
    for log in logs:
        t, held = log["t"], ca.DM(log.get(model.input, 0 * log["t"])).T
        start = ca.Function("start", [q], [ca.vertcat(*model.start(p, log))])(searched)
        if uneven:
            ode = {"x": x, "p": q, "ode": ca.vertcat(*model.slopes(m, p, x, u))}
            options = {"max_num_steps": 500, "disable_internal_warnings": True}
            flow = ca.integrator("flow", "cvodes", ode, t[0], t[1:], options)
            later = flow(x0=start, p=searched)["xf"]
        else:
            dt = t[1] - t[0]
            if model is MODELS["cell"]:
                kept = ca.exp(-dt / p.tau)
                moved = [x[0] + u * dt / CAPACITY, kept * x[1] + (1 - kept) * p.R1 * u]
            else:
                moved, steps = x, 1 if model.input else 10  # the pelts' rows are a year apart
                for _ in range(steps):
                    moved = rk4(m, model, p, moved, u, dt / steps)
            step = ca.Function("step", [x, u, q], [ca.vertcat(*moved)])
            later = step.mapaccum(len(t) - 1)(start, held[:-1], searched)
        outputs.append(read.map(len(t))(ca.horzcat(start, later), held, searched))
    misfit = ca.Function("misfit", [searched], [ca.vec(ca.horzcat(*outputs) - readings)])
    if not uneven:
        misfit = misfit.expand()
    slopes = ca.Function("slopes", [searched], [ca.jacobian(misfit(searched), searched)])

    def finite(function: Any, failed: float, at: np.ndarray) -> np.ndarray:
        try:
            values = function(at).full()
        except RuntimeError:  # CVODES gave up
            values = np.full(function.size_out(0), np.nan)
        return np.nan_to_num(values, nan=failed).clip(-HUGE, HUGE).squeeze()

    errors, jacobian = partial(finite, misfit, HUGE), partial(finite, slopes, 0.0)
    return lambda start: 2 * least_squares(errors, start, jacobian, max_nfev=STEPS).cost


def with_optimistix(model: Model, logs: Logs, readings: np.ndarray) -> Descent:
    """Levenberg–Marquardt over diffrax, compiled once for all starts."""
    # As `rj.configure` does. Without it, a descent takes 10 to 30 times as long.
    threshold = f"xla_cpu_small_while_loop_byte_threshold={10**9}"
    os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options={threshold}"
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    m = SimpleNamespace(sqrt=jnp.sqrt, exp=jnp.exp, min=jnp.minimum, max=jnp.maximum)
    (log,) = logs
    t, held = log["t"] - log["t"][0], jnp.asarray(log.get(model.input, log["t"]))
    if model.input:  # this solver gives no weight to the step's end, where the input has changed
        options = {"solver": diffrax.Bosh3(), "dt0": t[1], "max_steps": len(t)}
    else:
        steps = diffrax.PIDController(rtol=1e-6, atol=1e-8)
        options = {"solver": diffrax.Tsit5(), "dt0": None, "stepsize_controller": steps}
        options["max_steps"] = 1000

    def field(now: jax.Array, x: jax.Array, searched: jax.Array) -> jax.Array:
        u = held[(now / t[1]).astype(int)]
        return jnp.array(model.slopes(m, named(m, model, searched), x, u))

    def errors(searched: jax.Array, _: None) -> jax.Array:
        p = named(m, model, searched)
        x = diffrax.diffeqsolve(
            diffrax.ODETerm(field), t0=0.0, t1=t[-1], y0=jnp.array(model.start(p, log)),
            args=searched, saveat=diffrax.SaveAt(ts=t), adjoint=diffrax.ForwardMode(), throw=False,
            **options,
        ).ys  # fmt: skip
        misfit = jnp.array(model.outputs(m, p, x.T, held)) - readings
        return jnp.where(jnp.isfinite(misfit), misfit, HUGE).clip(-HUGE, HUGE)

    def descend(start: jax.Array) -> jax.Array:
        solver = optx.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        found = optx.least_squares(errors, solver, start, max_steps=STEPS, throw=False)
        return jnp.sum(found.state.f_info.residual**2)

    began = time.perf_counter()
    compiled = jax.jit(descend).lower(np.zeros(len(model.best))).compile()
    print(json.dumps({"compiling": time.perf_counter() - began}), flush=True)
    return lambda start: float(compiled(start))


TOOLS = {
    "lmfit-leastsq": partial(with_lmfit, "leastsq"),
    "lmfit-least_squares": partial(with_lmfit, "least_squares"),
    "casadi": with_casadi,
    "optimistix": with_optimistix,
}


def starts(
    model: Model, log: dict[str, np.ndarray], decades: float, at_best: bool
) -> Iterator[Any]:
    """All ones, then log-uniform values about 1. A measured state starts at its first reading."""
    random, values = np.random.default_rng(0), dict.fromkeys(model.best, 1.0)
    while True:
        values |= model.best if at_best else {k: log[column][0] for k, column in model.first_row}
        yield np.array([v if k in model.signed else math.log(v) for k, v in values.items()])
        for name in values:
            sign = random.choice([-1, 1]) if name in model.signed else 1
            values[name] = sign * 10 ** random.uniform(-decades, decades)


def restart(
    tool: str, name: str, logs: Logs, outputs: list[str], limit: float, budget: float, **spread: Any
) -> None:
    """Descend until enough SSEs are within the limit or the time is up, printing lines of JSON."""
    model, reached = MODELS[name], 0
    descend = TOOLS[tool](model, logs, np.hstack([[log[y] for y in outputs] for log in logs]))
    ready = time.time()
    print(json.dumps({"ready": ready}), flush=True)
    for restarts, start in enumerate(starts(model, logs[0], **spread)):
        began, sse = time.time(), descend(start)
        print(json.dumps({"sse": sse, "seconds": time.time() - began}), flush=True)
        reached += restarts > 0 and sse <= limit
        if reached == ENOUGH or time.time() - ready > budget:
            return


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    restart(**pickle.load(sys.stdin.buffer))
