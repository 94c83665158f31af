"""What the pipeline asks of every kind of model.

A `Structure` is a model with no values yet. Its `Outcome` is what it has made of a record.
"""

import abc
from collections.abc import Callable

from ...core.arguments import argument
from ...core.errors import InputError
from ...records.record import Record
from ..checks.outliers import Cleaned
from ..results.fitted import FittedModel
from ..results.prediction import Response
from ..results.state import ModelState
from .options import Options

Tell = Callable[[str], None]
"""Takes a note for the report."""


class Structure(abc.ABC):
    """A kind of model, with its options. `str` names it, with all that a resumed fit must share.

    Attributes:
        dynamic: Each row follows on from the one before.
        counts_rows: It takes each row for one step in time, whatever the clock says.
    """

    dynamic: bool = False
    counts_rows: bool = False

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


def check_timed(what: str, record: Record) -> None:
    """Refuse a record with no clock, which `what` needs."""
    if not record.timed:
        raise InputError(
            f"{what} needs a time column ({argument('time')}) or a step ({argument('dt')})"
        )
