"""Why a value was not identified, and what else a user should be warned of."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..core.arguments import argument
from .data.record import Record
from .models.least_squares import column_sizes, solve, unexplained
from .models.parameters import Parameters, Role
from .models.regression import Model
from .passes import Pass
from .results.derived import Derived
from .results.named_value import NamedValue, unidentified
from .results.state import ModelState

POOR_FIT = 70.0
"""In percent. Below it, the misfit is more than 30% of the output's own spread."""
_CLOSE_FIT = 99.0  # percent; above it, stray rows do little harm
_DIVERGED = -100.0  # percent; below it, the fault is in the free run
_FEWEST_ROWS = 10
_EXACT = 1e-9  # of the output; a smaller misfit is rounding
_STRAY_SHARE = 0.02  # the most rows that can be called stray
_STRAY = 10.0  # times the RMS misfit of the other rows
_NEARLY_COLLINEAR = 1e-5  # what is left of a unit column once the others have explained it
_NAMED_SHARE = 0.01  # a column with a smaller part in that explanation is not named
_ONLY_NOISE = (
    "the signal that it multiplies looks like noise, and the output has not responded to that. "
    "The value holds if the signal is real, and means nothing if its sensor is dead or at rest"
)


def idle_inputs(model: Model, names: Sequence[str], state: ModelState) -> dict[str, str]:
    """The inputs from which no gain can be had, each with the reason."""
    idle: dict[str, str] = {}
    if not model.dynamic:
        return idle
    for name, (low, high) in zip(names, state.input_range.T, strict=True):
        if low == high == 0:
            idle[name] = f"{name} is zero in every row"
        elif low == high and not model.from_rest:
            idle[name] = (
                f"{name} is constant, so its effect cannot be told from an offset. If the plant "
                "was at rest at the first row, with zero input before it, give "
                + argument("from_rest", True)
            )
    return idle


def parameter_estimates(
    run: Pass,
    idle: Mapping[str, str],
    values: Float[np.ndarray, " n"],
    stderr: Float[np.ndarray, " n"],
    row: int = -1,
) -> tuple[NamedValue, ...]:
    """The reported parameters after a row. Only for the last can it be told why one is missing."""
    inputs, parameters = run.regression.record.input_names, run.regression.parameters

    def reason(index: int) -> str:
        if row != -1:
            return "the rows so far do not determine it"
        if run.determined[index]:
            return "the estimator had not converged by the last row; the preset robust would have"
        entry = parameters.free[index]
        if entry.role is Role.NUMERATOR and inputs[entry.channel] in idle:
            return idle[inputs[entry.channel]]
        return _why_unidentified(index, parameters, run.factor[:, :-1])

    def estimate(index: int, value: float, error: float) -> NamedValue:
        name = parameters.free[index].name
        if not run.converged[row, index]:
            return unidentified(name, reason(index))
        return NamedValue(name, value, error, "" if run.identified[row, index] else _ONLY_NOISE)

    return tuple(
        estimate(index, float(value), float(error))
        for index, value, error in zip(parameters.reported.tolist(), values, stderr, strict=True)
    )


def _why_unidentified(
    index: int, parameters: Parameters, factor: Float[np.ndarray, "kept q"]
) -> str:
    """The reason, from the regressor's triangular factor."""
    columns = factor / column_sizes(factor)
    column = columns[:, index].copy()
    if not column.any():
        return "the signal that it multiplies never moves"
    columns[:, index] = 0.0
    shares = solve(columns, column)
    if np.linalg.norm(column - columns @ shares) > _NEARLY_COLLINEAR:
        return "there are too few rows to give an error, or too few since the last restart"
    partners = np.flatnonzero(np.abs(shares) > _NAMED_SHARE * np.abs(shares).max()).tolist()
    entries = [parameters.free[i] for i in partners]
    labels = ["the offset or the initial state" if e.nuisance else e.name for e in entries]
    return f"these rows cannot tell its effect from that of {', '.join(dict.fromkeys(labels))}"


def value_warnings(
    model: Model, parameters: Sequence[NamedValue], derived: Derived
) -> Iterator[str]:
    estimates = [*parameters, *(one for group in derived.values() for one in group)]
    for reason in dict.fromkeys(one.reason for one in estimates if not one.identified):
        names = ", ".join(one.name for one in estimates if one.reason == reason)
        yield f"not identified: {names}, because {reason}"

    # An offset that may be zero is no cause for concern.
    telling = [
        one for one in estimates if one.identified and one.name not in ("offset", "intercept")
    ]
    swamped = [one for one in telling if one.stderr > abs(one.value)]
    if swamped:
        advice = "the record says little about them, or the model has more terms than it needs"
        if not model.from_rest and any(one in swamped for one in derived.get("gain", ())):
            advice += (
                f"; if the input hardly moves after the first row, see {argument('from_rest')}"
            )
        names = ", ".join(one.name for one in swamped)
        yield f"these values are smaller than their standard errors: {names}; {advice}"


def outlier_warnings(
    record: Record, predicted: Float[np.ndarray, " rows"], fit_percent: float
) -> Iterator[str]:
    """Least squares gives a glitch, or a number such as -9999, far more than its share."""
    rows = np.flatnonzero(record.complete & np.isfinite(predicted))
    if not _DIVERGED < fit_percent < _CLOSE_FIT or len(rows) < _FEWEST_ROWS:
        return
    misfit = (record.output - predicted)[rows]
    squares = (misfit - np.median(misfit)) ** 2
    usual = squares[squares <= np.quantile(squares, 1 - _STRAY_SHARE)].mean()
    stray = squares > _STRAY**2 * usual
    if squares[stray].sum() > squares.sum() / 2:
        worst = int(rows[np.argmax(squares)])
        yield (
            f"{stray.sum():,} row(s) make most of the misfit; the worst is at "
            f"{record.moment(worst)}, where {record.output_name} is {record.output[worst]:.6g}. "
            "If they are faults, blank those cells"
        )


def offset_warnings(run: Pass) -> Iterator[str]:
    """For a model with no intercept."""
    rows = run.regression.used_since(run.restarted)
    regressor, target = run.regression.regressor[rows], run.regression.target[rows, None]
    if len(target) < regressor.shape[1] + _FEWEST_ROWS:
        return
    without, with_one = (
        np.linalg.norm(unexplained(columns, target))
        for columns in (regressor, np.hstack([regressor, np.ones_like(target)]))
    )
    if without > max(2 * with_one, _EXACT * np.linalg.norm(target)):
        yield (
            f"a constant term would more than halve the misfit: give {argument('intercept', True)}"
        )


def free_run_warnings(
    fit_percent: float, unstable: bool, restarted: bool, resumed: bool
) -> Iterator[str]:
    if unstable:
        yield "the fitted model is unstable, so its output does not settle at its gain"
    if not (fit_percent >= POOR_FIT or restarted):
        outcome = f"fits only {fit_percent:.3g}%" if np.isfinite(fit_percent) else "has no fit"
        cause = (
            "the new rows hardly move beyond their noise" if resumed else "the record is very noisy"
        )
        yield (
            f"the free run {outcome}: {cause}, or the model lacks a pole, a zero, a delay, an "
            "offset or an input"
        )
