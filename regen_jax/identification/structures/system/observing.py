"""A system whose states and parameters an observer follows, a row at a time."""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from ....core.arguments import argument
from ....core.errors import EstimationWarning, InputError
from ....core.findings import Finding
from ....drivers.sampled.fit import Fit, fit
from ....drivers.sampled.online import Online
from ....equations.statements import read
from ....equations.syntax import NotSimulable
from ....fitting.arrays import Mask
from ....models import Equation
from ....presets import OBSERVERS, preset
from ....records.record import Record
from ....records.sources import RowSelection
from ....systems.reading import hint
from ...checks.outliers import Cleaned
from ...checks.values import value_warnings
from ...results.fitted import FittedModel
from ...results.named_value import NamedValue
from ...results.observation import Observation
from ...results.on_line import History, OnLine
from ...results.prediction import Prediction, Response
from ...results.state import ModelState
from ..base import Outcome, Piece, Reported, Structure, Tell, check_timed
from ..equation.reading import equation_on_columns
from ..options import Options
from ..passes import new_rows, starting_state
from .experiments import uses_time
from .reading import checked_guess, system_of, with_known

_HIDDEN = "the sensors have revealed too little, which leaves part of the first guess"
_BY_ROW = "theta", "stderr", "identified", "restarted"
_BY_NAME = "observed", "observed_stderr", "observed_identified"


def observer_for(
    options: Options, columns: Collection[str], rows: RowSelection
) -> "ObserverStructure | None":
    """The observer that the options name or, by default, one for a system with no regression."""
    if options.observer is not None:
        return ObserverStructure(options, columns, rows)
    chosen = options.estimator is not None or options.bandwidth is not None
    if chosen or not options.continued or isinstance(options.written, Equation):
        return None
    try:
        equation_on_columns(options, columns, rows.time)
    except InputError:
        # If it cannot be simulated either, the regression says what is wrong.
        with contextlib.suppress(NotSimulable):
            return ObserverStructure(options, columns, rows)
    return None


class ObserverStructure(Structure):
    """A system and its observer, for logs with the `available` columns.

    Attributes:
        columns: Those to read. The first `readings` are of the outputs alone.
    """

    def __init__(self, options: Options, available: Collection[str], rows: RowSelection) -> None:
        options.refuse("bandwidth weights drop_outliers", "an observer takes no {}")
        self.options, self.estimator = options, options.observer or "observer"
        self.system = system = system_of(options, available, rows)
        if isinstance(self.estimator, str):
            self.system = system = with_known(system, options)
            guess = {
                x.removesuffix("(0)"): y for x, y in checked_guess(system, options.guess).items()
            }
            if self.estimator not in OBSERVERS:
                options.refuse("guess", f"{self.estimator} needs no {{}}")
            settings = {"initial": guess} if guess else {}
            with jax.enable_x64(True):
                self.estimator = preset(self.estimator, model=system, hold=options.hold, **settings)
        else:
            cause = "the estimator has its own system and settings: for {}, give a preset's name"
            options.refuse("fix guess hold from_rest", cause)
        self.columns, self.dynamic = system.columns, bool(system.states)
        self.readings = len(set(system.columns) - set(system.inputs))
        for name in (name for name in self.columns if name not in available):
            raise InputError(f"there is no column {name!r}{hint(name, available)}")
        self.outputs = self.columns  # none is filled in, as the observer holds its inputs itself

    def __str__(self) -> str:
        lines = (" ".join(line.text.split()) for line in read([self.system.text]).all)
        known = (f"{name} = {float(x):.15g}" for name, x in sorted(self.system.known.items()))
        hold = f", hold {self.options.hold}" if self.options.hold else ""
        return f"{'; '.join([*lines, *known])}{hold}, observed"

    def for_record(self, record: Record) -> Self:
        if self.dynamic or uses_time(self.system):
            check_timed("this system", record)
        return self

    def prepared(self, record: Record, saved: ModelState | None, tell: Tell) -> Record:
        return record

    def without_outliers(self, record: Record) -> Cleaned:
        return Cleaned(record)

    def estimate(
        self, record: Record, options: Options, saved: ModelState | None, tell: Tell
    ) -> Outcome:
        before = starting_state(self, record, saved)
        if saved is not None:
            before, record = before.align(new_rows(record, saved, tell))
        found = self.piece(record, options, before)
        if not found.state.rows_in_factor:
            raise InputError(f"there are no readings of {', '.join(self.system.outputs)}")
        return found

    def piece(self, record: Record, options: Options, before: ModelState) -> "ObserverPass":
        estimator: Any = self.estimator
        state, times, fits = before.estimator_state, record.times_by_trial, []
        # The report has warnings of its own.
        quiet = warnings.catch_warnings(action="ignore", category=EstimationWarning)
        with jax.enable_x64(True), quiet:
            for first, stop in itertools.pairwise([*record.starts, len(record)]):
                if first:
                    fresh = Online(estimator).state
                    state = state.for_new_trial(estimator, fresh, restart_clock=True)
                columns, ts = record.take(slice(first, stop)).columns(), times[first:stop]
                fits.append(fit(estimator, columns, ts=ts, state=state, cov_type="nonrobust"))
                state = fits[-1].state
        readings = self.system.readings(record.columns())
        used = np.isfinite([readings[name] for name in self.system.outputs]).any(axis=0)
        used &= np.isfinite(times)
        # With no regression, the factor serves only to count the rows.
        after = before.after(record, np.zeros((used.sum(), 1)), restarted=False)
        after = replace(after, estimator_state=state, observer=estimator)
        resumed = before.estimator_state is not None
        return ObserverPass(self, record, _joined(fits), after, used, resumed)


