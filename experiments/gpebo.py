"""Whether the paper's generator helps behind GPEBO, and how near `gpebo` comes to the bound."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import FIGURES, print_table
from matplotlib.figure import Figure
from scipy.linalg import expm

import regen_jax as rj
from regen_jax.core.regression import Rows
from regen_jax.plot.files import save_figure
from regen_jax.plot.style import styled

ROWS, TUNING_RUNS, FRESH_RUNS, BOUND_RUNS = 2000, 8, 128, 1000
POPULATION, GENERATIONS, STARTS = 48, 40, 2
K = np.arange(ROWS)
FORMS = "Gpebo", "Gpebo, short memory", "papers'"
CHAINS = "least squares", "gradient", "paper"
SHORT = 40  # a short memory in the extension is the run's length over this, so that Δ dies away
# The decades searched: for the rows' size, the run's length in seconds, γ, the extension's rate
# times that length, α, and 1/2 − β. `gradient` has the first four.
LOW, HIGH = np.array([[-3, -1, -3, -3, -4, -3], [6, 4, 5, 2, 3, np.log10(0.499)]])


class Plant(NamedTuple):
    """x' = Ax + Bθ, with the last state measured. `matrices` gives [A B] from u and that state."""

    system: rj.System
    matrices: Callable[[float, float], list[list[float]]]
    dynamics: Callable[[float, np.ndarray], list[list[float]]]  # [A b], from u and θ
    start: np.ndarray
    theta: np.ndarray
    dt: float
    noise: float
    inputs: dict[str, np.ndarray]


L, C = 1e-3, 470e-6
BOOST = "L*i' = source - (1 - d)*v\nC*v' = (1 - d)*i - load*v"


