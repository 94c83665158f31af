"""A scenario's [plant] table as a family of plants, and the model that goes with it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.errors import InputError
from ..drivers.simulation.integration.plant_source import PlantSource
from ..equations.expansion import RESERVED
from ..equations.statements import free_names
from ..models import Equation
from ..models.equation import as_texts
from ..signals.base import as_signal
from ..systems.plant import INPUT, REFERENCE, Plant
from .documents import check_keys, located
from .families import Draws
from .solved import System

_KEYS = ("equation", "theta", "initial", "input", "measure", "noise", "controller", "cost")


class TablePlants:
    """The family of a [plant] table: call it with a key, and perhaps a design, for a `Plant`."""

    def __init__(self, table: Any, draws: Draws) -> None:
        self._table, self._draws = table, draws
        with located("plant"):
            check_keys(table, _KEYS, required=("equation", "theta"))
            for name in ("theta", "initial", "measure", "noise"):
                if not isinstance(table.get(name, {}), dict):
                    raise InputError(f"{name} must be a table, with an entry for each name")
            self.text, self.parameters = as_texts(table["equation"]), tuple(table["theta"])
        lowest, highest = draws.extremes()
        given = lowest.build(table.get("input"), "plant.input")
        with located("plant.input"):
            channels = 0 if given is None else _shape_of(given).size
        with located("plant.controller"):
            self._laws = as_texts(table.get("controller", ()))
        # Under a controller, the table's input is the reference.
        inputs = _entry_names(INPUT, len(self._laws) or channels)
        self._references = _entry_names(REFERENCE, channels if self._laws else 0)
        self._system = self._read_system(inputs)
        plants = self._plant(lowest), self._plant(highest)
        with located("plant"):
            jax.eval_shape(lambda: PlantSource(plants[1]).first_instant(jnp.zeros(())))

    def __call__(self, key: PRNGKeyArray, design: dict[str, Any] | None = None) -> Plant:
        if design is not None and _shapes(design) != (own := _shapes(self._draws.design)):
            names = ", ".join(f"{name} of shape {x}" if x else name for name, x in own.items())
            raise InputError(f"the design must have the scenario's own entries: {names or 'none'}")
        return self._plant(self._draws.for_run(key, design))

    def model_defaults(self) -> dict[str, Any]:
        """The arguments of `Equation` that the [estimator] table may leave out."""
        return {"text": list(self.text), "parameters": list(self.parameters)}

    def check_model(self, model: Equation | None) -> None:
        """Refuse a model whose estimates could not be compared with the plant's true values."""
        if model is not None and model.parameters != self.parameters:
            raise InputError(
                f"the model's parameters ({', '.join(model.parameters)}) must be those of "
                f"plant.theta, in the same order ({', '.join(self.parameters)})"
            )

    def _read_system(self, inputs: list[str]) -> System:
        """The table's equations and measurements, with every name checked."""
        table, constants = self._table, _scalars(self._draws.design)
        with located("plant.equation"):
            system = System(self.text, parameters=[*self.parameters, *constants], inputs=inputs)
        signals = [name for name, order in system.states if not order]
        sensors = table.get("measure", {name: f"`{name}`" for name in signals})
        with located("plant"):
            taken = [*self.parameters, *self._draws.design, *inputs, *self._references, *RESERVED]
            for name in (*taken, *signals, *sensors):
                if taken.count(name) + (name in signals or name in sensors) > 1:
                    raise InputError(f"the name {name!r} has two meanings")
            check_keys(table.get("initial", {}), tuple(map(str, system.states)))
            driving = [name for name, x in [(INPUT, inputs), (REFERENCE, self._references)] if x]
            check_keys(table.get("noise", {}), (*sensors, *driving))
        # The model shares the equations, so the design's numbers in them count as measurements.
        shared = {name: f"`{name}`" for name in free_names(self.text) if name in constants}
        system = system.given(**constants)
        for name, formula in (sensors | shared).items():
            with located(f"plant.measure.{name}"):
                system = system.with_output(name, formula)
        return system

    def _plant(self, draws: Draws) -> Plant:
        table, system = self._table, self._system.given(**_scalars(draws.design))
        theta, initial, noise = (
            {name: draws.build(x, f"plant.{key}.{name}") for name, x in table.get(key, {}).items()}
            for key in ("theta", "initial", "noise")
        )
        given = draws.build(table.get("input"), "plant.input")
        with located("plant.controller"):
            law = system.controller(self._laws, self._references) if self._laws else None
        with located("plant.cost"):
            cost = system.cost(table["cost"]) if "cost" in table else None
        with located("plant"):
            plant = system.plant(
                theta, initial, input=given, noise=noise, controller=law, cost=cost
            )
            if _shape_of(plant.theta).ndim != 1 or plant.initial.ndim != 1:
                raise InputError("each entry of theta and of initial must be one number")
        return plant


def _shapes(design: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: jnp.shape(jnp.asarray(value)) for name, value in design.items()}


def _scalars(design: dict[str, Any]) -> dict[str, Any]:
    """The entries of a design that are single numbers, which a formula may use."""
    return {name: design[name] for name, shape in _shapes(design).items() if not shape}


def _shape_of(signal: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: as_signal(signal).at(jnp.zeros(())))


def _entry_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{number + 1}" for number in range(count)]
