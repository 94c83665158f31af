"""What the report of a system's fit says of how it was made, and of what should not be trusted."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ....core.arguments import argument
from ....core.findings import Finding
from ....fitting.arrays import Column
from ....fitting.system import SystemFit
from ....systems.system import System
from ...checks.misfit import (
    FAIR_FIT,
    POOR_FIT,
    clipping_warnings,
    poor_fit_warnings,
    stray_row_warnings,
)
from ...checks.outliers import fault_warnings
from ...checks.values import value_warnings
from ...results.named_value import NamedValue
from ...results.prediction import Response
from ...results.solution import Solution
from ..transfer.continuous import HOLD_NOTES
from .experiments import Experiments, moving_names, uses_time

_SAME = 1e-3  # relative; a value that differs by less between two optima is not named
_MOST_COLUMNS = 8  # that a warning lists


def notes(fit: SystemFit, experiments: Experiments, weighted: bool) -> Iterator[str]:
    """Say how the rows were taken, and how the fit and its errors should be read."""
    system, record = fit.system, experiments.record
    method = "the fit is that of the simulated outputs (output error)"
    if len(system.outputs) > 1:
        method += ", with the given weights" if weighted else ", each weighted by its noise level"
    yield method
    yield from experiments.notes()
    if uses_time(system) and record.timed and (origin := np.nanmin(record.own_times)):
        where = "each trial's first row" if record.trials else f"the first row, at {origin:.10g} s"
        yield f"t in the equation counts from {where}"
    if system.states and moving_names(system) & set(system.inputs):
        yield HOLD_NOTES[fit.hold]
    if fit.stiff:
        yield "the system is stiff, so it was simulated with implicit steps"
    if fit.correlated:
        yield "the residuals are correlated, and the standard errors allow for that"


def of_values(
    parameters: Sequence[NamedValue], derived: Sequence[NamedValue], solution: Solution
) -> Iterator[Finding]:
    """Warn of the values that are not identified, and of those that their errors swamp."""
    loose = {x.name: x for each in solution.starts.values() for x in each if not x.identified}
    return value_warnings([*parameters, *derived, *loose.values()])


def of_search(fit: SystemFit, solution: Solution) -> Iterator[Finding]:
    """Warn of an optimum that is in doubt, is one of several, or was only reached with help."""
    advice = f"ranges or {argument('guess')} may help"
    if not fit.converged:
        text = f"the search ended before it reached a minimum, so the values are in doubt; {advice}"
        yield Finding("not_converged", text)
    elif not fit.confirmed:
        text = f"only one start of the search led to this fit, so a better one may exist; {advice}"
        yield Finding("unconfirmed_optimum", text)
    best = dict(zip(fit.system.parameters, fit.values.tolist(), strict=True))
    if others := [x for other in solution.other_optima if (x := _differences(other, best))]:
        listed = "; or ".join(", ".join(f"{k} = {x:.4g}" for k, x in y.items()) for y in others)
        yield Finding(
            "other_optima",
            f"other values fit equally well: {listed}. The errors hold only near the reported "
            "ones; a range can choose between them",
            count=len(others),
            names=", ".join(name for name in best if any(name in other for other in others)),
        )
    if names := ", ".join(fit.at_bounds):
        text = (
            f"these values ended on the edge of their range: {names}; the fit would be better "
            "beyond it, and their errors are only a guide"
        )
        yield Finding("at_bound", text, names=names)
    if fit.pull:
        yield Finding(
            "pulled",
            f"the plant is unstable or chaotic, so the simulation was moved {fit.pull:.2g} of the "
            "way to each reading: the fit and the RMS errors are not those of a free run",
            share=float(fit.pull),
        )


def of_columns(system: System, unread: Sequence[str], response: Response) -> Iterator[Finding]:
    """Warn of the log's `unread` columns, if one may have been meant as an input."""
    if names := ", ".join(name for name in unread if name in system.parameters):
        text = (
            f"these columns were not read, as the system has parameters of their names: {names}. "
            "List an input in the System's `inputs`"
        )
        yield Finding("unread_columns", text, names=names)
    elif unread and response.fit_percent < POOR_FIT:
        names = ", ".join(unread[:_MOST_COLUMNS]) + (", …" if unread[_MOST_COLUMNS:] else "")
        text = (
            f"these columns were not read: {names}. If one drives the plant, the text must have "
            "its exact name, as any other name is a parameter"
        )
        yield Finding("unread_columns", text, names=names)


def of_misfit(response: Response, weights: Column | None) -> Iterator[Finding]:
    """Warn of each fitted output that fits poorly, and of the faults in the log that may be why."""
    if response.fit_percent < FAIR_FIT:
        yield from fault_warnings(response.record)
    for index, one in enumerate(response.outputs):
        if weights is not None and not weights[index]:
            continue
        yield from stray_row_warnings(one)
        yield from clipping_warnings(one)
        if not math.isnan(one.fit_percent):  # a constant has no spread to explain
            yield from poor_fit_warnings(one, one.record.output_name, "a term or a state")


def _differences(other: Mapping[str, float], best: Mapping[str, float]) -> dict[str, float]:
    return {name: x for name, x in other.items() if abs(x - best[name]) > _SAME * abs(x)}
