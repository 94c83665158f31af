"""A model written once, as text."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError
from ..core.knobs import as_floats
from ..core.numerics import is_traced
from ..equations import algebra
from ..equations.algebra import Symbol
from ..equations.statements import as_texts, start_name
from ..signals.base import AbstractSignal, as_signal, value_at
from .form import Form
from .plant import REFERENCE
from .reading import Request, hint, reading_of
from .system_plant import Dynamics, Measure, SystemPlant, by_name, wired


class System:
    """A physical model as text, from which come a simulated plant and a fit to a log.

    A line is a differential equation, an output `y = ...`, a definition `name := ...`, a start
    `x(0) = ...` or a range `0 < a < 1`, in any order. A name that is differentiated is a state, and
    one that has no other meaning is a parameter. `load' = ?` is a state that wanders, for an
    observer to follow. The manual describes the [language](../plants.md#a-system). The text is
    never run, and no method changes a system.

    A system has the names of its `parameters`, `states`, `inputs` and `outputs`, the `ranges` by
    name, and the values that are `known`.

    Args:
        text: The lines, as one text or a list.
        inputs: The names of the signals that drive it.
        measured: The states that have a sensor of their own. The outputs are measured anyway.
        parameters: The names of the unknowns, in the order of θ. By default they are found, in the
            order in which they first appear.

    Examples:
        >>> tank = rj.System(
        ...     '''
        ...     outflow := k*sqrt(level)
        ...     level' = b*pump - outflow
        ...     k > 0
        ...     ''',
        ...     inputs=["pump"],
        ...     measured=["level"],
        ... )
        >>> tank.parameters
        ('k', 'b')
        >>> plant = tank.plant({"k": 0.5, "b": 2.0}, initial={"level": 1.0}, input=1.0)
        >>> estimator = rj.preset("robust", model=rj.Equation(tank, bandwidth=1.0))
        >>> print(rj.simulate(estimator, plant, t1=10.0, dt=0.01).theta[-1].round(6))
        [0.5 2. ]
    """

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
        return cls.for_request(Request(_joined(text), (), (), listed, names, tuple(ignored)))

    @classmethod
    def for_table(cls, text: Sequence[str], inputs: Sequence[str], names: Sequence[str]) -> Self:
        # A scenario's system. Its other tables may be all that use an input or a parameter.
        request = Request(_joined(text), tuple(inputs), (), tuple(names), in_table=True)
        return cls.for_request(request)

    @classmethod
    def for_request(cls, request: Request) -> Self:
        # The system that an earlier one's `request` describes, with nothing given.
        system = cls.__new__(cls)
        system._read(request)
        return system

    def _read(self, request: Request) -> None:
        self.request = request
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

    def plant(
        self,
        theta: Mapping[str, Any] | Sequence[Any] | None = None,
        initial: Mapping[str, Any] | Sequence[Any] | None = None,
        input: Any = None,
        noise: Mapping[str, Any] | None = None,
        controller: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | None = None,
    ) -> SystemPlant:
        """The plant to simulate. Its outputs and inputs are measured, by their names.

        Args:
            theta: The true value of each parameter that is not known, by name: a number or a
                signal. An estimator may estimate any of the parameters, the known ones too.
            initial: Starts by the state's name, such as `{"x": 1.0, "x'": 0.0}`. Any other is as
                the text or `given` says, or else 0. A state whose slope is `?` stays at its start,
                unless it is given a signal to follow.
            input: A signal, or a dictionary of them by name. With a controller it is the reference
                `"r"`, or a dictionary of references and of the inputs that are not controlled.
            noise: What is added to the measurement of each output or input, by its name.
            controller: As for a `Plant`. It gives the inputs that `input` does not, in order or as
                a dictionary. It is not given an output that depends on those directly.
            cost: As for a `Plant`. x is in the order of `states`, and u in that of `inputs`.

        Returns:
            A `Plant`.
        """
        names = self._reading.parameters
        values = {name: as_floats(self.known[name]) for name in names if name in self.known}
        for name, value in _named("theta", theta, self.parameters, names).items():
            values[name] = as_signal(value) if callable(value) else self._checked(name, value)
        if missing := [name for name in names if name not in values]:
            raise InputError(f"theta needs a value for {', '.join(missing)}")
        own = self.parameters or names
        known = {name: as_floats(x) for name, x in values.items() if name not in own}
        for name in (name for name, x in known.items() if isinstance(x, AbstractSignal)):
            raise InputError(f"{name} is known, so it cannot vary in time")
        signal, driven, given = wired(self._driving, input, controller is not None)
        references = given or (REFERENCE,) * (controller is not None and input is not None)
        _named("noise", noise, (), (*self.outputs, *self._driving, *references))
        for name in (name for name in references if name in self.outputs or name in driven):
            raise InputError(f"the reference needs another name than {name}: use a dictionary")
        if isinstance(initial, Mapping):
            initial = {str(name).removesuffix("(0)"): x for name, x in initial.items()}
        initial = _named("initial", initial, self.states, self.states)
        paths = {name: self._path(name, x) for name, x in initial.items() if callable(x)}
        initial |= {name: path.at(jnp.zeros(())) for name, path in paths.items()}
        shared = self.form, self._driving, own, known, paths
        outputs = tuple((x, algebra.lone(self.form.symbols[x])) for x in self.outputs)
        return SystemPlant(
            Dynamics(*shared),
            self._start(initial, values, signal, given if controller else driven) or [0.0],
            [values[name] for name in own],
            Measure(*shared, outputs),
            *(signal, noise, controller, cost, driven, given),
        )

    def _path(self, name: str, given: Any) -> AbstractSignal:
        """The signal that a wandering state follows in a plant."""
        if self.form.symbols[name] not in self.form.wandering:
            raise InputError(f"{name} must start at a number: only {name}' = ? can follow a signal")
        return as_signal(given)

    def _start(
        self, initial: dict[str, Any], values: dict[str, Any], signal: Any, inputs: tuple[str, ...]
    ) -> list[Any]:
        """x(0), from `initial`, the known starts and the text. `signal` gives the `inputs`."""
        starts = {x: self.known[start_name(x)] for x in self.states if start_name(x) in self.known}
        starts |= initial
        formulas = {str(x): formula for x, formula in self.form.starts if str(x) not in starts}
        needed = self.form.needs(x for y in formulas.values() for x in algebra.symbols_in(y))
        first = {name: value_at(x, jnp.zeros(())) for name, x in values.items()}
        for name in (name for name in self.inputs if Symbol(name) in needed):
            if name not in inputs:
                raise InputError(
                    f"a start reads {name}, which is not known beforehand: give initial"
                )
            first[name] = by_name(inputs, signal.at(jnp.zeros(())), "input")[name]
        first = {Symbol(name): value for name, value in first.items()}
        starts |= zip(formulas, self.form.evaluated([*formulas.values()], first), strict=True)
        return [self._checked(start_name(x), starts.get(x, 0.0)) for x in self.states]

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a log needs: those of the outputs, then the inputs."""
        read = (
            x.name for _, left in self._reading.sensors for x in sorted(algebra.symbols_in(left))
        )
        return tuple(dict.fromkeys([*read, *self._driving]))

    @property
    def _driving(self) -> tuple[str, ...]:
        """The inputs, less those that stand for an output's first reading."""
        return tuple(name for name in self.inputs if name not in dict(self._reading.firsts))

    def readings(self, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Each output's readings, from a log's columns. They are NaN where there is no number.

        Those that a start reads come again, under the name of the input that stands for them.
        """
        found = {}
        for name, left in self._reading.sensors:
            values = {x: np.asarray(columns[x.name], float) for x in algebra.symbols_in(left)}
            with jax.enable_x64(True), np.errstate(all="ignore"):
                reading = np.asarray(algebra.evaluator(values)(left))
            found[name] = np.where(np.isfinite(reading), reading, np.nan)
        return found | {name: found[output] for name, output in self._reading.firsts}

    def _checked(self, name: str, value: Any) -> Any:
        """A parameter or a start as a float within its range, unless it is traced."""
        if isinstance(value, jax.Array) and is_traced(value) and not value.shape:
            return value
        shaped = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
        if not shaped or np.ndim(value) or np.iscomplexobj(value) or not math.isfinite(value):
            raise InputError(f"{name} must be one finite number, not {value!r}")
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        if not low <= (value := float(value)) <= high:
            raise InputError(f"{name} is {value:g}, outside its range of {low:g} to {high:g}")
        return value


def _named(what: str, values: Any, order: Sequence[str], allowed: Sequence[str]) -> dict[str, Any]:
    """An argument as a dictionary. It may also be a list in this order."""
    if values is None:
        return {}
    if not hasattr(values, "keys"):
        is_list = isinstance(values, list | tuple) or getattr(values, "ndim", 0)
        values = list(values) if is_list else [values]
        if len(values) != len(order):
            raise InputError(f"{what} must be a dictionary, by the names {', '.join(allowed)}")
        return dict(zip(order, values, strict=True))
    for name in (name for name in dict(values) if name not in allowed):
        raise InputError(f"{what} has {name!r}, which is not known here{hint(str(name), allowed)}")
    return dict(values)


def _joined(text: Any) -> str:
    return "\n".join(as_texts(text))
