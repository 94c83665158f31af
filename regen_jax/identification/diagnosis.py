"""Why a value was not identified, or says little."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..core.arguments import argument
from ..fitting.least_squares import column_sizes, solve
from ..fitting.parameters import Parameters, Role
from .passes import Pass
from .results.derived import Derived
from .results.named_value import NamedValue, unidentified
from .results.state import ModelState
from .structures.regression import Model, Regression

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


def idle_inputs(model: Model, names: Sequence[str], state: ModelState) -> dict[str, str]:
    """The inputs from which no gain can be had, each with the reason."""
    idle: dict[str, str] = {}
    if not model.dynamic:
        return idle
    for name, (low, high) in zip(names, state.input_range.T, strict=True):
        if low == high == 0:
            idle[name] = f"{name} is zero in every row"
        elif low == high and model.start != "rest":
            idle[name] = (
                f"{name} is constant, so its effect cannot be told from an offset. If the plant "
                "was at rest at the first row, with zero input before it, give "
                + argument("from_rest", True)
            )
    return idle


def parameter_estimates(
    run: Pass,
    idle: Mapping[str, str],
    values: Float[np.ndarray, " q"],
    stderr: Float[np.ndarray, " q"],
    row: int = -1,
) -> tuple[NamedValue, ...]:
    """The listed parameters after a row, from θ and its errors.

    Only for the last row can it be told why one is missing.
    """
    inputs, parameters = run.regression.record.input_names, run.regression.parameters

    def reason(index: int) -> str:
        if row != -1:
            return "the rows so far do not determine it"
        if run.determined[index]:
            return "the estimator had not converged by the last row; the preset robust would have"
        entry = parameters.free[index]
        if entry.role is Role.NUMERATOR and inputs[entry.channel] in idle:
            return idle[inputs[entry.channel]]
        filtered = run.state.estimator_state.faults is not None
        return _why_unidentified(index, parameters, run.factor[:, :-1], filtered)

    def estimate(entry: int, value: float, error: float) -> NamedValue:
        name, sources = parameters.entries[entry].name, np.flatnonzero(parameters.slopes[entry])
        if missing := sources[~run.converged[row, sources]].tolist():
            return unidentified(name, reason(missing[0]))
        doubt = "" if run.identified[row, sources].all() else _ONLY_NOISE
        return NamedValue(name, value, error, doubt, fixed=not sources.size)

    listed = parameters.listed
    numbers = parameters.expanded(values)[listed], parameters.errors(stderr)[listed]
    return tuple(map(estimate, listed.tolist(), *(x.tolist() for x in numbers)))


def _why_unidentified(
    index: int, parameters: Parameters, factor: Float[np.ndarray, "kept q"], filtered: bool
) -> str:
    """The reason, from the regressor's triangular factor."""
    columns = factor / column_sizes(factor)
    column = columns[:, index].copy()
    if not column.any():
        return (
            "the signal that it multiplies never moves"
            if columns.any() or not filtered
            else _TOO_FEW
        )
    columns[:, index] = 0.0
    shares = solve(columns, column)
    if np.linalg.norm(column - columns @ shares) > _NEARLY_COLLINEAR:
        return _SWAMPED if filtered else _TOO_FEW
    partners = np.flatnonzero(np.abs(shares) > _NAMED_SHARE * np.abs(shares).max()).tolist()
    entries = [parameters.free[i] for i in partners]
    hidden = (Role.OFFSET, Role.STATE)
    labels = [
        "the offset or the initial state" if e.nuisance and e.role in hidden else e.name
        for e in entries
    ]
    return f"these rows cannot tell its effect from that of {', '.join(dict.fromkeys(labels))}"


def with_doubts(
    regression: Regression, parameters: tuple[NamedValue, ...], derived: Derived
) -> tuple[tuple[NamedValue, ...], Derived]:
    """Mark what a flaw spoils, or a pole at its limit. That leaves the gains and the slow modes."""
    shortest = regression.shortest_lag
    if not (reason := regression.flaw or (_TOO_FAST if shortest else "")):
        return parameters, derived
    # Two real poles have a frequency and a damping too, which depend on both.
    of_both = any(one.value >= 1 for one in derived.get("damping_ratio", ()))

    def judged(key: str, one: NamedValue) -> NamedValue:
        fast = key == "time_constants" and abs(one.value) < shortest
        mode = key in ("natural_frequency", "damping_ratio") and of_both
        return one.doubted(reason) if regression.flaw or fast or mode else one

    return tuple(one.doubted(reason) for one in parameters), {
        key: tuple(judged(key, one) for one in group) for key, group in derived.items()
    }


def value_warnings(
    model: Model, parameters: Sequence[NamedValue], derived: Derived
) -> Iterator[str]:
    estimates = [*parameters, *(one for group in derived.values() for one in group)]
    for reason in dict.fromkeys(one.reason for one in estimates if not one.identified):
        names = ", ".join(one.name for one in estimates if one.reason == reason)
        yield f"not identified: {names}, because {reason}"

    telling = [one for one in estimates if one.identified and not one.name.startswith(_MAY_BE_ZERO)]
    if "integrator_gain" in derived:  # its last a is zero
        telling = [one for one in telling if not one.name.startswith(f"a{model.poles}")]
    swamped = [one for one in telling if one.stderr > abs(one.value)]
    if swamped:
        advice = "the record says little about them, or the model has more terms than it needs"
        if model.start == "free" and any(one in swamped for one in derived.get("gain", ())):
            advice += (
                f"; if the input hardly moves after the first row, see {argument('from_rest')}"
            )
        names = ", ".join(one.name for one in swamped)
        yield f"these values are smaller than their standard errors: {names}; {advice}"
