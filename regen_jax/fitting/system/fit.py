"""The fit of a system to experiments, with its errors, and its simulation on other data."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.errors import InputError
from ...equations.algebra import Symbol
from ...equations.statements import start_name
from ...models.samples import Hold
from ...systems.system import System
from ..arrays import Column, Columns, Mask
from ..significance import CERTAIN, EVIDENCE, SUGGESTIVE
from .combinations import Combination, combinations
from .descent import Descent, Points, Weights
from .errors import Errors, Uncertainty, errors_at
from .layout import Layout
from .minimum import polished, searched, with_starts
from .profiles import profiled
from .ranking import TIED, contenders, others, ranked
from .simulator import Experiment, Simulator
from .starts import Starts

_FLOOR = 1e-4  # of a state's typical size


class Run(NamedTuple):
    """One experiment's simulation: every state, definition and output, and where it started."""

    signals: dict[str, Column]
    start: dict[str, float]
    start_stderr: dict[str, float]


@dataclasses.dataclass(frozen=True, eq=False)
class SystemFit:
    """The values of least output error, in the order of the system's parameters.

    Attributes:
        values: One of the best fits, even where they are not `determined`.
        root: The covariance is root·rootᵀ, for those that are.
        derived: The value and the standard error of each definition in parameters alone.
        others: Different values that fit equally well.
        at_bounds: The parameters and starts that ended on the edge of their range.
        converged: The descent ended at a minimum.
        confirmed: Separate starts found it, or it leaves only white noise.
        hold: What the inputs were taken to do between rows.
        correlated: The residuals are, and the errors allow for that.
    """

    system: System
    values: Column
    root: Columns
    determined: Mask
    derived: dict[str, tuple[float, float]]
    combinations: list[Combination]
    others: list[Column]
    at_bounds: tuple[str, ...]
    converged: bool
    confirmed: bool
    hold: Hold
    correlated: bool
    runs: list[Run]
    _settings: dict[str, Any]
    _noise: Column

    @property
    def stiff(self) -> bool:
        return self._settings["stiff"]

    @property
    def pull(self) -> float:
        """0, or for an unstable plant the share of the way that it is moved to each reading."""
        return self._settings["pull"]

    @np.errstate(all="ignore")
    def on(
        self, experiments: Sequence[Experiment], initial: Mapping[str, float] | None = None
    ) -> list[Run]:
        """The fitted model on other experiments.

        An unknown start is the one in `initial`, or else is estimated from the readings. With no
        readings, it is that of the first experiment that was fitted.
        """
        given = {start_name(state): value for state, value in (initial or {}).items()}
        values = dict(zip(self.system.parameters, self.values.tolist(), strict=True))
        first = {start_name(state): value for state, value in self.runs[0].start.items()}
        descent, starts = _set_up(self.system, experiments, None, values | first, given)
        weights = Weights.pooled(starts.output_sizes / self._noise)
        settings = self._settings | {"allowance": 10 * self._settings["allowance"]}
        descent = descent.changed(weights=weights, **settings)
        free = len(descent.simulator.layout.free)
        found = descent.simulator.spread(starts.guess)
        own = found[len(values) :].reshape(len(experiments), free)
        if read := [n for n, one in enumerate(experiments) if np.isfinite(one.outputs).any()]:
            seen = descent.changed(experiments=[experiments[number] for number in read])
            best = with_starts(seen, starts, starts.guess[free:])[0]
            own[read] = best[len(values) :].reshape(len(read), free)
        return [_run(descent, signals, ()) for _, signals in descent.simulator.trace(found)]


