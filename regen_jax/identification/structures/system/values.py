"""From a system's fit to named values, each with the reason if it is not identified."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ....equations.algebra import symbols_in
from ....equations.statements import start_name
from ....fitting.arrays import Columns
from ....fitting.system import Run, SystemFit
from ....systems.system import System
from ...results.named_value import NamedValue, known_covariance, unidentified
from ...results.solution import Combination
from ..options import Options

_UNDETERMINED = "these rows do not determine it"


def parameters(fit: SystemFit, options: Options) -> tuple[NamedValue, ...]:
    """The estimated parameters, and then the fixed ones."""
    reasons = {x: _reason(fit, group.known) for group in fit.combinations for x in group.names}
    errors, found = np.linalg.norm(fit.root, axis=1).tolist(), []
    for index, name in enumerate(fit.system.parameters):
        if fit.determined[index]:
            found.append(NamedValue(name, float(fit.values[index]), errors[index]))
        else:
            found.append(unidentified(name, reasons.get(name, _UNDETERMINED)))
    fixed = (NamedValue(name, x, 0.0, fixed=True) for name, x in options.fixes)
    return *found, *(one for one in fixed if not one.name.endswith("(0)"))


def covariance(fit: SystemFit, listed: Sequence[NamedValue]) -> Columns:
    return known_covariance(np.pad(fit.root, ((0, len(listed) - len(fit.root)), (0, 0))), listed)


def derived(fit: SystemFit) -> list[NamedValue]:
    return [_named(name, *pair) for name, pair in fit.derived.items()]


def starts(fit: SystemFit, runs: Sequence[Run]) -> dict[str, tuple[NamedValue, ...]]:
    """Each state's start in each of these runs. One that was not estimated itself is fixed."""
    form, names = fit.system.form, fit.system.parameters
    sources = {str(x): {y.name for y in form.needs(symbols_in(start))} for x, start in form.starts}
    loose = set(itertools.compress(names, ~fit.determined))

    def start(state: str, run: Run) -> NamedValue:
        name, used = start_name(state), sources.get(state, set())
        if state in run.start_stderr:
            return _named(name, run.start[state], run.start_stderr[state])
        if used & loose:
            return unidentified(name, _UNDETERMINED)
        # The error of a formula in parameters is left to theirs.
        return NamedValue(name, run.start[state], math.nan if used & {*names} else 0.0, fixed=True)

    return {state: tuple(start(state, run) for run in runs) for state in fit.system.states}


def combinations(fit: SystemFit) -> tuple[Combination, ...]:
    return tuple(
        Combination(tuple(names), tuple(_named(*one) for one in known))
        for names, known in fit.combinations
    )


def other_optima(fit: SystemFit) -> tuple[dict[str, float], ...]:
    """The parameters at each other optimum, with NaN for those that are not determined."""
    others = (np.where(fit.determined, other, np.nan).tolist() for other in fit.others)
    return tuple(dict(zip(fit.system.parameters, other, strict=True)) for other in others)


def fitted_system(fit: SystemFit) -> System:
    """The system with its values given. Rounding may have left one just outside its range."""
    system, pairs = fit.system, zip(fit.system.parameters, fit.values, strict=True)
    unbounded = -math.inf, math.inf
    return system.given(**{x: np.clip(y, *system.ranges.get(x, unbounded)) for x, y in pairs})


def _named(name: str, value: float, stderr: float) -> NamedValue:
    if math.isfinite(value) and math.isfinite(stderr):
        return NamedValue(name, float(value), float(stderr))
    return unidentified(name, _UNDETERMINED)


def _reason(fit: SystemFit, known: Sequence[tuple[str, float, float]]) -> str:
    """Why the parameters of one combination have no values."""
    if known:
        formulas = ", ".join(formula for formula, *_ in known)
        return f"these rows cannot tell them apart, and determine only {formulas}"
    loose = {
        start_name(x): 0 for run in fit.runs for x, e in run.start_stderr.items() if e == math.inf
    }
    excuse = f", or {', '.join(loose)} can make up for it" if loose else ""
    # The report lists together all those that have this reason.
    several = sum(len(one.names) for one in fit.combinations if not one.known) > 1
    return f"the fit hardly changes with {'them' if several else 'it'} in these rows{excuse}"
