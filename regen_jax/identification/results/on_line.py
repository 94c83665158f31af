"""What an estimator leaves after a pass over the rows: its estimates so far, and its state."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...core.blocks import blocks
from ...core.errors import InputError
from ...fitting.least_squares import COLLINEAR, column_sizes, condensed, unexplained
from ...fitting.parameters import Parameters
from ...fitting.uncertainty import accumulate
from .state import ModelState


@dataclass(frozen=True, eq=False)
class History:
    """The reported parameters after each row of the record.

    `parameters` lays out θ, whose `regressor` tells of it in the rows that were `used`. An
    observer has none of these three.
    """

    values: Float[np.ndarray, "rows listed"]
    stderr: Float[np.ndarray, "rows listed"]
    identified: Bool[np.ndarray, "rows listed"]
    restarted: Bool[np.ndarray, " rows"]
    parameters: Parameters | None = None
    regressor: Float[np.ndarray, "rows *equations q"] | None = None
    used: Bool[np.ndarray, " rows"] | None = None

    def excitation(self, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n listed"]:
        """The share of the record's information on each parameter, up to each of these rows.

        The information is the energy in the part of its regressor that the others cannot imitate.
        The rows must increase, and end with the last. A fixed parameter has NaN.
        """
        layout, regressor, is_used = self.parameters, self.regressor, self.used
        if layout is None or regressor is None or is_used is None:
            raise InputError("an observer has no regressor, so it has no excitation to report")

        def used(rows: slice) -> Float[np.ndarray, "n q"]:
            return regressor[rows][is_used[rows]].reshape(-1, len(layout))

        sizes = column_sizes(condensed(map(used, blocks(len(is_used)))))
        factor, energies = np.zeros((1, len(layout))), []
        for begin, end in itertools.pairwise([0, *(rows + 1)]):
            factor = accumulate(factor, used(slice(begin, end)) / sizes)
            own = [unexplained(np.delete(factor, i, axis=1), factor[:, i]) for i in layout.reported]
            energies.append(np.array([column @ column for column in own]))
        final = np.where(energies[-1] > COLLINEAR**2, energies[-1], np.inf)
        shares = np.full((len(rows), len(layout.listed)), np.nan)
        shares[:, layout.is_free[layout.listed]] = np.array(energies) / final
        return shares


class OnLine(NamedTuple):
    history: History
    state: ModelState
