"""A scenario's [plant] table as a family of plants, and the model that goes with it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.model import AbstractModel
from ..drivers.simulation.integration.plant_source import PlantSource
from ..equations import algebra
from ..equations.algebra import Sum, Symbol, symbols_in
from ..equations.expansion import RESERVED
from ..equations.statements import as_texts, free_names
from ..equations.syntax import spelt
from ..signals.base import as_signal
from ..systems.plant import INPUT, REFERENCE, Plant
from ..systems.regression import regression_lines
from ..systems.system import System
from . import formulas
from .documents import check_keys, located
from .estimator_tables import estimator_from, takes_a_system
from .families import Draws, is_one_value

_KEYS = ("equation", "theta", "initial", "input", "measure", "noise", "controller", "cost")


class TablePlants:
    """The family of a [plant] table: call it with a key, and perhaps a design, for a `Plant`."""

    def __init__(self, table: Any, draws: Draws) -> None:
        self._table, self._draws, self._constants = table, draws, list(_scalars(draws.design))
        with located("plant"):
            check_keys(table, _KEYS, required=("equation",))
            for name in ("theta", "initial", "measure", "noise"):
                if not isinstance(table.get(name, {}), dict):
                    raise InputError(f"{name} must be a table, with an entry for each name")
            text, self.parameters = as_texts(table["equation"]), tuple(table.get("theta", ()))
        lowest, highest = draws.extremes()
        laws = table.get("controller", ())
        self._by_name = isinstance(laws, dict) or not is_one_value(table.get("input"))
        with located("plant.input"):
            self._given = self._input_names(lowest, REFERENCE if laws else INPUT)
        with located("plant.controller"):
            if not isinstance(laws, dict):
                laws = dict(
                    zip(_entry_names(INPUT, len(as_texts(laws))), as_texts(laws), strict=True)
                )
        with located("plant.equation"):
            used = free_names(["\n".join(text)])
        # Under a controller, the rest of the table's input is its references.
        inputs = [*laws, *(x for x in self._given if not laws or (self._by_name and x in used))]
        references = [name for name in self._given if name not in inputs]
        with located("plant"):
            _check_once([*self.parameters, *draws.design, *laws, *self._given, *RESERVED])
        with located("plant.equation"):
            self._system = System.for_table(text, inputs, [*self.parameters, *self._constants])
        self._read_formulas(laws, references, used)
        plants = self._plant(lowest), self._plant(highest)
        with located("plant"):
            jax.eval_shape(
                lambda: PlantSource(plants[1], tuple(self._observed)).first_instant(jnp.zeros(()))
            )

    def __call__(self, key: PRNGKeyArray, design: dict[str, Any] | None = None) -> Plant:
        if design is not None and _shapes(design) != (own := _shapes(self._draws.design)):
            names = ", ".join(f"{name} of shape {x}" if x else name for name, x in own.items())
            raise InputError(f"the design must have the scenario's own entries: {names or 'none'}")
        return self._plant(self._draws.for_run(key, design))

    def estimator(self, table: Any) -> AbstractEstimator:
        """Build an [estimator] table, whose model is by default made of the plant's equations."""
        if takes_a_system(table):
            table = {"model": {}} | table
        if isinstance(table, dict) and "model" in table and "law" not in table:
            table = {"preset": "robust", **table}
        own = table.get("model") if isinstance(table, dict) else None
        with located("estimator.model"):
            if not isinstance(own, dict):
                given = {}
            elif own.get("kind") == "gpebo":
                given = {"system": {"kind": "system", **self._system_defaults({})}}
            else:
                defaults = (
                    self._system_defaults if takes_a_system(table) else self._equation_defaults
                )
                given = defaults(own)
        estimator = estimator_from(table, **given)
        if (model := estimator.model) is None or not (
            model.observed or model.bandwidth is not None
        ):
            raise InputError(
                "a [plant] needs the bandwidth of its filter, in rad/s, as in [estimator] with "
                'model = { bandwidth = 5.0 }; or an observer, as with preset = "observer"'
            )
        self.check_model(model)
        return estimator

    def _system_defaults(self, own: Any) -> dict[str, Any]:
        """The keys that an observer's `own` model may leave out."""
        system, formulas = self._system, self._table.get("measure", {})
        lines = [
            f"{spelt(name)} = {text}"
            for name, text in formulas.items()
            if self._outputs[name] != algebra.lone(Symbol(name)) or name not in system.form.symbols
        ]
        text = as_texts(own.get("text", [system.text, *lines]))
        if "columns" in own:
            return {"text": text}
        used = free_names(["\n".join(text)])
        # The design's numbers are measured, so they are inputs here.
        inputs = [name for name in (*system.inputs, *self._constants) if name in used]
        parameters = [name for name in self.parameters if name in used]
        named = {"inputs": inputs, "parameters": parameters}
        named = {key: own.get(key, names) for key, names in named.items()}
        symbols = System(text, **named).form.symbols
        return {"text": text, "measured": [x for x in self._outputs if x in symbols], **named}

    def _equation_defaults(self, own: Any) -> dict[str, Any]:
        """The arguments of `Equation` that the [estimator] table's `own` model may leave out."""
        system = self._system
        hidden = {symbol.name for symbol in system.form.symbols.values()} - self._outputs.keys()
        text = own.get("text") or regression_lines(system.text, hidden, self._outputs, {})
        used = free_names(as_texts(text))
        return {"text": text, "parameters": [name for name in self.parameters if name in used]}

    def check_model(self, model: AbstractModel | None) -> None:
        """Refuse a model whose estimates could not be compared with the plant's true values."""
        if model is None:
            return
        with located("plant.controller"):
            formulas.check_observed(self._observed, model.observed)
        # A controller's formula finds an estimate by its place in plant.theta.
        read = {x for law in self._laws for x in symbols_in(law)} - {*self._observed.values()}
        read = self._system.form.needs(x for x in read if x.name not in self._outputs)
        every = not read.isdisjoint(map(Symbol, self.parameters))
        if model.parameters != tuple(x for x in self.parameters if every or x in model.parameters):
            raise InputError(
                f"the model's parameters ({', '.join(model.parameters)}) must be those of "
                f"plant.theta, in the same order ({', '.join(self.parameters)})"
            )

    def _input_names(self, draws: Draws, name: str) -> list[str]:
        """The names of the entries of the table's input, which are numbered unless it has names."""
        if isinstance(given := self._input(draws), dict):
            return list(given)
        return [] if given is None else _entry_names(name, _shape_of(given).size)

    def _input(self, draws: Draws) -> Any:
        if is_one_value(given := self._table.get("input")):
            return draws.build(given, "plant.input")
        return {name: draws.build(x, f"plant.input.{name}") for name, x in given.items()}

    def _read_formulas(self, laws: dict[str, Any], references: list[str], used: list[str]) -> None:
        """Read the measurements, the controller and the cost, with every name checked."""
        table, system, form = self._table, self._system, self._system.form
        signals = [name for name, order in form.states if not order]
        sensors = table.get("measure", {x: f"`{x}`" for x in system.outputs or signals})
        with located("plant"):
            own = {*sensors, *form.symbols}
            _check_once([*system.inputs, *references, *system.parameters, *RESERVED, *own])
            check_keys(table.get("initial", {}), system.states)
        true = [*form.symbols.values(), *form.highest, *map(Symbol, system.parameters)]
        true += map(Symbol, system.inputs)
        self._outputs: dict[str, Sum] = {}
        for name, text in ({x: f"`{x}`" for x in system.outputs} | sensors).items():
            with located(f"plant.measure.{name}"):
                self._outputs[name] = formulas.formula(text, true)
        # The model shares the equations, so the design's numbers in them count as measurements.
        self._outputs |= {x: algebra.lone(Symbol(x)) for x in used if x in self._constants}
        controlled = set(map(Symbol, laws))
        early = [x for x, y in self._outputs.items() if not controlled & form.needs(symbols_in(y))]
        seen = [*map(Symbol, (*early, *self._given, *system.parameters, *form.fixed))]
        hidden = {name: x for name, x in form.symbols.items() if name not in self._outputs}
        with located("plant.controller"):
            self._laws = [
                formulas.formula(text, [*seen, *hidden.values()]) for text in laws.values()
            ]
        asked = {x for law in self._laws for x in symbols_in(law)}.difference(seen)
        self._observed = {name: x for name, x in hidden.items() if x in asked}
        with located("plant.cost"):
            self._cost = formulas.formula(table["cost"], true) if "cost" in table else None
        whole = [INPUT] * bool(system.inputs) + [REFERENCE] * bool(references)
        driving = [*system.inputs, *references] if self._by_name else whole
        with located("plant"):
            check_keys(table.get("noise", {}), (*self._outputs, *driving))

    def _plant(self, draws: Draws) -> Plant:
        table, constants = self._table, _scalars(draws.design)
        theta, initial, noise = (
            {name: draws.build(x, f"plant.{key}.{name}") for name, x in table.get(key, {}).items()}
            for key in ("theta", "initial", "noise")
        )
        given, form = self._input(draws), self._system.form
        law = formulas.controller(form, self._laws, self.parameters, constants, self._observed)
        with located("plant"):
            system = self._system.given(**constants)
            plant: Any = system.plant(theta, initial, given, controller=law if self._laws else None)
            measure = dataclasses.replace(plant.measure, outputs=tuple(self._outputs.items()))
            cost = None if self._cost is None else formulas.cost(measure, self._cost, plant.theta)
            names = {} if self._by_name else {"driven": ()}
            return dataclasses.replace(plant, measure=measure, noise=noise, cost=cost, **names)


def _check_once(names: list[str]) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"the name {name!r} has two meanings")


def _shapes(design: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: jnp.shape(jnp.asarray(value)) for name, value in design.items()}


def _scalars(design: dict[str, Any]) -> dict[str, Any]:
    """The entries of a design that are single numbers, which a formula may use."""
    return {name: design[name] for name, shape in _shapes(design).items() if not shape}


def _shape_of(signal: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: as_signal(signal).at(jnp.zeros(())))


def _entry_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{number + 1}" for number in range(count)]
