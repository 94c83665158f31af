"""The fit that predicts best from one row to the next, for a plant under feedback.

A controller answers a disturbance, so the input is correlated with it, and the free-run fit is
drawn towards the controller's inverse. The misfit is modelled here as an autoregression. What that
cannot predict is new to the controller too, so the least of it is not biased.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from ..least_squares import column_sizes, solve
from ..transfer.descent import descend
from ..transfer.experiment import Experiment
from ..transfer.output_error import (
    Candidate,
    Linearised,
    held_at_zero,
    inflation_of,
    inflation_slopes,
    made_visible,
)
from ..transfer.stretches import Stretches
from .excerpts import dense_sample
from .search import equation_error_fits

_LONGEST_MEMORY = 30
_ROWS_A_COEFFICIENT = 20
_STARTS_REFINED = 2
_TURNS = 2


@dataclass(frozen=True, eq=False)
class Predictor:
    """Values of the parameters, with the starts and the autoregression that suit them best."""

    experiment: Experiment
    values: Float[np.ndarray, " q"]

    @cached_property
    def rows(self) -> Bool[np.ndarray, " measured"]:
        """Those with enough of a past in their stretch."""
        stretch = self.experiment.stretch[self.experiment.measured]
        return np.append(
            np.zeros(self._order, bool), stretch[self._order :] == stretch[: -self._order]
        )

    @cached_property
    def residual(self) -> Float[np.ndarray, " predicted"]:
        return self._whitened(self._fitted[2], self._fitted[1])

    @cached_property
    def cost(self) -> float:
        inflation = inflation_of(self.experiment, self.free_run.denominators, every_mode=True)
        return float(self.residual @ self.residual) * inflation**2

    @cached_property
    def free_run(self) -> Candidate:
        return Candidate.at(self._plain)

    def slopes(self) -> Float[np.ndarray, "predicted q"]:
        """Of the prediction, less what other starts or another autoregression could imitate."""
        linearised, polynomial, misfit = self._fitted
        jacobian = self._whitened(linearised.jacobian[self.experiment.measured], polynomial)
        stretches = self._stretches(polynomial)
        past, jacobian = (
            stretches.unexplained(self._past(misfit)[:, 1:]),
            stretches.unexplained(jacobian),
        )
        return jacobian - past @ _regressed(past, jacobian)

    @cached_property
    def _order(self) -> int:
        rows = self.experiment.measured.sum() // len(self.experiment.firsts)
        return int(np.clip(rows // _ROWS_A_COEFFICIENT, 1, _LONGEST_MEMORY))

    @cached_property
    def _plain(self) -> Linearised:
        return Linearised.at(self.experiment, self.values)

    @cached_property
    def _fitted(
        self,
    ) -> tuple[Linearised, Float[np.ndarray, " lags"], Float[np.ndarray, " measured"]]:
        """The starts and the autoregression are each linear, so they take turns."""
        linearised = self._plain
        for _ in range(_TURNS):
            linearised = self._restarted(linearised, *self._autoregression(linearised))
        return linearised, *self._autoregression(linearised)

    def _autoregression(
        self, linearised: Linearised
    ) -> tuple[Float[np.ndarray, " lags"], Float[np.ndarray, " measured"]]:
        """Its polynomial, and the misfit that it describes."""
        misfit = (self.experiment.output - linearised.run)[self.experiment.measured]
        past = self._past(misfit)
        return np.append(1.0, -_regressed(past[:, 1:], past[:, 0])), misfit

    def _restarted(
        self,
        linearised: Linearised,
        polynomial: Float[np.ndarray, " lags"],
        misfit: Float[np.ndarray, " measured"],
    ) -> Linearised:
        experiment, stretches = self.experiment, self._stretches(polynomial)
        numbers = experiment.stretch[experiment.measured][self.rows][stretches.firsts]
        change = np.zeros((len(experiment.firsts), linearised.local.shape[1]))
        change[numbers] = stretches.coefficients(self._whitened(misfit, polynomial))
        return dataclasses.replace(linearised, local=linearised.local + change[experiment.stretch])

    def _past(self, misfit: Float[np.ndarray, " measured"]) -> Float[np.ndarray, "predicted lags"]:
        return sliding_window_view(misfit, self._order + 1)[self.rows[self._order :], ::-1]

    def _whitened(self, columns: np.ndarray, polynomial: Float[np.ndarray, " lags"]) -> np.ndarray:
        windows = sliding_window_view(columns, self._order + 1, axis=0)
        return (windows @ polynomial[::-1])[self.rows[self._order :]]

    def _stretches(self, polynomial: Float[np.ndarray, " lags"]) -> Stretches:
        measured = self.experiment.measured
        local = self._whitened(self._plain.responses.local[measured], polynomial)
        return Stretches.of(local, self.experiment.stretch[measured][self.rows])


def best_predictor(fit: Candidate) -> Predictor:
    """From the free-run fit, and from fits of the filtered equation, which feedback biases less."""
    whole = dataclasses.replace(fit.experiment, stable=False)
    sample = dense_sample(whole) or whole
    near = fit if sample is whole else fit.on(sample)
    others = [
        Predictor(sample, made_visible(sample, values)) for values in equation_error_fits(sample)
    ]
    others.sort(key=_cost)
    # The autoregression can stand in for a slow pole, which leaves a minimum on each side of zero.
    other_side = [one for one in others if _grows(one) != _grows(others[0])][:1]
    starts = [Predictor(sample, near.values), *others[:_STARTS_REFINED], *other_side]
    best = min(map(refined, starts), key=_cost)
    if sample is whole:
        return best
    same = sample.parameters == whole.parameters and np.array_equal(
        sample.levels[0], whole.levels[0]
    )
    return refined(Predictor(whole, best.values if same else fit.values))


def refined(start: Predictor) -> Predictor:
    experiment = start.experiment

    def slopes(fit: Predictor) -> tuple[np.ndarray, np.ndarray]:
        columns = fit.slopes() - np.outer(
            fit.residual, inflation_slopes(fit.free_run, every_mode=True)
        )
        moving = np.arange(len(fit.values))
        kept = ~held_at_zero(experiment, fit.values, moving, columns, fit.residual)
        return moving[kept], columns[:, kept]

    return descend(
        start, slopes, lambda values: Predictor(experiment, made_visible(experiment, values))
    )


def _grows(fit: Predictor) -> bool:
    return fit.free_run.responses.grows


def _cost(fit: Predictor) -> float:
    return fit.cost if np.isfinite(fit.cost) else np.inf


def _regressed(columns: Float[np.ndarray, "rows n"], target: np.ndarray) -> np.ndarray:
    """By the normal equations, which are far quicker, and good enough where there is noise."""
    sizes = column_sizes(columns)
    return solve(columns.T @ columns / sizes[:, None], (target.T @ columns / sizes).T)
