"""Recursive least squares by others. Each gives θ̂ after every row, and returns the last."""

from collections.abc import Callable

import numba
import numpy as np
import padasip
import polars
import polars_ds
import statsmodels.api as sm

Peer = Callable[[], np.ndarray]


def polars_ds_fit(regressor: np.ndarray, output: np.ndarray) -> Peer:
    """It is not timed for making its table."""
    table, q = polars.from_numpy(np.column_stack([regressor, output])), regressor.shape[1]
    *columns, target = table.columns
    fitted = polars_ds.recursive_lin_reg(*columns, target=target, start_with=2 * q).alias("fit")
    return lambda: np.array(table.select(fitted)["fit"][-1]["coeffs"])


def numba_fit(regressor: np.ndarray, output: np.ndarray) -> Peer:
    return lambda: _textbook(regressor, output)[-1].copy()


def padasip_fit(regressor: np.ndarray, output: np.ndarray) -> Peer:
    return lambda: _filter(regressor).run(output, regressor)[2][-1]


def statsmodels_fit(regressor: np.ndarray, output: np.ndarray) -> Peer:
    return lambda: sm.RecursiveLS(output, regressor).fit().params


def padasip_one_by_one(regressor: np.ndarray, output: np.ndarray) -> Peer:
    def run() -> np.ndarray:
        rls = _filter(regressor)
        for row, measured in zip(regressor, output, strict=True):
            rls.adapt(measured, row)
        return rls.w

    return run


def _filter(regressor: np.ndarray) -> padasip.filters.FilterRLS:
    return padasip.filters.FilterRLS(regressor.shape[1], mu=1.0, w="zeros")


@numba.njit(fastmath=True, error_model="numpy")
def _textbook(regressor: np.ndarray, output: np.ndarray) -> np.ndarray:
    """The covariance form, from a wide prior, with no standard errors and no checks."""
    rows, q = regressor.shape
    estimates, covariance = np.empty((rows, q)), 1e6 * np.eye(q)
    theta, gain = np.zeros(q), np.empty(q)
    for row in range(rows):
        spread, error = 1.0, output[row]
        for i in range(q):
            total = 0.0
            for j in range(q):
                total += covariance[i, j] * regressor[row, j]
            gain[i] = total
            spread += total * regressor[row, i]
            error -= theta[i] * regressor[row, i]
        for i in range(q):
            share = gain[i] / spread
            theta[i] += share * error
            estimates[row, i] = theta[i]
            for j in range(q):
                covariance[i, j] -= share * gain[j]
    return estimates
