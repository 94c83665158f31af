"""The result of a Monte Carlo study."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from ..simulation.integration.status import Status
from ..summaries import numbers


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
            infinity.
        scenario: The text of the scenario file, if the study came from a command.
        estimator: Likewise, the estimator as TOML.
        versions: Those of the packages that made it, if it was loaded from a file.
        suggested_dt: A step to try, if runs failed because `dt` was too coarse for them.
        cost: Each run's integrated cost, if the plant has one.
        names: The parameters of the estimator's model, if it has one.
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
    def bound_name(self) -> str:
        """What `bound` is called for these runs."""
        return "Cramér–Rao bound" if self.names else "least-squares bound"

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
        lines = {"parameters:": ", ".join(self.names)} if self.names else {}
        lines["RMS error:"] = numbers(self.rmse)
        if not (self.names and np.isnan(self.bound).all()):
            lines[f"{self.bound_name}:"] = numbers(self.bound)
        if self.cost is not None:
            lines["mean cost:"] = numbers(self.mean_cost)
        head = f"Study of {self.runs:,} runs to t = {self.t1:g}: {self.failed:,} failed{stalled}"
        return "\n".join([head, *(f"  {label:<21}{text}" for label, text in lines.items())])
