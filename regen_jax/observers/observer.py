"""The observer: a bank of extended Kalman filters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.clock import is_gap
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.knobs import as_floats, knob
from ..core.limits import checked_count
from ..core.numerics import (
    Scalar,
    select,
    squarable,
    stacked,
)
from ..core.ranges import NON_NEGATIVE, POSITIVE, REAL, Range
from ..core.regression import Estimate
from ..core.timing import rounding
from ..models.samples import Hold
from ..systems.reading import hint
from ..systems.system import System
from .bank import Bank
from .filter import Filter, Row
from .mixture import estimate_of
from .model import SystemModel
from .noise import Roughness
from .prediction import Interval
from .unknowns import Unknowns

MOST_MEMBERS = 256
_GAP = 8.0  # in a step this many times the usual one, the inputs are not known


class ObserverState(NamedTuple):
    """The filters, and what they share.

    Attributes:
        filters: The bank, or the one filter.
        inputs: The latest value of each input.
        changes: The size of its last change.
        has_input: 1 for each that has had a value.
        time: That of the last row.
        usual: A running mean of the time between rows.
        running: 1 once the filters have had a row of this trial.
    """

    filters: Any
    roughness: Roughness
    inputs: Float[Array, " inputs"]
    changes: Float[Array, " inputs"]
    has_input: Float[Array, " inputs"]
    time: Scalar
    usual: Scalar
    running: Scalar


def _by_name(what: str, given: Any, names: tuple[str, ...], allowed: Range) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dictionary, by the names {', '.join(names)}")
    found = {}
    for name, value in given.items():
        if name not in names:
            raise InputError(
                f"{what} has {name!r}, which is not known here{hint(str(name), names)}"
            )
        found[name] = as_floats(value)
    return found


class Observer(AbstractEstimator):
    """A bank of extended Kalman filters."""

    model: SystemModel
    members: int = eqx.field(static=True)
    noise: dict[str, Any] = knob(POSITIVE, converter=dict)
    process_noise: dict[str, Any] = knob(NON_NEGATIVE, converter=dict)
    initial: dict[str, Any] = eqx.field(metadata={"tunable": False})

    def __init__(
        self,
        model: System,
        members: int = 16,
        noise: Mapping[str, Any] | None = None,
        process_noise: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        hold: Hold | None = None,
    ) -> None:
        self.model = own = model if isinstance(model, SystemModel) else SystemModel(model, hold)
        self.members = checked_count("members", members, MOST_MEMBERS)
        unknowns = (*map(str, own.form.states), *own.parameters)
        self.noise = _by_name("noise", noise, own.outputs, POSITIVE)
        self.process_noise = _by_name("process_noise", process_noise, unknowns, NON_NEGATIVE)
        self.initial = _by_name("initial", initial, unknowns, REAL)

    @property
    def _filters(self) -> Bank | Filter:
        coloured = tuple(name for name in self.model.outputs if name not in self.noise)
        unknowns = Unknowns(self.model, coloured, self.members > 1, self.initial)
        one = Filter(unknowns, self.noise, self.process_noise)
        return Bank(one, self.members) if self.members > 1 else one

    def structure(self) -> str:
        return f"Observer({self.members} of {self.model.structure()})"

    def init(self, given: Any, /, *, sampled: bool = True) -> ObserverState:
        dtype = self.model.sample(given).dtype
        zero, inputs = jnp.zeros((), dtype), jnp.zeros(len(self.model.inputs), dtype)
        readings = jnp.zeros(len(self.model.outputs), dtype)
        row = Row(Interval(zero, zero, zero, inputs, inputs), inputs, readings, readings, zero)
        filters = self._filters.empty(row)
        roughness = stacked([Roughness.empty(zero)] * len(readings))
        return ObserverState(filters, roughness, inputs, inputs, inputs, zero, zero, zero)

    def step(self, t: Scalar, dt: Scalar, state: ObserverState, given: Any, /) -> ObserverState:
        gap = t - state.time
        gap = jnp.where(abs(gap - dt) <= rounding(jnp.asarray(t, gap.dtype)), dt, gap)
        return self.step_after_gap(t, dt, gap, state, given)

    def step_after_gap(
        self, t: Scalar, dt: Scalar, gap: Scalar, state: ObserverState, given: Any
    ) -> ObserverState:
        sample = self.model.sample(given)
        t, real = jnp.asarray(t, sample.dtype), sample.dtype
        cells, readings = self.model.input_cells(sample), self.model.readings(sample)
        inputs = jnp.where(squarable(cells), cells, state.inputs)
        has_input = jnp.where(squarable(cells), 1, state.has_input)
        # Nothing can be predicted until every input has had a value.
        ready, running = (has_input > 0).all(), state.running > 0
        present = squarable(readings) & ready
        gap, changes = jnp.where(running, gap, 0), jnp.where(running, inputs - state.inputs, 0)
        smooth = (abs(changes) <= 10 * state.changes) | (self.model.hold is not None)
        unseen = jnp.where(is_gap(gap, state.usual, _GAP), gap * bool(self.model.inputs), 0)
        usual = jnp.where(state.usual > 0, state.usual + (gap - state.usual) / _GAP, gap)
        row = Row(
            Interval(t - gap, gap, unseen, state.inputs, jnp.where(smooth, changes, 0)),
            *(inputs, jnp.where(present, readings, 0), present.astype(real)),
            first=(ready & ~running).astype(real),
        )
        rough = jax.vmap(lambda old, x, there: select(there, old.added(x), old))(
            state.roughness, row.readings, present
        )
        known = jax.vmap(lambda x: (jnp.where(x.count <= 8, x.variance, -1), x.floor))(rough)
        changes = jnp.where((gap > 0) | (changes != 0), abs(changes), state.changes)
        filters = self._filters.taken(state.filters, row, *known)
        return ObserverState(
            filters,
            rough,
            inputs,
            changes,
            has_input,
            t,
            jnp.where(gap > 0, usual, state.usual),
            ready.astype(real),
        )

    def for_new_trial(self, state: ObserverState) -> ObserverState:
        """Forget the states, and keep what is known of the parameters and the noise."""
        fresh = self.init(jnp.zeros(len(self.model.signals), state.time.dtype))
        filters = self._filters.for_new_trial(state.filters, fresh.filters)
        return fresh._replace(filters=filters, roughness=state.roughness)

    def output(self, t: Scalar, state: ObserverState, given: Any = None, /) -> Estimate:
        filters = self._filters
        prior = filters.unknowns.prior(state.time.dtype)[1]
        members = filters.members_of(state.filters)
        return estimate_of(filters.unknowns, members, prior, state.time, state.inputs)
