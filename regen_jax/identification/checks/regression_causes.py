"""What a linear or arx model lacks: columns that would explain far more of its target."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...fitting.least_squares import unexplained
from ...fitting.sequences import correlated, filtered
from ...fitting.uncertainty import is_evident
from ...records.record import Record
from ..structures.arx import Arx
from ..structures.linear import Linear
from ..structures.regression import Regression

_WORTH_A_TERM = 0.6  # of the squared misfit
_AS_GOOD = 1.3  # of the best account's squared misfit
_ROWS_A_COLUMN = 5
_MOST_ROWS = 100_000
_LAGS = (1.0, 4.0, 16.0, 64.0)  # in rows


def regression_causes(model: Linear | Arx, regression: Regression) -> Iterator[str]:
    used = np.flatnonzero(regression.used)
    used = used[:: max(len(used) // _MOST_ROWS, 1)]
    regressor, target = regression.regressor[used], regression.target[used]
    cost = float(np.sum(unexplained(regressor, target) ** 2))
    found = []
    accounts = (
        _static(model, regression) if isinstance(model, Linear) else _dynamic(model, regression)
    )
    constant = (
        np.ones(len(regression.used)),
        f"with a constant term: give {argument('intercept', True)}",
    )
    for columns, account in [*[constant] * (not model.intercept), *accounts]:
        richer = np.column_stack([regressor, np.nan_to_num(columns[used])])
        if len(used) < _ROWS_A_COLUMN * richer.shape[1]:
            continue
        left = unexplained(richer, target)
        if cost and is_evident(left, share := float(left @ left) / cost, _WORTH_A_TERM):
            found.append((share, account))
    # The accounts come simplest first.
    best = min((share for share, _ in found), default=0.0)
    for account in [account for share, account in found if share <= _AS_GOOD * best][:1]:
        yield f"the record fits far better {account}"


def _static(model: Linear, regression: Regression) -> Iterator[tuple[np.ndarray, str]]:
    record = regression.record
    if model.fixes:
        yield record.inputs, f"with other values than those of {argument('fix')}"
    if not model.drift:
        clock = f", with the clock ({argument('time')})" * (not record.timed)
        yield (
            record.times - np.nanmin(record.times),
            f"if the output drifts with time: try {argument('drift', True)}{clock}",
        )
    if record.input_names:
        yield (
            _powers(record.inputs),
            (
                "with squares and cubes of the inputs, so the relation is nonlinear: write its "
                f"equation ({argument('equation')})"
            ),
        )
        changes = np.nan_to_num(record.inputs - record.inputs[np.argmax(record.complete)])
        lagged = [filtered([0, 1 / lag], [1, 1 / lag - 1], changes) for lag in _LAGS]
        yield (
            np.hstack(lagged),
            (
                "if the output lags behind the inputs, so the plant has dynamics: try "
                + argument("model", "tf:1")
            ),
        )


def _dynamic(model: Arx, regression: Regression) -> Iterator[tuple[np.ndarray, str]]:
    record = regression.record
    if record.input_names and (delay := _likeliest_delay(model, record)) != model.delay:
        other = dataclasses.replace(model, delay=delay, fixes=())
        yield (
            other.regress(record, {}).regressor,
            (
                f"with a dead time of {delay} rows: try "
                + argument("model", f"arx:{model.poles},{model.terms},{delay}")
            ),
        )
    yield (
        record.times - np.nanmin(record.times),
        (f"if the output drifts with time: try a tf model with {argument('drift', True)}"),
    )
    yield (
        _powers(regression.regressor),
        (
            "with squares and cubes of the signals, so the plant is nonlinear: write its equation "
            f"({argument('equation')})"
        ),
    )


def _likeliest_delay(model: Arx, record: Record) -> int:
    """The best of the lags at which an input goes with what the output's own past leaves open."""

    def misfit(**changes: Any) -> Float[np.ndarray, " rows"]:
        other = dataclasses.replace(model, intercept=True, fixes=(), **changes).regress(record, {})
        left = np.full(len(record), np.nan)
        left[other.used] = unexplained(other.regressor[other.used], other.target[other.used])
        return left

    left, inputs, delays = (
        np.nan_to_num(misfit(terms=0)),
        np.nan_to_num(_standard(record.inputs)),
        {model.delay},
    )
    for column, order in itertools.product(inputs.T, (0, 1)):  # the changes of a step are sharper
        sums = correlated(np.diff(left, order), np.diff(column, order))
        peak = int(np.argmax(np.abs(sums[len(sums) // 2 :][: len(left) // 2 + 1])))
        delays |= {max(peak - 1, 0), peak}
    return min(
        sorted(delays), key=lambda delay: np.ma.masked_invalid(misfit(delay=delay)).var() or np.inf
    )


def _standard(columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
    spread = np.nanstd(columns, axis=0)
    return (columns - np.nanmean(columns, axis=0)) / np.where(spread > 0, spread, 1.0)


def _powers(columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows 2*n"]:
    return np.hstack([_standard(columns) ** power for power in (2, 3)])
