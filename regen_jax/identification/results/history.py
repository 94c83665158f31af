"""The estimates row by row, and the excitation behind them."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ...fitting.least_squares import COLLINEAR, column_sizes, unexplained
from ...fitting.uncertainty import accumulate
from ..structures.regression import Regression


@dataclass(frozen=True, eq=False)
class History:
    """The reported parameters after each row of the record."""

    values: Float[np.ndarray, "rows parameters"]
    stderr: Float[np.ndarray, "rows parameters"]
    identified: Bool[np.ndarray, "rows parameters"]
    restarted: Bool[np.ndarray, " rows"]
    regression: Regression

    @classmethod
    def of(
        cls,
        theta: Float[np.ndarray, "rows q"],
        stderr: Float[np.ndarray, "rows q"],
        identified: Bool[np.ndarray, "rows q"],
        restarted: Bool[np.ndarray, " rows"],
        regression: Regression,
    ) -> "History":
        """From θ, which has the nuisances and lacks the parameters that are fixed."""
        layout = regression.parameters
        columns = layout.expanded(theta), layout.errors(stderr), layout.errors(~identified) == 0
        values, errors, known = (column[:, layout.listed] for column in columns)
        return cls(values, errors, known, restarted, regression)

    def excitation(self, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n parameters"]:
        """The share of the record's information on each parameter, up to each of these rows.

        The information is the energy in the part of its regressor that the others cannot imitate.
        The rows must increase, and end with the last. A fixed parameter has NaN.
        """
        used, reported = self.regression.used, self.regression.parameters.reported
        regressor = np.where(used, self.regression.regressor.T, 0.0).T
        regressor = regressor.reshape(-1, regressor.shape[-1])
        regressor, equations = regressor / column_sizes(regressor), len(regressor) // len(used)
        factor, energies = regressor[:0], []
        for begin, end in itertools.pairwise([0, *(equations * (rows + 1))]):
            factor = accumulate(factor, regressor[begin:end])
            own = [unexplained(np.delete(factor, i, axis=1), factor[:, i]) for i in reported]
            energies.append(np.array([column @ column for column in own]))
        final = np.where(energies[-1] > COLLINEAR**2, energies[-1], np.inf)
        parameters = self.regression.parameters
        shares = np.full((len(rows), len(parameters.listed)), np.nan)
        shares[:, parameters.is_free[parameters.listed]] = np.array(energies) / final
        return shares
