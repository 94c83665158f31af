"""Monte Carlo studies: many runs of one estimator, on problems drawn at random."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ...core.archive import FilePath
from ...core.errors import InputError, warn
from ...core.estimator import AbstractEstimator
from ...core.limits import MAX_RUNS, checked_count
from ...core.numerics import indexed, is_traced, positive_number
from ...records.columns import as_numbers
from ..program import Program
from ..simulation.integration.settings import Settings, Solver, checked_settings, save_times
from ..simulation.integration.stepping import stepping_for
from ..simulation.run import Run, run_system, states_among
from ..simulation.simulate import simulate
from . import bands
from .checkpoint import Checkpoint
from .chunks import Redo, map_runs
from .devices import Devices, Layout, layout_for
from .ensemble import Ensemble, checked_ensemble
from .exchange import to_every_host
from .family import Family, checked_draws, draw, first_draw
from .gathering import Chunk, gather
from .progress import progress_bar
from .study import Study, flattened, nested

_SAVE_TIMES, _MAX_SAVE_TIMES = 101, 2001


class Wanted(NamedTuple):
    """The statistics of the error over time that the caller has asked for.

    Attributes:
        ts: The times at which the error is read, or None if only the end matters.
        settle: The tolerance for the settling time, if that is wanted.
        bands: Whether the quantiles are wanted.
    """

    ts: Float[Array, " times"] | None = None
    settle: Float[Array, ""] | None = None
    bands: bool = False


def monte_carlo(
    estimator: AbstractEstimator,
    family: Family,
    *,
    runs: int,
    key: PRNGKeyArray | int,
    t1: float,
    dt: float | None = None,
    solver: Solver = None,
    quantiles: Sequence[float] | None = None,
    settle: float | None = None,
    ts: Any = None,
    dtype: DTypeLike | None = None,
    chunk: int | None = None,
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    design: PyTree = None,
    check_step: bool = True,
) -> Study:
    """Simulate an estimator on many random problems, on every device.

    Run i draws its problem from `jax.random.fold_in(key, i)` alone. So two estimators with one key
    meet the same problems, and `replay` shows any run in full.

    Args:
        estimator: From `preset`, or any `AbstractEstimator` of your own.
        family: A function from a JAX random key to a `Problem` or a `Plant`. Draw all that is
            random from that key, with `jax.random`.
        runs: How many problems to draw.
        key: A JAX random key, or a whole number as a seed.
        t1: The end of each run, in seconds.
        dt: A fixed step, which is much the fastest. Without it, steps are adaptive, but an
            observer's are as in `simulate`.
        solver: As in `simulate`.
        quantiles: Levels such as (0.05, 0.5, 0.95), for `study.bands` of |error| over time.
        settle: A tolerance on |error|, for each run's `study.settling` time.
        ts: The times for those two. The default is 101, evenly spaced.
        dtype: float32 computes on the same draws in single precision.
        chunk: About how many runs go to the devices at once.
        devices: How many, or which. The default is all, on all hosts.
        checkpoint: A file that keeps the progress. If it exists, the study goes on from it.
        progress: Whether to show a bar. The default is to, in a terminal or a notebook.
        design: Any pytree of floats, such as a controller's gains. The family is then called as
            `family(key, design)`.
        check_step: As in `simulate`.

    Returns:
        Each run's final estimate and error, with their statistics.

    Examples:
        >>> def family(key):
        ...     return rj.Problem(1.0, theta=3.0, noise=rj.signals.GaussianNoise(key, std=0.1))
        >>> study = rj.monte_carlo(rj.preset("robust"), family, runs=1000, key=0, t1=1.0, dt=0.01)
        >>> print(f"RMS error {study.rmse:.3f}, least-squares bound {study.bound:.3f}")
        RMS error 0.010, least-squares bound 0.010
    """
    if is_traced(estimator, key, design):
        raise InputError("monte_carlo runs its own loop: inside jit or grad, vmap simulate instead")
    dt, solver = stepping_for(estimator, lambda: first_draw(family, design, key), t1, dt, solver)
    settings = checked_settings(t1, dt, solver, dtype, check_step=check_step)
    runs = checked_count("runs", runs, MAX_RUNS)
    levels = None if quantiles is None else _checked_levels(quantiles)
    wanted = _wanted(settings, ts, settle, levels is not None)
    ensemble = checked_ensemble(estimator, family, design, key, settings, runs)
    ensemble.check_shared("study", lambda: (runs, wanted, chunk, str(devices), not checkpoint))
    kept = 1 if wanted.ts is None else wanted.ts.size
    layout = layout_for(runs, devices, chunk, lambda: ensemble.stored_bytes(kept))
    saver = Checkpoint(checkpoint, "" if checkpoint is None else ensemble.identity(runs, wanted))

    def compute(first: int, redo: Redo | None = None) -> Chunk:
        nonlocal ensemble
        span = np.array([first, runs], np.int32)
        chunk = to_every_host(study_chunk(ensemble.on_any_grid(), span, wanted, layout, redo))
        doubtful = chunk[0]["suggested_dt"] > 0
        if ensemble.settings.verifies or not doubtful[: runs - first].any():
            return chunk
        # A run's step is in doubt. Only now is the program that can verify it worth compiling.
        ensemble = ensemble.verifying()
        return compute(first, Redo(chunk[0], doubtful))

    with progress_bar("runs", runs, progress) as show:
        _, each, counts = gather(compute, runs, layout.size, saver, show)
    shortest = float(np.fmin.reduce(each.pop("suggested_dt")))
    model, each = estimator.model if estimator.nonlinearity is None else None, nested(each)
    states = states_among(estimator.model, each["observed_error"])
    if levels is not None and counts is not None:
        curves, count = bands.quantiles_of(counts, levels), each["theta"][0].size
        each["bands"] = curves[..., :count].reshape(*curves.shape[:2], *each["theta"].shape[1:])
        each["observed_bands"] = {x: curves[..., i] for i, x in enumerate(states, count)}
    study = Study(
        **each,
        key=np.asarray(ensemble.key),
        t1=settings.t1,
        dt=settings.dt,
        suggested_dt=float(f"{shortest:.3g}") if shortest > 0 else None,
        ts=None if wanted.ts is None else np.asarray(wanted.ts),
        quantiles=levels,
        settle=None if wanted.settle is None else float(wanted.settle),
        names=None if model is None else model.parameters,
        states=states,
    )
    for cause, count in study.failures.items():
        warn(f"{count:,} of {runs:,} runs failed, and are in no average: {cause}")
    return study


def replay(
    estimator: AbstractEstimator,
    family: Family,
    index: int,
    *,
    key: PRNGKeyArray | int,
    design: PyTree = None,
    **options: Any,
) -> Run:
    """Repeat one run of a Monte Carlo study, and keep its whole path.

    Args:
        estimator: That of the study, or another to try on the same problem.
        family: That of the study.
        index: Which run, from 0.
        key: That of the study.
        design: That of the study, or another to try.
        **options: Those of `simulate`, such as `t1`, `dt` and `internals`.

    Returns:
        The run.
    """
    index = checked_count("index", index, MAX_RUNS, least=0)
    return simulate(estimator, draw(*checked_draws(family, design, key), index), **options)


def _checked_levels(quantiles: Any) -> Float[np.ndarray, " levels"]:
    levels = np.ravel(np.asarray(as_numbers("quantiles", quantiles), float))
    if not levels.size or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"quantiles must be numbers from 0 to 1, not {quantiles!r}")
    return levels


def _wanted(settings: Settings, ts: Any, settle: Any, with_bands: bool) -> Wanted:
    if settle is None and not with_bands:
        if ts is not None:
            raise InputError("ts gives the times for quantiles or settle: ask for one of them")
        return Wanted()
    times = save_times(ts, settings, _SAVE_TIMES)
    checked_count("the number of times in a study", times.size, _MAX_SAVE_TIMES)
    tolerance = None if settle is None else jnp.asarray(positive_number("settle", settle))
    return Wanted(times, tolerance, with_bands)


def study_chunk(
    ensemble: Ensemble, span: Any, wanted: Wanted, layout: Layout, redo: Redo | None = None
) -> Chunk:
    """Simulate one chunk of runs, from run span[0]. Runs from span[1] on are only padding."""
    program = Program(_one_run, (ensemble, wanted), ensemble.settings.dtype)
    return map_runs(program, layout, span, _tally if wanted.bands else None, redo)


def _one_run(shared: tuple[Ensemble, Wanted], index: Int[Array, ""]) -> dict[str, Array]:
    ensemble, wanted = shared
    system, settings = ensemble.system(index), ensemble.settings
    ts = None if wanted.ts is None else jnp.append(wanted.ts, settings.t1)
    run = run_system(system, settings, ts)
    last: dict[str, Any] = {"theta": run.theta[-1], "error": run.error[-1], "bounds": run.bound}
    if system.has_stderr(settings.dtype):
        last["stderr"] = run.stderr[-1]
    if run.cost is not None:
        last["cost"] = run.cost
    path = run.errors[:-1]
    if wanted.ts is not None and wanted.settle is not None:
        last["settling"] = bands.settling_time(wanted.ts, path, wanted.settle)
    for field in ("observed", "observed_error", "observed_stderr"):
        last[field] = indexed(getattr(run, field), -1)
    last["observed_bounds"] = run.observed_bound
    last = jax.tree.map(lambda value: jnp.where(run.ok, value, jnp.nan), last)
    last = flattened(last | {"observed_identified": indexed(run.observed_identified, -1)})
    last |= {"status": run.status, "stalled": run.stalled, "restarts": run.restarts[-1]}
    return last | {"suggested_dt": run.suggested_dt} | ({"path": path} if wanted.bands else {})


def _tally(each: dict[str, Array], real: Bool[Array, " runs"]) -> tuple[dict[str, Array], Array]:
    return each, bands.histogram(each.pop("path"), real & (each["status"] == 0))
