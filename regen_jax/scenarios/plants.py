"""A scenario's [plant] table as a family of plants, and the model that goes with it."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.errors import InputError
from ..core.regression import Estimate
from ..drivers.simulation.integration.plant_source import PlantSource, entries
from ..equations.algebra import TIME, Symbol
from ..equations.expansion import RESERVED
from ..models import Equation
from ..models.equation import as_texts
from ..models.form import free_names
from ..signals.base import as_signal
from ..signals.noise import NO_KEY
from ..systems.plant import INPUT, REFERENCE, Plant
from ..systems.solving import Dynamics, Values, formula
from .documents import check_keys, located
from .problems import Draws

_KEYS = ("equation", "theta", "initial", "input", "measure", "noise", "controller", "cost")


class TablePlants:
    """Called with a key and, if the scenario has one, a design."""

    def __init__(self, table: Any, design: dict[str, Any] | None, folder: Path) -> None:
        self._table, self._design, self._draws = table, design or {}, Draws(folder)
        with located("plant"):
            check_keys(table, _KEYS, required=("equation", "theta"))
            for name in ("theta", "initial", "measure", "noise"):
                if not isinstance(table.get(name, {}), dict):
                    raise InputError(f"{name} must be a table, with an entry for each name")
            self.text, self.parameters = as_texts(table["equation"]), tuple(table["theta"])
        self._read_texts()
        # A drawn value is hidden by jit, so ranges are checked here, at the ends of each draw.
        for end in (0, 1):
            plant = self._plant(NO_KEY, self._design, end)
        with located("plant"):
            jax.eval_shape(lambda: PlantSource(plant).first_instant(jnp.zeros(())))

    def __call__(self, key: PRNGKeyArray, design: dict[str, Any] | None = None) -> Plant:
        if design is not None and _shapes(design) != (own := _shapes(self._design)):
            names = ", ".join(name + f" of shape {x}" * bool(x) for name, x in own.items())
            raise InputError(f"the design must have the scenario's own entries: {names or 'none'}")
        return self._plant(key, self._design if design is None else design, None)

    def model_defaults(self) -> dict[str, Any]:
        return {"kind": "equation", "text": list(self.text), "parameters": list(self.parameters)}

    def check_model(self, model: Equation | None) -> None:
        if model is not None and model.parameters != self.parameters:
            raise InputError(
                f"the model's parameters ({', '.join(model.parameters)}) must be those of "
                f"plant.theta, in the same order ({', '.join(self.parameters)})"
            )

    def _read_texts(self) -> None:
        table = self._table
        given = self._built("input", NO_KEY, self._design, 0)
        with located("plant.input"):
            channels = 0 if given is None else _shape_of(given).size
        with located("plant.controller"):
            laws = as_texts(table["controller"]) if "controller" in table else None
        inputs = _entry_names(INPUT, len(laws) if laws else channels)
        references = _entry_names(REFERENCE, channels if laws else 0)
        constants = [name for name, value in self._design.items() if jnp.ndim(value) == 0]
        with located("plant.equation"):
            self._dynamics = Dynamics(self.text, [*self.parameters, *inputs, *constants])
        states = self._dynamics.states
        with located("plant"):
            signals = [name for name, order in states if not order]
            sensors = table.get("measure", {name: name for name in signals})
            taken = [*self.parameters, *self._design, *inputs, *references, *RESERVED]
            for name in (*taken, *signals, *sensors):
                if taken.count(name) + (name in signals or name in sensors) > 1:
                    raise InputError(f"the name {name!r} has two meanings")
            check_keys(table.get("initial", {}), tuple(map(str, states)))
            check_keys(
                table.get("noise", {}),
                (*sensors, *[INPUT] * bool(inputs), *[REFERENCE] * bool(references)),
            )

        def read(where: str, text: Any, *names: Any) -> Callable[[Values], Any]:
            known = [x if isinstance(x, Symbol) else Symbol(x) for x in (*names, *constants, TIME)]
            with located(f"plant.{where}"):
                return formula(text, known)

        self._sensors = {name: read(f"measure.{name}", x, *states) for name, x in sensors.items()}
        # The model shares the text, so it has to be told the design's numbers in it.
        known = [name for name in free_names(self.text) if name in constants]
        self._sensors |= {name: operator.itemgetter(Symbol(name)) for name in known}
        seen = *sensors, *references, *self.parameters
        self._laws = [read("controller", text, *seen) for text in laws or ()]
        self._cost = read("cost", table["cost"], *states, *inputs) if "cost" in table else None

    def _built(self, name: str, key: PRNGKeyArray, design: dict[str, Any], end: int | None) -> Any:
        return self._draws.built(self._table.get(name), f"plant.{name}", key, end, design)

    def _plant(self, key: PRNGKeyArray, design: dict[str, Any], end: int | None) -> Plant:
        def each(name: str) -> dict[str, Any]:
            pairs = self._table.get(name, {}).items()
            return {
                k: self._draws.built(x, f"plant.{name}.{k}", key, end, design) for k, x in pairs
            }

        def named(t: Any, values: dict[str, Any], x: Any = None) -> Values:
            found = {Symbol(name): value for name, value in (design | values | {TIME: t}).items()}
            return found if x is None else found | self._dynamics.named(x)

        def dynamics(t: Any, x: Any, u: Any, p: Any) -> Any:
            theta = dict(zip(self.parameters, p, strict=True))
            return self._dynamics.slope(x, named(t, entries({INPUT: u}) | theta))

        def measure(t: Any, x: Any) -> dict[str, Any]:
            return {name: sensor(named(t, {}, x)) for name, sensor in self._sensors.items()}

        def controller(t: Any, measured: dict[str, Any], estimate: Estimate) -> Any:
            theta = dict(zip(self.parameters, estimate.theta, strict=True))
            return jnp.squeeze(
                jnp.array([law(named(t, entries(measured) | theta)) for law in self._laws])
            )

        def cost(t: Any, x: Any, u: Any) -> Any:
            return self._cost and self._cost(named(t, entries({INPUT: u}), x))

        theta, initial, noise = each("theta"), each("initial"), each("noise")
        given = self._built("input", key, design, end)
        with located("plant"):
            start = [initial.get(str(state), 0.0) for state in self._dynamics.states]
            plant = Plant(
                dynamics,
                start,
                list(theta.values()),
                measure,
                given,
                noise,
                controller if self._laws else None,
                cost if self._cost else None,
            )
            truth = _shape_of(plant.theta)
            if plant.initial.ndim != 1 or truth.ndim != 1:
                raise InputError("each entry of theta and of initial must be one number")
            return plant


def _shapes(design: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: jnp.shape(jnp.asarray(value)) for name, value in design.items()}


def _shape_of(signal: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: as_signal(signal).at(jnp.zeros(())))


def _entry_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{number + 1}" for number in range(count)]