def plants() -> dict[str, Plant]:
    boost = Plant(
        rj.System(BOOST, inputs=["d"], measured=["v"]).given(L=L, C=C),
        lambda d, v: [[0, (d - 1) / L, 1 / L, 0], [(1 - d) / C, 0, 0, -v / C]],
        lambda d, theta: [[0, (d - 1) / L, theta[0] / L], [(1 - d) / C, -theta[1] / C, 0]],
        *(np.array([0.0, 12.0]), np.array([12.0, 0.1]), 50e-6, 0.1),
        {"brief": np.full(ROWS, 0.5), "lasting": 0.4 + 0.2 * (K // 200 % 2)},
    )
    spring = Plant(
        rj.System("v' = b*u + g - v - 4*x\nx' = v", inputs=["u"], measured=["x"]),
        lambda u, x: [[-1, -4, u, 1], [1, 0, 0, 0]],
        lambda u, theta: [[-1, -4, theta[0] * u + theta[1]], [1, 0, 0]],
        *(np.array([0.0, 1.0]), np.array([2.0, -3.0]), 0.01, 0.02),
        {"brief": 1.0 * (K // 100 == 1), "lasting": 1.0 * (K // 150 % 2)},
    )
    return {"boost": boost, "spring": spring}


def transition(matrix: list[list[float]], dt: float) -> np.ndarray:
    return expm(dt * np.pad(np.array(matrix, float), ((0, len(matrix[0]) - 2), (0, 0))))[:2]


def simulated(plant: Plant, u: np.ndarray, unknowns: np.ndarray | None = None) -> np.ndarray:
    """The states, from x(0) and θ, for an input that is held."""
    x, theta = (plant.start, plant.theta) if unknowns is None else np.split(unknowns, 2)
    step = functools.cache(lambda u: transition(plant.dynamics(u, theta), plant.dt))
    states = [x]
    for value in u[:-1]:
        states.append(step(value) @ [*states[-1], 1])
    return np.array(states)


def logged(plant: Plant, u: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    return {plant.system.outputs[0]: y, plant.system.inputs[0]: u}


def stage_rows(plant: Plant, u: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """[ψ | w] from `Gpebo`, for each run. Only θ is unknown in them."""
    stage = rj.Gpebo(plant.system)

    def run(y: jax.Array) -> jax.Array:
        def step(state: Any, row: jax.Array) -> tuple[Any, jax.Array]:
            state = stage.step(row[0], jnp.asarray(plant.dt), state, row[1:])
            return state, state.rows.augmented[0]

        rows = jnp.column_stack([K * plant.dt, y, u])
        return jax.lax.scan(step, stage.init(rows[0, 1:]), rows)[1]

    return np.asarray(jax.lax.map(run, ys))


def papers_rows(plant: Plant, u: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """[CΦ, CS | y], in which η and θ are unknown. The reading is in B, as a mean over each step."""
    step = functools.cache(lambda u, y: transition(plant.matrices(u, y), plant.dt))
    both, rows = np.tile(np.eye(4), (len(ys), 1, 1)), []
    for k, means in enumerate((ys + np.roll(ys, -1, axis=1)).T / 2):
        rows.append(np.column_stack([both[:, 1], ys[:, k]]))
        both[:, :2] = (
            step(u[k], 0) + means[:, None, None] * (step(u[k], 1) - step(u[k], 0))
        ) @ both
    return np.stack(rows, axis=1)


@functools.partial(jax.jit, static_argnums=0)
def errors(chain: str, gains: jax.Array, runs: jax.Array, theta: jax.Array) -> jax.Array:
    """The larger of θ̂'s two relative errors, for each run and row, and at most 1."""
    size, length, gamma, rate, alpha, margin = 10**gains
    estimator, dt = rj.preset("rls"), length / ROWS
    if chain != "least squares":
        own = {"alpha": alpha, "beta": 0.5 - margin} if chain == "paper" else {}
        estimator = rj.preset(chain, gamma=gamma, rate=rate / length, **own)

    def step(state: Any, given: Any) -> tuple[Any, jax.Array]:
        t, rows = given[0], Rows.split(size * given[1][None])
        state = estimator.step(t, dt, state, rows)
        return state, abs(estimator.output(t, state, rows).theta[-2:] / theta - 1).max()

    def run(rows: jax.Array) -> jax.Array:
        return jax.lax.scan(
            step, estimator.init(Rows.split(rows[:1]), sampled=True), (K * dt, rows)
        )[1]

    return jnp.minimum(jnp.nan_to_num(jax.vmap(run)(runs), nan=1), 1)


def score(found: jax.Array, noisy: bool) -> jax.Array:
    """With noise, the geometric mean of the RMS error, in %. Without, the rows to reach 1%."""
    if noisy:
        return 100 * jnp.exp(jnp.log((found**2).mean(axis=0)).mean() / 2)
    # The last term leads the search while no gains converge, and is under one row otherwise.
    return jnp.where(found[0] > 0.01, K + 1, 0).max() + found[0].mean() / 2


@functools.partial(jax.jit, static_argnums=(0, 1))
def scores(
    chain: str, noisy: bool, gains: jax.Array, runs: jax.Array, theta: jax.Array
) -> jax.Array:
    return jax.vmap(lambda x: score(errors(chain, x, runs, theta), noisy))(gains)


def tuned(chain: str, noisy: bool, runs: np.ndarray, theta: np.ndarray, short: bool) -> np.ndarray:
    """The best gains that differential evolution finds, from several random populations."""
    if chain == "least squares":
        return np.zeros(len(LOW))
    random, found, low, high = np.random.default_rng(0), [], LOW.copy(), HIGH.copy()
    if short:
        low[3] = high[3] = np.log10(SHORT)
    for _ in range(STARTS):
        gains = random.uniform(low, high, (POPULATION, len(LOW)))
        values = np.array(scores(chain, noisy, gains, runs, theta))
        for _ in range(GENERATIONS):
            good = gains[random.choice(np.argsort(values)[: POPULATION // 4], POPULATION)]
            a, b = gains[random.integers(POPULATION, size=(2, POPULATION))]
            mixed = good + random.uniform(0.4, 0.9, (POPULATION, 1)) * (a - b)
            trial = np.where(random.random(gains.shape) < 0.8, np.clip(mixed, low, high), gains)
            new = np.asarray(scores(chain, noisy, trial, runs, theta))
            gains[new < values], values = trial[new < values], np.minimum(new, values)
        found.append((values.min(), tuple(gains[values.argmin()])))
    return np.array(min(found)[1])


def cell(rows: int, found: jax.Array) -> str:
    return f"{'never' if rows >= ROWS else rows}; {float(score(found, True)):.2f}%"


def compare() -> None:
    random, table, curves = np.random.default_rng(1), {}, {}
    cases = [(name, plant, kind) for name, plant in plants().items() for kind in plant.inputs]
    for name, plant, kind in cases:
        u = plant.inputs[kind]
        clean = simulated(plant, u)[None, :, 1]
        ys = np.vstack(
            [clean, clean + plant.noise * random.normal(size=(TUNING_RUNS + FRESH_RUNS, ROWS))]
        )
        own = stage_rows(plant, u, ys)
        for form, runs in zip(FORMS, (own, own, papers_rows(plant, u, ys)), strict=True):
            exact, tuning, fresh = np.split(runs, [1, 1 + TUNING_RUNS])
            short = form == FORMS[1]
            for chain in CHAINS:
                gains = tuned(chain, False, exact, plant.theta, short)
                rows = int(score(errors(chain, gains, exact, plant.theta), False))
                gains = tuned(chain, True, tuning, plant.theta, short)
                found = errors(chain, gains, fresh, plant.theta)
                if not (short and chain == CHAINS[0]):
                    table.setdefault((form, chain), []).append(cell(rows, found))
                curves[f"{name}, {kind}", form, chain] = np.sqrt((found**2).mean(axis=0))
        for chain in CHAINS[1:]:
            estimator = rj.preset(chain, model=plant.system)
            fits = (rj.fit(estimator, logged(plant, u, y), dt=plant.dt) for y in ys)
            found = jnp.array(
                [abs(fit.theta / plant.theta - 1).max(axis=1).clip(max=1) for fit in fits]
            )
            rows = int(score(found[:1], False))
            table.setdefault(("Gpebo, untuned", chain), []).append(
                cell(rows, found[1 + TUNING_RUNS :])
            )
    titles = [f"{name}, {kind}" for name, _, kind in cases]
    print_table(["rows", "chain", *titles], ([*key, *cells] for key, cells in table.items()))
    with styled():
        figure = Figure(figsize=(8.4, 6.0))
        grid = figure.subplots(len(FORMS), len(titles), sharex=True, sharey=True)
        for (title, form, chain), curve in curves.items():
            axes = grid[FORMS.index(form), titles.index(title)]
            axes.semilogy(K, curve, label=chain, linewidth=2.6 if chain == CHAINS[0] else 1.2)
        for axes, title in zip(grid[0], titles, strict=True):
            axes.set(title=title, ylim=(4e-4, 2))
        for axes, form in zip(grid[:, 0], FORMS, strict=True):
            axes.set_ylabel(form)
        figure.supylabel("RMS relative error of the parameters", fontsize="medium")
        figure.supxlabel("row", fontsize="medium")
        grid[0, 0].legend()
    save_figure(figure, FIGURES / "gpebo.png")


def against_the_bound() -> None:
    """The errors at the last row over the Cramér–Rao bound, and how often 95% intervals hold."""
    plant, random, table = plants()["boost"], np.random.default_rng(2), []
    duties = {"constant": plant.inputs["brief"], "stepped": plant.inputs["lasting"]}
    duties["sinusoidal"] = 0.5 + 0.1 * np.sin(300 * plant.dt * K)
    estimator = rj.preset("gpebo", model=plant.system, hold="next")
    for name, u in duties.items():
        x, unknowns = simulated(plant, u), np.append(plant.start, plant.theta)
        slopes = np.array([simulated(plant, u, unknowns + 1e-6 * e) - x for e in np.eye(4)]) / 1e-6
        covariance = plant.noise**2 * np.linalg.inv(slopes[:, :, 1] @ slopes[:, :, 1].T)
        wanted = np.vstack([slopes[:, -1, 0], np.eye(4)[2:]])
        bound, found = np.sqrt(np.diag(wanted @ covariance @ wanted.T)), []
        for _ in range(BOUND_RUNS):
            y = x[:, 1] + plant.noise * random.normal(size=ROWS)
            fit = rj.fit(estimator, logged(plant, u, y), dt=plant.dt)
            error = np.append(fit.observed["i"][-1] - x[-1, 0], fit.theta[-1] - plant.theta)
            found.append((error, np.append(fit.observed_stderr["i"][-1], fit.stderr[-1])))
        error, stderr = np.swapaxes(found, 0, 1)
        ratios, held = (
            np.sqrt((error**2).mean(axis=0)) / bound,
            (abs(error) < 1.96 * stderr).mean(axis=0),
        )
        table.append([name, *(f"{a:.2f}; {b:.0%}" for a, b in zip(ratios, held, strict=True))])
    print_table(["duty", "current", "source", "load"], table)


if __name__ == "__main__":
    rj.configure()
    warnings.simplefilter("ignore", rj.EstimationWarning)
    against_the_bound()
    compare()
