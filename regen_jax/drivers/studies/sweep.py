"""The same study at every point of a grid of knobs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PyTree

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator, checked_estimator
from ...core.knobs import checked_values
from ...core.limits import checked_count
from ...records.columns import as_numbers
from ..summaries import numbers
from .design import all_knobs, checked_design, with_values
from .family import Family
from .monte_carlo import monte_carlo
from .progress import progress_bar
from .study import Study

_MAX_POINTS = 100_000
# Costs that differ by this share differ only by the solver's errors.
_SAME_COST = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `sweep`. Print it for the best point and the grid of errors.

    Attributes:
        knobs: The values that were tried, by name.
        studies: An array of `Study`, with one axis for each entry of `knobs`.
    """

    knobs: dict[str, np.ndarray]
    studies: np.ndarray

    def _grid(self, name: str) -> np.ndarray:
        """That attribute of each study, as one array in the shape of the grid."""
        values = np.array([getattr(study, name) for study in self.studies.flat])
        return values.reshape(self.studies.shape + values.shape[1:])

    @property
    def rmse(self) -> Float[np.ndarray, "..."]:
        """The RMS error at each point of the grid, with a last axis if θ is a vector."""
        return self._grid("rmse")

    @property
    def observed_rmse(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The RMS error of what an observer estimates, by name, at each point of the grid."""
        each = [study.observed_rmse for study in self.studies.flat]
        return {x: np.reshape([one[x] for one in each], self.studies.shape) for x in each[0]}

    @property
    def failed(self) -> Int[np.ndarray, "..."]:
        """How many runs failed at each point."""
        return self._grid("failed")

    @property
    def cost(self) -> Float[np.ndarray, "..."]:
        """The mean cost at each point, or NaN if the plant has no cost."""
        return self._grid("mean_cost")

    @property
    def best(self) -> dict[str, Any]:
        """The knobs with the fewest failed runs and, among those, the least squared error.

        An observer's states count beside θ. If the plant has a cost, the least mean cost comes
        before the error. If every run failed at every point, this raises `InputError`.
        """
        if cause := self._why_all_failed():
            raise InputError(f"no point is best, since every run failed: {cause}")
        failed, costs = self.failed, np.nan_to_num(self.cost)
        least = costs[failed == failed.min()].min()
        costs = np.maximum(costs, least + _SAME_COST * abs(least))

        def rank(at: tuple[int, ...]) -> tuple[int, float, float]:
            study: Study = self.studies[at]
            return study.failed, costs[at], float(sum(x.rmse**2 for x in study.errors()))

        return _point(self.knobs, min(np.ndindex(self.studies.shape), key=rank))

    def _why_all_failed(self) -> str | None:
        if any(study.ok.any() for study in self.studies.flat):
            return None
        return next(iter(self.studies.flat[0].failures))

    def __repr__(self) -> str:
        title = f"Sweep of {' × '.join(self.knobs)}"
        if cause := self._why_all_failed():
            return f"{title}, in which every run failed: {cause}"
        best = "; ".join(f"{name} = {numbers(value)}" for name, value in self.best.items())
        first, rmse = self.studies.flat[0], self.rmse
        if first.states:
            rmse = np.reshape(
                [[x.rmse for x in y.errors()] for y in self.studies.flat], (*self.studies.shape, -1)
            )
        names = ", ".join([*(first.names or ()), *first.states] or ["each parameter"])
        across = f", with {names} across" if rmse.ndim > self.studies.ndim else ""
        lines = [f"{title}, {self.failed.sum():,} runs failed. Best: {best}", f"RMS error{across}:"]
        lines.append(np.array2string(rmse, formatter={"float": "{:.3g}".format}))
        if np.isfinite(self.cost).any():
            costs = np.array2string(self.cost, formatter={"float": "{:.4g}".format})
            lines += ["Mean cost:", costs]
        return "\n".join(lines)


def sweep(
    estimator: AbstractEstimator,
    family: Family,
    knobs: Mapping[str, Sequence[Any]],
    *,
    progress: bool | None = None,
    design: PyTree = None,
    **options: Any,
) -> Sweep:
    """Run a Monte Carlo study for each combination of some knobs, all on the same problems.

    It compiles once, however many points the grid has.

    Args:
        estimator: The one whose knobs are set.
        family: As for `monte_carlo`.
        knobs: Values by name, such as `{"gamma": [1, 2, 4], "alpha.rate": [0.1, 0.3]}`. A name is
            any part of the knob's path in the printed estimator that picks out one knob.
        progress: Whether to show a bar. The default is to, in a terminal or a notebook.
        design: As for `monte_carlo`. Its entries can be swept too, by names such as "design.gain".
        **options: Those of `monte_carlo`, but for `checkpoint`.

    Returns:
        The studies, with the best point.

    Examples:
        >>> def family(key):
        ...     return rj.Problem(1.0, theta=3.0, noise=rj.signals.GaussianNoise(key, std=0.1))
        >>> knobs = {"gamma": [1.0, 7.0, 30.0]}
        >>> rj.sweep(rj.preset("gradient"), family, knobs, runs=100, key=0, t1=1.0, dt=0.01).best
        {'gamma': 7.0}
    """
    if "checkpoint" in options:
        raise InputError(
            "a checkpoint holds one study: loop over monte_carlo, with a file for each"
        )
    if not isinstance(knobs, Mapping) or not knobs:
        raise InputError('knobs must map names to values, such as {"gamma": [1, 2, 4]}')
    axes = {name: np.atleast_1d(as_numbers(name, values)) for name, values in knobs.items()}
    shape = tuple(map(len, axes.values()))
    points = checked_count("the number of grid points", math.prod(shape), _MAX_POINTS)
    design = checked_design(design)
    known = all_knobs(checked_estimator(estimator), design)
    for name, values in axes.items():  # a bad value should not wait for its turn to be found
        for value in values:
            checked_values(known, {name: value})
    studies = np.empty(shape, object)
    with progress_bar("studies", points, progress) as show:
        for done, at in enumerate(np.ndindex(shape), 1):
            values = checked_values(known, _point(axes, at))
            changed, options["design"] = with_values(estimator, design, values)
            studies[at] = monte_carlo(changed, family, progress=False, **options)
            show(done)
    return Sweep(axes, studies)


def _point(axes: Mapping[str, np.ndarray], at: tuple[int, ...]) -> dict[str, Any]:
    """The value of each knob at an index of the grid."""
    return {name: axes[name][index].tolist() for name, index in zip(axes, at, strict=True)}
