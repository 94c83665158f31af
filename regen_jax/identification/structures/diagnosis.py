"""From an estimator's pass to named values, each with the reason if it is not identified."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...core.arguments import argument
from ...core.findings import Finding
from ...fitting.least_squares import column_sizes, solve
from ...fitting.parameters import Role
from ..checks.values import is_swamped, value_warnings
from ..results.derived import Derived, Uncertainty, derive, widened
from ..results.named_value import NamedValue, unidentified
from .base import Reported
from .passes import Pass

# These two choose only the words of a reason.
_NEARLY_COLLINEAR = 1e-5  # what is left of a unit column once the others have explained it
_NAMED_SHARE = 0.01  # a column with a smaller part in that explanation is not named
_MAY_BE_ZERO = ("offset", "intercept", "dead time", "step time", "step size", "drift")
_ONLY_NOISE = (
    "the signal that it multiplies looks like noise, and the output has not responded to that. "
    "The value holds if the signal is real, and means nothing if its sensor is dead or at rest"
)
_TOO_FEW = "there are too few rows to give an error, or too few since the last restart"
_SWAMPED = (
    "noise passes for most of what these rows say of it; try a richer input, or another bandwidth"
)
_TOO_FAST = (
    "a pole is too fast for this sampling, so its time constant is only a bound; fewer poles may "
    "fit as well"
)


def final_values(run: Pass, stderr: Float[np.ndarray, " q"]) -> Reported:
    """The values after the last row of a whole record, given the parameters' standard errors."""
    regression, idle = run.regression, _idle_inputs(run)
    derived: Derived = {}
    if run.dynamics:
        derived = derive(run.dynamics, run.uncertainty, regression.record, idle)
        if run.bias.any() and (unbiased := regression.dynamics(run.values - run.bias)):
            derived = widened(derived, derive(unbiased, run.uncertainty, regression.record, idle))
    return _with_doubts(run, _parameters(run, -1, stderr, idle), derived)


def values_after(run: Pass, row: int) -> Reported:
    """The values after one row of a stream. Derived ones get no error, for want of covariances."""
    regression, known, idle = run.regression, run.last.converged[row], _idle_inputs(run)
    values, stderr = (x[row] * regression.scale for x in (run.last.theta, run.last.stderr))
    parameters, dynamics = _parameters(run, row, stderr, idle), regression.dynamics(values)
    poles = regression.parameters.where(Role.DENOMINATOR)
    if dynamics is None or not np.isfinite(values).all() or not known[poles].all():
        return parameters, {}
    duration = regression.record.times[row] - run.state.first_time
    uncertainty = Uncertainty(np.diag(np.where(known, stderr, 0.0)), known, duration)
    return parameters, {
        key: tuple(replace(one, stderr=np.nan) for one in group)
        for key, group in derive(dynamics, uncertainty, regression.record, idle).items()
    }


def pass_value_warnings(
    run: Pass, parameters: Sequence[NamedValue], derived: Derived
) -> Iterator[Finding]:
    """Warn of the values that are not identified, and of those that their errors swamp."""
    structure, may_be_zero, advice = run.requested, _MAY_BE_ZERO, ""
    if "integrator_gain" in derived:
        may_be_zero += (f"a{structure.poles}",)
    if structure.start == "free" and any(map(is_swamped, derived.get("gain", ()))):
        advice = f"; if the input hardly moves after the first row, see {argument('from_rest')}"
    estimates = [*parameters, *(one for group in derived.values() for one in group)]
    return value_warnings(estimates, may_be_zero, advice)


def _idle_inputs(run: Pass) -> dict[str, str]:
    """The inputs from which no gain can be had, each with the reason."""
    idle: dict[str, str] = {}
    if not run.requested.has_gains:
        return idle
    names = run.regression.record.input_names
    for name, (low, high) in zip(names, run.state.input_range.T, strict=True):
        if low == high == 0:
            idle[name] = f"{name} is zero in every row"
        elif low == high and run.requested.start != "rest":
            idle[name] = (
                f"{name} is constant, so its effect cannot be told from an offset. If the plant "
                "was at rest at the first row, with zero input before it, give "
                + argument("from_rest", True)
            )
    return idle


def _parameters(
    run: Pass, row: int, stderr: Float[np.ndarray, " q"], idle: Mapping[str, str]
) -> tuple[NamedValue, ...]:
    """The parameters that a user sees, after a row. Only for row −1 can a reason be precise."""
    layout, named = run.regression.parameters, []
    values = layout.expanded(run.last.theta[row] * run.regression.scale).tolist()
    errors = layout.errors(stderr).tolist()
    for entry in layout.listed.tolist():
        name, sources = layout.entries[entry].name, np.flatnonzero(layout.slopes[entry])
        missing = sources[~run.last.converged[row, sources]].tolist()
        if missing and row == -1:
            named.append(unidentified(name, _why_unidentified(run, missing[0], idle)))
        elif missing:
            named.append(unidentified(name, "the rows so far do not determine it"))
        else:
            doubt = "" if run.last.identified[row, sources].all() else _ONLY_NOISE
            named.append(NamedValue(name, values[entry], errors[entry], doubt, not sources.size))
    return tuple(named)


def _why_unidentified(run: Pass, index: int, idle: Mapping[str, str]) -> str:
    """The reason why an element of θ has no value, from the regressor's triangular factor."""
    free, inputs = run.regression.parameters.free, run.regression.record.input_names
    if run.last.determined[-1, index]:
        return "the estimator had not converged by the last row; the 'robust' preset would have"
    if free[index].role is Role.NUMERATOR and inputs[free[index].channel] in idle:
        return idle[inputs[free[index].channel]]

    compensated = run.requested.compensated
    columns = run.state.factor[:, :-1] / column_sizes(run.state.factor[:, :-1])
    column = columns[:, index].copy()
    if compensated and not columns.any():  # the filter was still starting up
        return _TOO_FEW
    if not column.any():
        return "the signal that it multiplies never moves"
    columns[:, index] = 0.0
    shares = solve(columns, column)
    if np.linalg.norm(column - columns @ shares) > _NEARLY_COLLINEAR:
        return _SWAMPED if compensated else _TOO_FEW
    partners = np.flatnonzero(np.abs(shares) > _NAMED_SHARE * np.abs(shares).max()).tolist()
    hidden = (Role.OFFSET, Role.STATE)
    labels = [
        "the offset or the initial state" if one.nuisance and one.role in hidden else one.name
        for one in (free[i] for i in partners)
    ]
    return f"these rows cannot tell its effect from that of {', '.join(dict.fromkeys(labels))}"


def _with_doubts(run: Pass, parameters: tuple[NamedValue, ...], derived: Derived) -> Reported:
    """Mark as not identified what the regression's flaw spoils, or a pole that is too fast.

    A flaw spoils every value. A fast pole spares the gains and the slow modes.
    """
    regression = run.regression
    shortest = regression.shortest_lag
    if not (reason := regression.flaw or (_TOO_FAST if shortest else "")):
        return parameters, derived
    # Two real poles have a frequency and a damping too, which depend on both.
    overdamped = any(one.value >= 1 for one in derived.get("damping_ratio", ()))

    def judged(key: str, one: NamedValue) -> NamedValue:
        fast = key == "time_constants" and abs(one.value) < shortest
        mode = key in ("natural_frequency", "damping_ratio") and overdamped
        return one.doubted(reason) if regression.flaw or fast or mode else one

    return tuple(one.doubted(reason) for one in parameters), {
        key: tuple(judged(key, one) for one in group) for key, group in derived.items()
    }
