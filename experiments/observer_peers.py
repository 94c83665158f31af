"""The observers beside the extended Kalman filters of filterpy and dynamax: accuracy and time.

python experiments/observer_peers.py [--runs 40] [--rows 10000] [--only NAME...]

The peers get one Runge–Kutta step a row, the parameters as states, a prior from the text's ranges,
the size of any other start, the true noise and the inputs' true hold. Their process noise, and
whether they take θ in logarithms, are the best of a grid on other runs. Ours get the text alone,
but `ekf, told` also gets the noise and the hold. The rough motor reuses our programs for the motor,
so its first calls are short.
"""

import argparse
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from common import print_machine, print_table, race
from filterpy.kalman import ExtendedKalmanFilter
from observer_problems import MOTOR, PROBLEMS, Problem, boost, motor_log

import regen_jax as rj

Log = dict[str, np.ndarray]
Entrant = Callable[[Log], tuple[np.ndarray, np.ndarray]]  # the last θ, and the angle at each row
TUNING_SEEDS = range(1000, 1008)
MOTOR_ROWS, MOTOR_SETTLED = 3000, 500


# The peers' models, for casadi and jax.numpy alike: the states' slopes, and the outputs.
def boost_model(_: Any, x: Any, p: Any, u: Any) -> tuple[list[Any], list[Any]]:
    off = 1 - u[0]
    return [(p["source"] - off * x[1]) / 1e-3, (off * x[0] - p["load"] * x[1]) / 470e-6], [x[1]]


def battery_model(_: Any, x: Any, p: Any, u: Any) -> tuple[list[Any], list[Any]]:
    slopes = [u[0] / (2.9 * 3600), (p["R1"] * u[0] - x[1]) / p["tau"]]
    return slopes, [3.4 + 0.8 * x[0] + x[1] + p["R0"] * u[0]]


def pendulum_model(math: Any, x: Any, p: Any, u: Any) -> tuple[list[Any], list[Any]]:
    return [x[1], p["gain"] * u[0] - p["damping"] * x[1] - p["gravity"] * math.sin(x[0])], [x[0]]


def motor_model(math: Any, x: Any, _: Any, u: Any) -> tuple[list[Any], list[Any]]:
    a = (u[0] - 0.4 * x[0] + 8e-3 * x[3] * math.sin(x[2])) / 0.6e-3
    b = (u[1] - 0.4 * x[1] - 8e-3 * x[3] * math.cos(x[2])) / 0.6e-3
    return [a, b, x[3], 0.0], [x[0], x[1]]


class Case(NamedTuple):
    """What the peers are given. `prior` has the means and deviations of the states and of θ."""

    system: rj.System
    model: Callable[..., Any]
    dt: float
    noise: float
    prior: np.ndarray
    in_logarithms: bool = False

    @property
    def scales(self) -> np.ndarray:
        """What makes a parameter's process noise relative to its size, and 1 for a state."""
        is_state = np.arange(self.prior.shape[1]) < len(self.system.states)
        return np.where(is_state | self.in_logarithms, 1, self.prior[0])

    def evaluated(self, math: Any, z: list[Any], u: Any) -> tuple[list[Any], list[Any]]:
        theta = [math.exp(x) if self.in_logarithms else x for x in z[len(self.system.states) :]]
        return self.model(math, z, dict(zip(self.system.parameters, theta, strict=True)), u)

    def stepped(self, math: Any, z: list[Any], u: Any) -> list[Any]:
        def moved(h: float, slopes: list[Any]) -> list[Any]:
            return [x + h * k for x, k in zip(z, slopes, strict=False)] + z[len(slopes) :]

        stages = [self.evaluated(math, z, u)[0]]
        for share in (0.5, 0.5, 1.0):
            stages.append(self.evaluated(math, moved(share * self.dt, stages[-1]), u)[0])
        return moved(self.dt / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(*stages, strict=True)])

    def columns(self, log: Log) -> list[np.ndarray]:
        names = self.system.outputs, self.system.inputs
        return [np.column_stack([log[x] for x in each]) for each in names]

    def result(self, means: Any) -> tuple[np.ndarray, np.ndarray]:
        states, means = self.system.states, np.asarray(means)
        angle = means[:, states.index("angle")] if "angle" in states else np.zeros(0)
        theta = means[-1, len(states) :]
        return np.exp(theta) if self.in_logarithms else theta, angle


