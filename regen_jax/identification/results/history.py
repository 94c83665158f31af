"""The estimates row by row, and the excitation behind them."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..models.least_squares import COLLINEAR, column_sizes, unexplained
from ..models.regression import Regression
from ..models.uncertainty import accumulate


@dataclass(frozen=True, eq=False)
class History:
    """The reported parameters after each row of the record."""

    values: Float[np.ndarray, "rows parameters"]
    stderr: Float[np.ndarray, "rows parameters"]
    identified: Bool[np.ndarray, "rows parameters"]
    restarted: Bool[np.ndarray, " rows"]
    regression: Regression

    def excitation(self, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n parameters"]:
        """The share of the record's information on each parameter, up to each of these rows.

        The information is the energy in the part of its regressor that the others cannot imitate.
        The rows must increase, and end with the last.
        """
        used, reported = self.regression.used, self.regression.parameters.reported
        regressor = np.where(used, self.regression.regressor.T, 0.0).T
        regressor = regressor.reshape(-1, regressor.shape[-1])
        regressor, equations = regressor / column_sizes(regressor), len(regressor) // len(used)
        factor, energies = regressor[:0], []
        for begin, end in itertools.pairwise([0, *(equations * (rows + 1))]):
            factor = accumulate(factor, regressor[begin:end])
            own = [unexplained(np.delete(factor, i, axis=1), factor[:, i]) for i in reported]
            energies.append(np.sum(np.square(own), axis=1))
        final = np.where(energies[-1] > COLLINEAR**2, energies[-1], np.inf)
        return np.array(energies) / final
