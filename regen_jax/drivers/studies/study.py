"""The result of a Monte Carlo study."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from ...core.regression import OBSERVED_FIELDS
from ..simulation.integration.status import Status
from ..summaries import numbers, parameter_names, printable

_BY_NAME = (*OBSERVED_FIELDS, "observed_error", "observed_bounds", "observed_bands")


class Errors(NamedTuple):
    """What a study has found of one parameter or state. `final` has an entry for each run."""

    name: str
    final: Float[np.ndarray, " runs"]
    rmse: float
    bound: float
    bands: Float[np.ndarray, "levels times"] | None


def flattened(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Give each entry of a study's dictionaries a key of its own, such as "observed_error.x"."""
    flat = {key: x for key, x in fields.items() if key not in _BY_NAME}
    each = (key for key in fields if key not in flat)
    return flat | {f"{key}.{name}": x for key in each for name, x in fields[key].items()}


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flattened`."""
    fields: dict[str, Any] = {key: {} for key in _BY_NAME}
    for key, value in flat.items():
        field, _, name = key.partition(".")
        fields[field] = fields.get(field, {}) | {name: value} if name else value
    return fields


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `monte_carlo`. Print it for a summary.

    Most fields are NumPy arrays with one entry for each run, at t1. A run that failed is NaN, and
    is in no average.

    Attributes:
        theta: Each run's θ̂.
        error: Each run's θ̂ − θ.
        status: Each run's status, as in `Run`. `failures` explains them.
        stalled: For each run, whether the excitation is over and θ̂ has stopped short of θ. A
            law of your own is checked only if its `internals` gives `convergence_rate`.
        restarts: How many each run had.
        bounds: Each run's `bound`, as in `Run`.
        key: The data of the study's random key.
        t1: The end of the runs, in seconds.
        dt: Their step, or None if it was adaptive.
        stderr: Each run's standard error, from estimators that have their own, as `robust`,
            `tracking` and `rls` do.
        ts: The times of `bands` and `settling`.
        quantiles: The levels of `bands`.
        bands: For each level, that quantile of |error| at the times `ts`, if asked for.
        settle: The tolerance for `settling`.
        settling: For each run, the first of `ts` from which |error| stays within `settle`, or
            infinity. An observer's `states` count too.
        scenario: The text of the scenario file, if the study came from a command.
        estimator: Likewise, the estimator as TOML.
        versions: Those of the packages that made it, if it was loaded from a file.
        suggested_dt: A step to try, if runs failed because `dt` was too coarse for them.
        cost: Each run's integrated cost, if the plant has one.
        names: The parameters of the estimator's model, if it has one.
        observed: An observer's estimate of each state, definition and output, by name. This and
            the rest are empty for other estimators.
        observed_error: Each run's estimate less the truth, for the names that the plant has too.
        observed_stderr: Each run's standard error, by name.
        observed_identified: Whether the sensors have revealed each, in each run.
        observed_bounds: Each run's Cramér–Rao bound, for the names in `observed_error`.
        observed_bands: As `bands`, for each of `states`.
        states: The names in `observed_error` that are states.
    """

    theta: Float[np.ndarray, "runs *q"]
    error: Float[np.ndarray, "runs *q"]
    status: Int[np.ndarray, " runs"]
    stalled: Bool[np.ndarray, " runs"]
    restarts: Int[np.ndarray, " runs"]
    bounds: Float[np.ndarray, "runs *q"]
    key: UInt32[np.ndarray, " 2"]
    t1: float
    dt: float | None
    stderr: Float[np.ndarray, "runs *q"] | None = None
    ts: Float[np.ndarray, " times"] | None = None
    quantiles: Float[np.ndarray, " levels"] | None = None
    bands: Float[np.ndarray, "levels times *q"] | None = None
    settle: float | None = None
    settling: Float[np.ndarray, " runs"] | None = None
    scenario: str | None = None
    estimator: str | None = None
    versions: dict[str, str] | None = None
    suggested_dt: float | None = None
    cost: Float[np.ndarray, " runs"] | None = None
    names: tuple[str, ...] | None = None
    observed: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed_error: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed_stderr: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed_identified: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed_bounds: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    observed_bands: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    states: tuple[str, ...] = ()

    @property
    def runs(self) -> int:
        """How many runs there are."""
        return len(self.status)

    @property
    def ok(self) -> Bool[np.ndarray, " runs"]:
        """Whether each run succeeded."""
        return self.status == Status.OK

    @property
    def failed(self) -> int:
        """How many runs failed."""
        return int((~self.ok).sum())

    @property
    def failures(self) -> dict[str, int]:
        """Each cause of failure, with its remedy, and how many runs it ended."""
        kinds, counts = np.unique(self.status[~self.ok], return_counts=True)
        step = self.suggested_dt or math.nan
        return {Status(kind).explained(step): int(n) for kind, n in zip(kinds, counts, strict=True)}

    @property
    def rmse(self) -> Float[np.ndarray, "*q"]:
        """The root-mean-square error of each parameter, over the runs that succeeded."""
        return self._rms(self.error)

    @property
    def bound(self) -> Float[np.ndarray, "*q"]:
        """The least RMS error on these runs: the least-squares or the Cramér–Rao bound."""
        return self._rms(self.bounds)

    @property
    def observed_rmse(self) -> dict[str, float]:
        """The root-mean-square of each `observed_error`, over the runs that succeeded."""
        return {name: float(self._rms(x)) for name, x in self.observed_error.items()}

    @property
    def observed_bound(self) -> dict[str, float]:
        """The least that each `observed_rmse` could be: the Cramér–Rao bound."""
        return {name: float(self._rms(x)) for name, x in self.observed_bounds.items()}

    def errors(self) -> list[Errors]:
        """List the results for each parameter, and then for each of `states`.

        Returns:
            Named tuples of `name`, the `final` error of each run, `rmse`, `bound` and `bands`.
        """
        rmse, bound, found = np.ravel(self.rmse), np.ravel(self.bound), []
        for index, name in enumerate(self.names or parameter_names(rmse.size)):
            final, bands = self.error.reshape(self.runs, -1)[:, index], self.bands
            bands = None if bands is None else bands.reshape(*bands.shape[:2], -1)[..., index]
            found.append(Errors(name, final, rmse[index], bound[index], bands))
        parts = self.observed_error, self.observed_rmse, self.observed_bound, self.observed_bands
        return found + [Errors(x, *(part.get(x) for part in parts)) for x in self.states]  # pyright: ignore[reportArgumentType]

    @property
    def bound_name(self) -> str:
        """What `bound` is called for these runs."""
        return "Cramér–Rao bound" if self.names is not None else "least-squares bound"

    @property
    def mean_cost(self) -> float:
        """The mean cost of the runs that succeeded: NaN if none did, or the plant has no cost."""
        if self.cost is None or not self.ok.any():
            return math.nan
        return float(np.mean(self.cost[self.ok], dtype=float))

    def _rms(self, values: Float[np.ndarray, "runs *q"]) -> Float[np.ndarray, "*q"]:
        if not self.ok.any():
            return np.full(values.shape[1:], np.nan)[()]
        return np.sqrt(np.mean(np.square(values[self.ok], dtype=float), axis=0))

    def __repr__(self) -> str:
        stalled = f", {self.stalled.sum():,} stalled" if self.stalled.any() else ""
        each, count, lines = self.errors(), np.size(self.rmse), []
        for title, some in [("parameters:", each[:count]), ("states:", each[count:])]:
            bounds, named = [x.bound for x in some], self.names is not None
            if some and named:
                lines.append((title, ", ".join(x.name for x in some)))
            if some:
                lines.append(("RMS error:", numbers([x.rmse for x in some])))
            if some and not (named and np.isnan(bounds).all()):
                lines.append((f"{self.bound_name}:", numbers(bounds)))
        hidden = {x: int((self.ok & ~self.observed_identified[x]).sum()) for x in self.states}
        if counts := [f"{name} in {runs:,} runs" for name, runs in hidden.items() if runs]:
            lines.append(("not revealed:", ", ".join(counts)))
        if self.cost is not None:
            lines.append(("mean cost:", numbers(self.mean_cost)))
        head = f"Study of {self.runs:,} runs to t = {self.t1:g}: {self.failed:,} failed{stalled}"
        return "\n".join([head, *(f"  {label:<21}{printable(text)}" for label, text in lines)])