def with_dynamax(case: Case) -> Callable[..., Any]:
    # Importing it starts JAX, which `configure` must precede.
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    (mean, deviation), width = case.prior, len(case.system.inputs)

    @jax.jit
    def run(readings: Any, inputs: Any, process: Any) -> Any:
        # The readings are in units of their noise, as it adds 1e-9 to their variance.
        model = ParamsNLGSSM(
            jnp.asarray(mean),
            jnp.diag(deviation**2),
            lambda z, u: jnp.stack(case.stepped(jnp, list(z), u[:width])),
            jnp.diag(process**2),
            lambda z, u: jnp.stack(case.evaluated(jnp, list(z), u[width:])[1]) / case.noise,
            jnp.eye(readings.shape[1]),
        )
        # It steps to a row with that row's input, so each row also has the one before.
        both = jnp.hstack([jnp.roll(inputs, 1, axis=0), inputs])
        found = extended_kalman_filter(model, readings / case.noise, both)
        return found.filtered_means, jax.vmap(jnp.diag)(found.filtered_covariances)

    return lambda process, log: case.result(run(*case.columns(log), process)[0])


def with_filterpy(case: Case, process: np.ndarray) -> Entrant:
    """Its Jacobians are casadi's, in buffers, which costs about a microsecond a call."""
    size, outputs = len(process), len(case.system.outputs)
    z, u = np.zeros(size), np.zeros(len(case.system.inputs))
    symbols = casadi.SX.sym("z", size), casadi.SX.sym("u", len(u))
    given = casadi, casadi.vertsplit(symbols[0]), symbols[1]

    def compiled(formulas: list[Any]) -> tuple[Any, ...]:
        value = casadi.vertcat(*formulas)
        both = [value, casadi.densify(casadi.jacobian(value, symbols[0]).T)]
        buffer, call = casadi.Function("f", [*symbols], both).buffer()
        results = np.zeros(len(formulas)), np.zeros((len(formulas), size))
        for index in range(2):
            buffer.set_arg(index, memoryview((z, u)[index]))
            buffer.set_res(index, memoryview(results[index]))
        return call, *results, buffer

    stepping, reading = compiled(case.stepped(*given)), compiled(case.evaluated(*given)[1])

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            z[:] = self.x
            stepping[0]()
            self.x, self.F = stepping[1].copy(), stepping[2]

    def run(log: Log) -> tuple[np.ndarray, np.ndarray]:
        own, (readings, inputs) = Filter(size, outputs), case.columns(log)
        own.x, own.P = case.prior[0].copy(), np.diag(case.prior[1] ** 2)
        own.Q, own.R = np.diag(process**2), case.noise**2 * np.eye(outputs)
        means, variances = np.empty((2, len(inputs), size))
        for row, measured in enumerate(readings):
            z[:], u[:] = own.x, inputs[row]
            reading[0]()
            own.update(measured, lambda _: reading[2], lambda _: reading[1])
            means[row], variances[row] = own.x, own.P.diagonal()
            own.predict()
        return case.result(means)

    return run


def ours(case: Case) -> Iterator[tuple[str, Entrant]]:
    def run(estimator: Any, log: Log) -> tuple[np.ndarray, np.ndarray]:
        fit = rj.fit(estimator, {x: log[x] for x in case.system.columns}, dt=case.dt)
        return np.asarray(fit.theta[-1]), np.asarray(fit.observed.get("angle", ()))

    told = {"noise": dict.fromkeys(case.system.outputs, case.noise), "hold": "next"}
    for name, settings in {"ekf, told": told, "ekf": {}, "observer": {}, "gpebo": {}}.items():
        try:
            estimator = rj.preset(name.partition(",")[0], model=case.system, **settings)
        except rj.InputError:
            print(f"{name} cannot take this system.\n")
        else:
            yield name, functools.partial(run, estimator)


def compare(
    cases: list[Case],
    grid: list[np.ndarray],
    score: Callable[[Entrant, Any], tuple[float, ...]],
    loss: Callable[[tuple[float, ...]], Any],
    runs: tuple[Any, Any, Log],
    header: list[str],
) -> None:
    """`runs` has those that choose the process noise, those that count, and a log to time."""
    tuning, counted, long = runs
    tried = [
        (loss(score(functools.partial(run, noise), tuning)), case, noise)
        for case, run in zip(cases, map(with_dynamax, cases), strict=True)
        for noise in (x * case.scales for x in grid)
    ]
    _, case, process = min(tried, key=lambda x: x[0])
    print(f"The peers' process noise, a row: {process}; logarithms: {case.in_logarithms}\n")
    peers = {
        "filterpy": with_filterpy(case, process),
        "dynamax": functools.partial(with_dynamax(case), process),
    }
    entrants = peers | dict(ours(case))
    warm, first, _ = race({x: functools.partial(run, long) for x, run in entrants.items()}, 3)
    best, rows = min(warm[x] for x in peers), len(long[case.system.outputs[0]])
    print_table(
        ["estimator", *header, "µs a row", "over the faster peer", "first call (s)"],
        (
            [x, *score(run, counted), 1e6 * warm[x] / rows, warm[x] / best, first[x]]
            for x, run in entrants.items()
        ),
    )