@np.errstate(all="ignore")
def fit_system(
    system: System,
    experiments: Sequence[Experiment],
    weights: Column | None = None,
    guess: Mapping[str, float] | None = None,
    hold: Hold | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> SystemFit:
    """Find the parameters and the unknown starts whose simulation is nearest to the readings.

    `weights` multiply the outputs' errors. Without them, each output has its own noise level.
    """
    descent, starts = _set_up(system, experiments, weights, guess or {}, {})
    layout, simulator = starts.layout, descent.simulator
    unknowns = len(layout.parameters) + len(layout.free) * len(experiments)
    if (readings := simulator.readings.sum()) <= unknowns:
        raise InputError(
            f"this system has {unknowns} unknown(s), and needs more readings than that, but the "
            f"log has {readings}"
        )
    descent = descent.changed(holds=(hold or "next",) * len(layout.inputs))
    descent, found, confirmed = searched(descent, starts, progress)

    descent, points = polished(descent, contenders(descent, starts, found))
    points = ranked(descent, starts, points)
    traces, errors = _examined(descent, points)
    shift = np.zeros((len(layout.parameters), 0))
    for other in () if hold else _other_holds(descent):
        moved = other.at(points.values[:1])
        for _ in range(3):  # only a hold that is catching up is worth many steps
            behind = max(moved.cost[0] - points.cost[0], 0.1 / readings)
            moved = other.descend(moved, 8, behind / 10)
        gain = points.cost[0] - moved.cost[0]
        # The better fit shows the noise. A wrong hold's misfit is itself correlated.
        evidence = gain * (_examined(other, moved)[1] if gain > 0 else errors).independent
        if evidence > EVIDENCE:
            descent, points = polished(other, np.vstack([moved.values, points.values[1:]]))
            points = ranked(descent, starts, points)
            (traces, errors), shift = _examined(descent, points), shift[:, :0]
        elif evidence > -(SUGGESTIVE**2) and "linear" in other.simulator.holds:
            shift = (moved.values - points.values[:1])[:, : len(shift)].T  # either may be true
    progress(1.0)

    simulator, sizes = descent.simulator, starts.sizes[len(layout.free) :]
    values = points.values[:, : len(sizes)] * sizes
    # A formula keeps the errors that its slopes give, as tables of reference do.
    root, loose = profiled(descent, points, errors) if layout.form.states else errors.parameters
    uncertainty = Uncertainty(np.hstack([root, shift]), loose).of(np.diag(sizes))
    variances = descent.weights.variances(points.squares[0].sum(axis=0), simulator.readings)
    settings = "holds", "stiff", "pull", "tolerance", "allowance"
    return SystemFit(
        system,
        values[0],
        np.hstack(uncertainty),
        uncertainty.determined,
        _derived(system, values[0], uncertainty),
        combinations(layout.parameters, values[0], uncertainty, errors.parameters.determined),
        list(others(descent, points, errors.independent, uncertainty.stderr / sizes) * sizes),
        _at_bounds(descent, starts, points[:1], errors),
        bool(points.settled[0]),
        confirmed,
        "linear" if "linear" in simulator.holds else (*simulator.holds, hold or "next")[0],
        errors.correlated,
        [
            _run(descent, signals, stderr * starts.sizes[: len(stderr)])
            for (_, signals), stderr in zip(traces, errors.starts, strict=True)
        ],
        {name: getattr(simulator, name) for name in settings},
        np.nan_to_num(np.sqrt(variances), nan=1.0) * starts.output_sizes,
    )


def _set_up(
    system: System,
    experiments: Sequence[Experiment],
    weights: Column | None,
    guess: Mapping[str, float],
    given: Mapping[str, float],
) -> tuple[Descent, Starts]:
    known = {name: float(value) for name, value in {**system.known, **given}.items()}
    layout = Layout.of(system, known)
    starts = Starts(layout, experiments, known, system.ranges, guess)
    sizes = starts.sizes, starts.output_sizes, _FLOOR * starts.state_sizes
    simulator = Simulator(layout, experiments, np.array([*known.values()]), *sizes)
    if weights is not None:
        chosen = Weights.pooled(weights * starts.output_sizes)
    else:
        # An output with so few readings could be fitted exactly, and would seem to have no noise.
        readings = simulator.readings
        few = readings <= len(layout.parameters) + len(layout.free) * len(experiments)
        group = np.where(few, np.argmax(readings), np.arange(len(readings)))
        chosen = Weights(1 / starts.variations, group[:, None] == group)
    linear = np.isin(starts.names, layout.linear(starts.unbounded(starts.names)))
    return Descent(simulator, chosen, starts.low, starts.high, linear), starts


def _examined(descent: Descent, points: Points) -> tuple[list[Any], Errors]:
    traces = descent.simulator.trace(points.values[0])
    return traces, errors_at(descent, points[:1], [slopes for slopes, _ in traces])


def _other_holds(descent: Descent) -> list[Descent]:
    """What else the inputs may have done between rows. One that moves in steps does not ramp."""
    simulator = descent.simulator
    moves = np.concatenate([np.diff(one.inputs, axis=0) != 0 for one in simulator.experiments])
    if not (simulator.layout.form.states and moves.any()):
        return []
    smooth = 2 * moves.sum(axis=0) > len(moves)
    ramps = [tuple("linear" if one else "next" for one in smooth)] if smooth.any() else []
    return [descent.changed(holds=holds) for holds in (*ramps, ("previous",) * len(smooth))]


def _at_bounds(descent: Descent, starts: Starts, best: Points, errors: Errors) -> tuple[str, ...]:
    z = descent.simulator.by_run(best.values)[0]
    room = np.minimum(z - starts.low, starts.high - z)
    stderr = np.array([np.append(own, errors.parameters.stderr) for own in errors.starts])
    on_edge = room <= TIED * np.minimum(stderr / CERTAIN, np.maximum(abs(z), TIED))
    return tuple(name for name, one in zip(starts.names, on_edge.T, strict=True) if one.any())


def _derived(system: System, values: Column, errors: Uncertainty) -> dict[str, tuple[float, float]]:
    if not system.derived:
        return {}

    def derived(theta: Any) -> Any:
        named = {**system.known, **dict(zip(system.parameters, theta, strict=True))}
        found = system.form.constants({Symbol(name): value for name, value in named.items()})
        stacked = jax.numpy.array([found[name] for name in system.derived], float)
        return stacked, stacked

    with jax.enable_x64(True):
        gradients, found = map(np.asarray, jax.jit(jax.jacfwd(derived, has_aux=True))(values))
    pairs = zip(found.tolist(), errors.of(gradients).stderr.tolist(), strict=True)
    return dict(zip(system.derived, pairs, strict=True))


def _run(descent: Descent, signals: Columns, stderr: Any) -> Run:
    layout = descent.simulator.layout
    named = dict(zip(layout.signals, signals.T, strict=True))
    start = {str(state): float(named[str(state)][0]) for state in layout.form.states}
    return Run(named, start, dict(zip(layout.free, map(float, stderr), strict=False)))
