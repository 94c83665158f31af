"""From the caller's equation and options, and a record's columns, to the model."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ....core.arguments import argument
from ....core.errors import InputError
from ....drivers.sampled.measured import check_timed
from ....equations.algebra import TIME
from ....equations.expansion import expanded
from ....equations.syntax import Text
from ....fitting.fixing import Fixes
from ....models import Equation
from ....models.equation import as_texts
from ....models.form import check_measured, free_names
from ....records.building import check_positive
from ....records.record import Record
from ...results.state import ModelState
from .bandwidth import chosen_bandwidth, with_bandwidth
from .model import WrittenModel


@dataclass(frozen=True)
class Request:
    """An equation as text or as an `Equation`, and the options that override the latter's own.

    `time` is the column of the times, by name or by number.
    """

    equation: Any
    parameters: Sequence[str] | None = None
    from_rest: bool = False
    bandwidth: float | None = None
    hold: str | None = None
    time: Any = None
    fixes: Fixes = ()

    @classmethod
    def of(cls, equation: Any, own: Equation | None, **options: Any) -> "Request":
        """`own` is the estimator's model, whose tuned settings serve if the text is the same."""
        if own is not None and not isinstance(equation, Equation):
            written = own.text if equation is None else as_texts(equation)
            if [_bare(text) for text in written] != [_bare(text) for text in own.text]:
                raise InputError(
                    f"the estimator has a model of its own, {'; '.join(own.text)}: leave "
                    f"{argument('equation')} out, or use an estimator with no model"
                )
            equation = own
        if options.get("bandwidth") is not None:
            check_positive("the bandwidth", options["bandwidth"])
        return cls(equation, **options)

    def check_text(self) -> None:
        """For the mistakes that show before it is known which names are columns."""
        for text in (
            () if isinstance(self.equation, Equation) else map(Text, as_texts(self.equation))
        ):
            for side in text.sides():
                expanded(text, side)

    def names(self) -> list[str]:
        """Of its signals and its parameters."""
        return free_names(as_texts(getattr(self.equation, "text", self.equation)))

    def on_columns(self, columns: Collection[str]) -> Equation:
        """Unless the parameters are named, they are the names that are not columns."""
        self._check_reserved(columns)
        with jax.enable_x64(True):
            equation = self._fixed() if isinstance(self.equation, Equation) else self._read(columns)
            check_measured(equation.text, equation.signals, columns)
            given = {"bandwidth": self.bandwidth, "hold": self.hold, "from_rest": self.from_rest}
            return dataclasses.replace(equation, **{name: x for name, x in given.items() if x})

    def _check_reserved(self, columns: Collection[str]) -> None:
        # A column t is most likely the time, unless another one is.
        other = isinstance(self.time, str) and self.time != TIME and self.time in columns
        texts = map(Text, as_texts(getattr(self.equation, "text", self.equation)))
        for text, name in itertools.product(texts, ["pi", *[TIME] * other]):
            if name in columns and (place := text.place_of(name)):
                raise text.error(
                    "{} has a meaning of its own, and is a column too: rename that", place
                )

    def _fixed(self) -> Equation:
        if not self.fixes:
            return self.equation
        texts, parameters = self._with_values(self.equation.text, self.equation.parameters)
        settings = {
            name: getattr(self.equation, name) for name in ("bandwidth", "from_rest", "hold")
        }
        return Equation(texts, parameters, **settings)

    def _with_values(self, texts: Any, parameters: Sequence[str]) -> tuple[Any, Sequence[str]]:
        """The texts with each fixed value in place of its name, and the other parameters."""
        if not (values := dict(self.fixes)):
            return texts, parameters
        if strangers := [name for name in values if name not in parameters]:
            raise InputError(
                f"{argument('fix')} names {strangers[0]!r}, but the equation's parameters are "
                + ", ".join(parameters)
            )
        if not (left := [name for name in parameters if name not in values]):
            raise InputError(f"{argument('fix')} leaves no parameter to estimate")
        return [Text(text).with_values(values) for text in as_texts(texts)], left

    def _read(self, columns: Collection[str]) -> Equation:
        if self.parameters is not None:
            return Equation(*self._with_values(self.equation, self.parameters))
        parameters = [name for name in free_names(as_texts(self.equation)) if name not in columns]
        if not parameters:
            raise InputError("every name in the equation is a column, so there is no parameter")
        texts, parameters = self._with_values(self.equation, parameters)
        try:
            return Equation(texts, parameters)
        except InputError as error:
            listed = ", ".join(map(repr, list(columns)[:20])) or "none of them"
            raise InputError(
                f"{error}\n{', '.join(parameters)} were taken for parameters, as the columns "
                f"are {listed}"
            ) from None


def check_goes_with_equation(**given: bool) -> None:
    if names := [name for name, present in given.items() if present]:
        raise InputError(f"an equation is the whole model, so it takes no {argument(names[0])}")


def _bare(text: str) -> str:
    return "".join(text.split())


def lacks_bandwidth(equation: Equation, saved: ModelState | None) -> bool:
    return equation.bandwidth is None and equation.form.order > 0 and saved is None


def written_model(
    equation: Equation, record: Record, saved: ModelState | None, fixes: Fixes
) -> WrittenModel:
    """With the bandwidth that was given, or that of the saved state, or one chosen here."""
    check_timed(
        equation, record.timed, f"a column ({argument('time')}) or a step ({argument('dt')})"
    )
    if lacks_bandwidth(equation, saved):
        return WrittenModel(
            with_bandwidth(equation, chosen_bandwidth(equation, record.table_by_trial())),
            True,
            fixes,
        )
    if equation.bandwidth is None and equation.form.order:
        earlier = getattr(saved, "equation", None)
        bandwidth = 1.0 if earlier is None else np.asarray(earlier.bandwidth)  # refused, if so
        equation = with_bandwidth(equation, bandwidth)  # pyright: ignore[reportArgumentType]
    return WrittenModel(equation, fixes=fixes)