def compare_parameters(problem: Problem, model: Callable[..., Any], runs: int, rows: int) -> None:
    system, known = problem.system, {str(state) for state, _ in problem.system.form.starts}

    def even(low: float, high: float) -> tuple[float, float]:
        return (low + high) / 2, (high - low) / 12**0.5

    def start(name: str, true: tuple[float, float]) -> tuple[float, float]:
        if name in known:
            return true[0], 0.0
        stated = system.ranges.get(f"{name}(0)")
        return even(*stated) if stated else (0.0, max(map(abs, true)))

    def score(run: Entrant, trials: Any) -> tuple[float, float]:
        q = len(system.parameters)
        errors = np.array([abs(run(x.log)[0] - x.truth[:q]) for x in trials])
        errors = np.where(np.isfinite(errors), errors, np.inf)
        near = (errors < [0.1 * x.truth[:q] for x in trials]).all(axis=1)
        return 100 * float(near.mean()), float(np.median(errors / [x.bound[:q] for x in trials]))

    starts = list(itertools.starmap(start, zip(system.states, problem.starts, strict=True)))
    ranges = np.array([system.ranges[x] for x in system.parameters])
    priors = [np.transpose(starts + [even(*x) for x in each]) for each in (ranges, np.log(ranges))]
    sizes = np.maximum(priors[0][1, : len(starts)], problem.noise)
    grid = [
        np.r_[share * sizes, np.full(len(system.parameters), drift)]
        for share in (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
        for drift in (0, 1e-4, 1e-3, 1e-2)
    ]
    long = dataclasses.replace(problem, rows=rows).trial(0).log
    compare(
        [Case(system, model, problem.dt, problem.noise, x, bool(i)) for i, x in enumerate(priors)],
        grid,
        score,
        lambda found: (-found[0], found[1]),
        ([*map(problem.trial, TUNING_SEEDS)], [*map(problem.trial, range(runs))], long),
        ["all within 10% (%)", "median error over the bound"],
    )


def compare_angles(rough: bool, runs: int, rows: int) -> None:
    def log(seed: int, rows: int = MOTOR_ROWS) -> Log:
        return motor_log(seed, lambda t: (-1) ** seed * (400 + 250 * np.sin(15 * t)), rough, rows)

    def score(run: Entrant, logs: Any) -> tuple[float, float]:
        errors = np.angle(np.exp(1j * np.array([run(x)[1] - x["angle"] for x in logs])), deg=True)
        rms = np.sqrt(np.mean(np.nan_to_num(errors[:, MOTOR_SETTLED:], nan=180) ** 2, axis=1))
        return float(np.median(rms)), float(rms.max())

    system = rj.System(MOTOR, inputs=["va", "vb"], measured=["ia", "ib"])
    prior = np.array([np.zeros(4), [5, 5, np.pi / 3**0.5, 650]])
    grid = [
        np.array([current, current, 0, speed])
        for current in (0, 0.003, 0.01, 0.03, 0.1)
        for speed in (0.1, 0.3, 1, 3, 10, 30)
    ]
    compare(
        [Case(system.given(R=0.4, L=0.6e-3, flux=8e-3), motor_model, 1e-4, 0.03, prior)],
        grid,
        score,
        sum,
        ([*map(log, TUNING_SEEDS[:4])], [*map(log, range(runs))], log(0, rows)),
        ["RMS error of the angle (°), median", "worst"],
    )


COMPARISONS = {
    "boost": functools.partial(compare_parameters, boost(), boost_model),
    "battery": functools.partial(compare_parameters, PROBLEMS["battery"], battery_model),
    "pendulum": functools.partial(compare_parameters, PROBLEMS["pendulum"], pendulum_model),
    "motor": functools.partial(compare_angles, False),
    "rough-motor": functools.partial(compare_angles, True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="of each problem, for the accuracy")
    parser.add_argument("--rows", type=int, default=10_000, help="of the log that is timed")
    parser.add_argument("--only", nargs="+", choices=COMPARISONS, default=COMPARISONS)
    options = parser.parse_args()
    rj.configure()
    warnings.simplefilter("ignore")  # of runs that diverge, which the tables count
    print_machine()
    for name in options.only:
        print(f"## {name}\n")
        COMPARISONS[name](options.runs, options.rows)
