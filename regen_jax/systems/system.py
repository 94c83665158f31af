"""A model written once, as text."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from ..core.errors import InputError
from ..equations import algebra
from ..equations.statements import start_name
from .form import Form
from .reading import Request, hint, reading_of


class System:
    """A physical model, as text. No method changes a system in place."""

    def __init__(
        self,
        text: str | Sequence[str],
        inputs: Sequence[str] = (),
        measured: Sequence[str] = (),
        parameters: Sequence[str] | None = None,
    ) -> None:
        listed = None if parameters is None else as_texts(parameters)
        self._read(Request(_joined(text), as_texts(inputs), as_texts(measured), listed))

    @classmethod
    def for_columns(
        cls,
        text: str | Sequence[str],
        columns: Iterable[str],
        parameters: Sequence[str] | None = None,
        ignored: Iterable[str] = (),
    ) -> Self:
        """The system in which a log's columns decide what each name is.

        A state or an output that has a column is measured, any other column is an input, and any
        other name is a parameter. A line such as `log(y) = ...` is an output named `"log(y)"`.

        Args:
            text: As for a `System`.
            columns: The names of the log's columns.
            parameters: As for a `System`.
            ignored: The columns that no name can be a misspelling of, such as the time.
        """
        listed = None if parameters is None else as_texts(parameters)
        names = tuple(name for name in columns if isinstance(name, str))
        system = cls.__new__(cls)
        system._read(Request(_joined(text), (), (), listed, names, tuple(ignored)))
        return system

    def _read(self, request: Request) -> None:
        self._reading = reading = reading_of(request)
        self.text: str = request.text
        self.form: Form = reading.form
        self.parameters: tuple[str, ...] = reading.parameters
        self.inputs: tuple[str, ...] = reading.inputs
        self.states: tuple[str, ...] = tuple(map(str, reading.form.states))
        self.outputs: tuple[str, ...] = tuple(name for name, _ in reading.sensors)
        self.ranges: dict[str, tuple[float, float]] = dict(reading.ranges)
        self.derived: tuple[str, ...] = reading.derived
        self.known: dict[str, Any] = {}

    def __repr__(self) -> str:
        fields = "states", "inputs", "outputs", "parameters", "known"
        return f"System({', '.join(f'{x}={getattr(self, x)}' for x in fields if getattr(self, x))})"

    def given(self, /, **values: Any) -> Self:
        """The same system, with these parameters known. They are then no part of θ.

        A start is given by its name, as in `given(**{"x(0)": 1.0})`.
        """
        in_text = [start_name(state) for state, _ in self.form.starts]
        allowed = [*self._reading.parameters, *map(start_name, self.states)]
        for name in values:
            if name in in_text:
                raise InputError(f"{name} is given in the system's text already")
            if name not in allowed:
                raise InputError(f"{name!r} is no parameter or start{hint(name, allowed)}")
        system = copy.copy(self)
        system.known = self.known | {name: self._checked(name, x) for name, x in values.items()}
        system.parameters = tuple(name for name in self.parameters if name not in values)
        return system

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a log needs: those of the outputs, then the inputs."""
        read = (
            x.name for _, left in self._reading.sensors for x in sorted(algebra.symbols_in(left))
        )
        return tuple(dict.fromkeys([*read, *self.inputs]))

    def readings(self, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Each output's readings, from a log's columns. They are NaN where there is no number."""
        found = {}
        for name, left in self._reading.sensors:
            values = {x: np.asarray(columns[x.name], float) for x in algebra.symbols_in(left)}
            with jax.enable_x64(True), np.errstate(all="ignore"):
                reading = np.asarray(algebra.evaluator(values)(left))
            found[name] = np.where(np.isfinite(reading), reading, np.nan)
        return found

    def _checked(self, name: str, value: Any) -> Any:
        """A parameter or a start as a float within its range, unless it is traced."""
        if isinstance(value, jax.core.Tracer) and not value.shape:
            return value
        shaped = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
        if not shaped or np.ndim(value) or np.iscomplexobj(value) or not math.isfinite(value):
            raise InputError(f"{name} must be one finite number, not {value!r}")
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        if not low <= value <= high:
            raise InputError(f"{name} is {value:g}, outside its range of {low:g} to {high:g}")
        return float(value)


def as_texts(value: Any) -> tuple[str, ...]:
    """One piece of text or a list of them, as a tuple."""
    values = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(text, str) for text in values):
        raise InputError(f"expected text or a list of texts, not {value!r}")
    return values


def _joined(text: Any) -> str:
    return "\n".join(as_texts(text))
