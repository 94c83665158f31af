"""The fit that predicts best from one row to the next, for a plant under feedback.

A controller answers a disturbance, so the input is correlated with it, and the free-run fit is
drawn towards the controller's inverse. Here the misfit has a noise model, an autoregression. What
that cannot predict is new to the controller too, so the least of it is not biased.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Column, Columns, Indices, Mask, Polynomial, Values
from ..descent import cost_of, descend
from ..least_squares import solve, unexplained
from ..transfer.equation_error import fit_equation
from ..transfer.experiment import Experiment
from ..transfer.filters import low_pass
from ..transfer.output_error import Candidate, simulate, within_limits
from ..transfer.stabilised import inflation, inflation_slopes
from ..transfer.stretches import Stretches
from ..uncertainty import LONGEST_MEMORY
from .delay_scan import best_delays
from .excerpts import dense_sample

_ROWS_A_COEFFICIENT = 20  # so that the noise model takes up at most a twentieth of white noise


@dataclass(frozen=True, eq=False)
class Predictor:
    """A free run, with the noise model and the starts that predict each next row best."""

    experiment: Experiment
    values: Values

    @cached_property
    def free_run(self) -> Candidate:
        return simulate(self.experiment, self.values)

    @cached_property
    def rows(self) -> Mask:
        """Which measured rows are predicted: those with enough of a past in their stretch."""
        stretch, order = self.experiment.stretch[self.experiment.measured], self._order
        return np.append(np.zeros(order, bool), stretch[order:] == stretch[:-order])

    @cached_property
    def residual(self) -> Float[np.ndarray, " predicted"]:
        _, misfit, noise_model = self._fitted
        return self._whitened(misfit, noise_model)

    @cached_property
    def cost(self) -> float:
        factor = inflation(self.experiment, self.free_run.denominators, every_mode=True)
        cost = float(self.residual @ self.residual) * factor**2
        return cost if np.isfinite(cost) else np.inf

    def slopes(self) -> Float[np.ndarray, "predicted q"]:
        """The prediction's Jacobian, less what other starts or noise models could imitate."""
        local, misfit, noise_model = self._fitted
        jacobian = self.free_run.responses.jacobian(self.free_run.entries, local)
        stretches = self._stretches(noise_model)
        past = stretches.unexplained(self._lagged(misfit)[:, 1:])
        return unexplained(past, stretches.unexplained(self._whitened(jacobian, noise_model)))

    def descent_slopes(self) -> tuple[Indices, Columns]:
        growth = inflation_slopes(self.experiment, self.free_run.denominators, every_mode=True)
        slopes = self.slopes() - np.outer(self.residual, growth)
        return self.free_run.movable(np.arange(len(self.values)), slopes, self.residual)

    def at(self, values: Values) -> "Predictor":
        return Predictor(self.experiment, within_limits(self.experiment, values))

    @cached_property
    def _order(self) -> int:
        rows = self.experiment.measured.sum() // len(self.experiment.firsts)
        return int(np.clip(rows // _ROWS_A_COEFFICIENT, 1, LONGEST_MEMORY))

    @cached_property
    def _fitted(self) -> tuple[Columns, Column, Polynomial]:
        """The starts, the misfit of the run from them, and its noise model, fitted by turns."""
        free_run, experiment = self.free_run, self.experiment
        local, misfit = free_run.local, free_run.residual
        for _ in range(2):
            noise_model = self._noise_model(misfit)
            errors, stretches = self._whitened(misfit, noise_model), self._stretches(noise_model)
            local = local + stretches.coefficients(errors, experiment.stretch)
            run = free_run.responses.run(free_run.entries, local)
            misfit = (experiment.output - run)[experiment.measured]
        return local, misfit, self._noise_model(misfit)

    def _noise_model(self, misfit: Column) -> Polynomial:
        """The polynomial of the misfit's autoregression."""
        lagged = self._lagged(misfit)
        # Noise keeps the normal equations well conditioned, and they are four times as quick.
        products = lagged.T @ lagged
        return np.append(1.0, -solve(products[1:, 1:], products[1:, 0]))

    def _lagged(self, misfit: Column) -> Float[np.ndarray, "predicted lags"]:
        return sliding_window_view(misfit, self._order + 1)[self.rows[self._order :], ::-1]

    def _whitened(self, columns: np.ndarray, noise_model: Polynomial) -> np.ndarray:
        """What the noise model cannot predict of each column, in the predicted rows."""
        windows = sliding_window_view(columns, self._order + 1, axis=0)
        return (windows @ noise_model[::-1])[self.rows[self._order :]]

    def _stretches(self, noise_model: Polynomial) -> Stretches:
        measured = self.experiment.measured
        local = self._whitened(self.free_run.responses.local[measured], noise_model)
        return Stretches.of(local, self.experiment.stretch[measured][self.rows])


def best_predictor(fit: Candidate) -> Predictor:
    """Descend from the free-run fit, and from fits of the equation, which feedback biases less."""
    whole = replace(fit.experiment, stable=False)
    sample, others = dense_sample(whole) or whole, []
    for bandwidth in () if sample.form.own_poles else sample.bandwidths:
        filter_ = low_pass(bandwidth, sample.form.poles)
        values = fit_equation(sample, filter_, best_delays(sample, filter_))
        others.append(Predictor(sample, within_limits(sample, values)))
    others.sort(key=cost_of)
    # The noise model can stand in for a slow pole, which leaves a minimum on each side of zero.
    grows = [one.free_run.responses.grows for one in others]
    other_side = [one for one, side in zip(others, grows, strict=True) if side != grows[0]]
    near = fit if sample is whole else fit.refit_to(sample)
    starts = [Predictor(sample, near.values), *others[:2], *other_side[:1]]
    best = min((descend(one, sample.exact_cost) for one in starts), key=cost_of)
    if sample is whole:
        return best
    same_levels = np.array_equal(sample.levels[0], whole.levels[0])
    values = best.values if same_levels and sample.parameters == whole.parameters else fit.values
    return descend(Predictor(whole, values), whole.exact_cost)