def _joined(fits: list[Fit]) -> Fit:
    """The trials' fits as one, in NumPy's arrays."""
    parts = ({name: getattr(one, name) for name in (*_BY_ROW, *_BY_NAME)} for one in fits)
    by_row = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    return replace(fits[-1], ok=all(one.ok for one in fits), **by_row)


@dataclass(frozen=True, eq=False)
class ObserverPass(Outcome, Piece):
    """What an observer made of a whole record, or of a piece of a stream."""

    structure: ObserverStructure
    record: Record
    fit: Any
    state: ModelState
    used: Mask
    resumed: bool

    @property
    def ok(self) -> bool:
        return self.fit.ok

    @property
    def restarted(self) -> Mask:
        return self.fit.restarted

    @property
    def skipped(self) -> Mask:
        return ~self.used

    def values_after(self, row: int) -> Reported:
        own, system, fixes = self.fit, self.structure.system, self.structure.options.fixes
        columns = system.parameters, own.theta[row], own.stderr[row], own.identified[row]
        parameters = [_named(*one) for one in zip(*columns, strict=True)]
        parameters += [NamedValue(x, y, 0.0, fixed=True) for x, y in fixes if x[-3:] != "(0)"]
        return tuple(parameters), {name: (self._value(name, row),) for name in system.derived}

    def observed_after(self, row: int) -> tuple[NamedValue, ...]:
        form = self.structure.system.form
        return tuple(self._value(name, row) for name in form.symbols if name not in form.fixed)

    def value_warnings(self) -> Iterator[Finding]:
        (parameters, derived), observed = self.values_after(-1), self.observed_after(-1)
        hidden = [one for one in observed if not one.identified]  # any other may well be near 0
        return value_warnings([*parameters, *(x for (x,) in derived.values()), *hidden])

    def report(self, checked: bool, history: bool) -> FittedModel:
        own, system, record = self.fit, self.structure.system, self.record
        parameters, derived = self.values_after(-1)
        columns, readings = record.columns(), system.readings(record.columns())
        inputs = [(name, columns[name]) for name in system.inputs if name in columns]
        outputs = (
            Prediction(record.with_columns([(name, readings[name]), *inputs]), own.observed[name])
            for name in system.outputs
        )
        hidden = {name: own.observed[name] for name in system.states if name not in system.outputs}

        def listed(found: np.ndarray, fixed: list[Any]) -> np.ndarray:
            more = np.array(fixed[found.shape[1] :], found.dtype)
            return np.hstack([found, np.tile(more, (len(found), 1))])

        course = History(
            listed(own.theta, [one.value for one in parameters]),
            listed(own.stderr, [0.0] * len(parameters)),
            listed(own.identified, [True] * len(parameters)),
            own.restarted,
        )
        with contextlib.suppress(InputError):  # an observer that has failed gives no values
            system = system.given(**dict(zip(system.parameters, own.theta[-1], strict=True)))
        notes = [
            "estimated on line by an observer; the states are those after the last row",
            "the fit is that of the observer's outputs, which have seen each row's own reading",
        ]
        if self.resumed:
            notes.append("resumed: the values cover the earlier rows too, the fit only these")
        failed = Finding("estimator_failed", "the observer failed, so its values cannot be trusted")
        errors = np.array([one.stderr for one in parameters], float)
        unknown = np.where(np.outer(errors, errors) == 0, 0.0, np.nan)
        return FittedModel(
            model=str(self.structure).removesuffix(", observed"),
            parameters=parameters,
            derived_estimates=derived,
            covariance=np.where(np.eye(len(errors)), errors**2, unknown),
            response=Response(tuple(outputs), hidden=hidden),
            rows_used=int(self.used.sum()),
            rows_skipped=int(self.skipped.sum()),
            notes=tuple(notes),
            warnings=(*self.value_warnings(),) if self.ok else (failed,),
            on_line=OnLine(course, self.state),
            observation=Observation(
                system, self.observed_after(-1), *(getattr(own, name) for name in _BY_NAME)
            ),
            ok=self.ok,
        )

    def validate(self, record: Record) -> Response:
        raise InputError(
            f"an observer follows any log, so {argument('validate')} would show nothing of its "
            f"model: fit the system with no {argument('estimator')} or {argument('state')}"
        )

    def without_outliers(self, record: Record) -> Cleaned:
        return Cleaned(record)

    def _value(self, name: str, row: int) -> NamedValue:
        return _named(name, *(getattr(self.fit, field)[name][row] for field in _BY_NAME))


def _named(name: str, value: Any, stderr: Any, identified: Any) -> NamedValue:
    return NamedValue(name, float(value), float(stderr), "" if identified else _HIDDEN)
