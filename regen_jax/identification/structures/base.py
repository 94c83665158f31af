"""What the pipeline asks of every kind of model.

A `Structure` is a model with no values yet. Its `Outcome` is what it has made of a record, and
a `Piece` what it has made of some rows of a stream.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, Self

from ...core.arguments import argument
from ...core.errors import InputError
from ...core.findings import Finding
from ...records.record import Record
from ..checks.outliers import Cleaned
from ..results.derived import Derived
from ..results.fitted import FittedModel
from ..results.named_value import NamedValue
from ..results.prediction import Response
from ..results.state import ModelState
from .options import Options

Tell = Callable[[str], None]
"""Takes a note for the report."""
Reported = tuple[tuple[NamedValue, ...], Derived]
"""The parameters, and what is derived from them."""


class Structure(abc.ABC):
    """A kind of model, with its options. `str` names it, with all that a resumed fit must share.

    Attributes:
        dynamic: Each row follows on from the one before.
        counts_rows: It takes each row for one step in time, whatever the clock says.
        outputs: Those of the record's inputs whose blanks must not be filled in.
    """

    dynamic: bool = False
    counts_rows: bool = False
    outputs: tuple[str, ...] = ()

    @abc.abstractmethod
    def prepared(self, record: Record, saved: ModelState | None, tell: Tell) -> Record:
        """The record as the other methods take it, with the inputs that can be filled in."""

    @abc.abstractmethod
    def without_outliers(self, record: Record) -> Cleaned:
        """The record with its fault values and wild readings blank."""

    @abc.abstractmethod
    def estimate(
        self, record: Record, options: Options, saved: ModelState | None, tell: Tell
    ) -> "Outcome":
        """Find the parameters' values, going on from the `saved` state if there is one."""

    # Only one that can follow a stream needs these.

    def piece(self, record: Record, options: Options, before: ModelState) -> "Piece":
        """Take in the next rows of a stream."""
        raise NotImplementedError

    def adapted(self, record: Record, saved: ModelState | None) -> Self:
        """The structure with the settings that were left open, taken from the state or the rows."""
        return self

    def rows_to_adapt(self, opening: Record) -> int:
        """How many rows of a stream `adapted` needs, as far as its `opening` shows."""
        return 0

    def adaptation_notes(self) -> Iterable[str]:
        """Say what `adapted` is still to choose, or what it has chosen."""
        return ()

    def check_resumable(self, record: Record) -> None:
        """Refuse a fit of this record that later rows could not continue."""
        if record.trial is not None:
            raise InputError(
                f"{argument('state')} goes on with one experiment, not with several logs or trials"
            )


class Outcome(abc.ABC):
    """A structure's values, as estimated from one record."""

    @abc.abstractmethod
    def report(self, checked: bool, history: bool) -> FittedModel:
        """The fitted model. Unless it is to be `checked`, no cause of a misfit is sought.

        Without `history`, the values after each row may be left out.
        """

    @abc.abstractmethod
    def validate(self, record: Record) -> Response:
        """The fitted model's outputs on another record."""

    @abc.abstractmethod
    def without_outliers(self, record: Record) -> Cleaned:
        """Another record, with its fault values and wild readings blank."""


class Piece(abc.ABC):
    """The estimates after each row of a `record`, which is part of a stream.

    Attributes:
        state: The state after the last row.
        ok: False if the estimator has failed.
        used: For each row, whether it was learnt from. `skipped` and `restarted` are likewise.
        poles: The order of a linear model's denominator, or 0.
    """

    record: Any
    state: Any
    ok: Any
    used: Any
    skipped: Any
    restarted: Any
    poles: Any = 0

    @abc.abstractmethod
    def values_after(self, row: int) -> Reported: ...

    def observed_after(self, row: int) -> tuple[NamedValue, ...]:
        """An observer's states, definitions and outputs."""
        return ()

    def row_warnings(self) -> Iterable[Finding]:
        """Warn of these rows, or of the method."""
        return ()

    @abc.abstractmethod
    def value_warnings(self) -> Iterable[Finding]:
        """Warn of what should not be trusted in the last estimates."""


def check_timed(what: str, record: Record) -> None:
    """Refuse a record with no clock, which `what` needs."""
    if not record.timed:
        raise InputError(
            f"{what} needs a time column ({argument('time')}) or a step ({argument('dt')})"
        )
