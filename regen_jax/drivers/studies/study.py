"""The result of a Monte Carlo study."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from ..simulation.integration.status import Status
from ..summaries import numbers


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """One entry a run, at t1, as NumPy arrays. Failed runs are NaN, and in no average.

    Attributes:
        error: θ̂ − θ.
        status: 0, or the kind of failure; see `failures`.
        stalled: the excitation is over, and θ̂ has all but stopped short of θ.
        bounds: each run's least-squares bound; NaN unless θ is constant and the noise white.
        key: the data of the study's key. Run i draws from `jax.random.fold_in(key, i)`.
        stderr: from estimators that have their own, as `robust`, `tracking` and `rls` do.
        bands: for each of the `quantiles`, that quantile of |error| at the times `ts`.
        settling: the first of `ts` from which |error| stays within `settle`, or infinity.
        scenario: the text of the scenario file, if the study came from one.
        estimator: likewise, the estimator as TOML.
        versions: of the packages that made it, if it was loaded from a file.
        suggested_dt: a step to try, if runs failed because `dt` was too coarse for them.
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

    @property
    def runs(self) -> int:
        return len(self.status)

    @property
    def ok(self) -> Bool[np.ndarray, " runs"]:
        return self.status == Status.OK

    @property
    def failed(self) -> int:
        return int((~self.ok).sum())

    @property
    def failures(self) -> dict[str, int]:
        """Each cause of failure, with its remedy, and how many runs it ended."""
        kinds, counts = np.unique(self.status[~self.ok], return_counts=True)
        step = self.suggested_dt or math.nan
        return {Status(kind).explained(step): int(n) for kind, n in zip(kinds, counts, strict=True)}

    @property
    def rmse(self) -> Float[np.ndarray, "*q"]:
        return self._rms(self.error)

    @property
    def bound(self) -> Float[np.ndarray, "*q"]:
        """The RMS error that least squares would have on these runs."""
        return self._rms(self.bounds)

    def _rms(self, values: Float[np.ndarray, "runs *q"]) -> Float[np.ndarray, "*q"]:
        if not self.ok.any():
            return np.full(values.shape[1:], np.nan)[()]
        return np.sqrt(np.mean(np.square(values[self.ok], dtype=float), axis=0))

    def __repr__(self) -> str:
        return (
            f"Study of {self.runs:,} runs to t = {self.t1:g}: "
            f"{self.failed:,} failed, {self.stalled.sum():,} stalled\n"
            f"  RMS error:           {numbers(self.rmse)}\n"
            f"  least-squares bound: {numbers(self.bound)}"
        )
