"""The stage that makes a regression in θ of a system whose states are not all measured."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.errors import InputError
from ...core.knobs import Knob, as_floats, knob
from ...core.model import Sample
from ...core.numerics import (
    Scalar,
    matrix_product,
    reciprocal,
    root,
    select,
    squarable,
    zeros_like,
)
from ...core.ranges import FORGETTING, POSITIVE
from ...core.regression import Estimate, Rows
from ...core.stage import Rate
from ...core.timing import rounding
from ...equations import algebra
from ...equations.algebra import Symbol
from ...equations.statements import start_name
from ...information import Triangle
from ...information.givens import negligible
from ...models.base import AbstractChainModel, Downstream
from ...models.samples import Hold
from ...systems.reading import hint
from ...systems.system import System
from ..model import AbstractSystemModel
from .affine import Affine, Point, degrees
from .residuals import Memory, Sensor
from .states import States
from .transition import Inputs, increment

# The matrices are taken about an estimate only if it is this many standard errors from 0.
_SIGNIFICANT = 2.0


class GpeboState(NamedTuple):
    """The state of a `Gpebo`.

    Attributes:
        states: What is known of x given θ, with the constant states last.
        gauge: Least squares for θ on the rows so far, whatever the chain is. None if θ is empty.
        readings: The latest of each output, or its estimate if that was missing.
        begun: 1 once there has been a row.
        rows: The regression at the latest row.
        peak: The largest squared norm of its ψ so far.
        scale: The factor on the rows that the chain gets.
    """

    states: States
    gauge: Triangle | None
    sensors: tuple[Sensor, ...]
    memory: Memory
    inputs: Inputs
    readings: Float[Array, " outputs"]
    time: Scalar
    begun: Scalar
    rows: Rows
    peak: Scalar
    scale: Scalar


class Gpebo(AbstractSystemModel, AbstractChainModel):
    """The generalised parameter-estimation-based observer (GPEBO), as the model of any chain.

    It takes a system that is affine in its states and parameters, once the readings are put in:

        x' = A(u, y, t)·x + B(u, y, t)·θ + b(u, y, t),    y = C·x + D·θ + d

    With ξ' = Aξ + b, Φ' = AΦ and S' = AS + B, the state is x = ξ + Φη + Sθ for a constant η, so
    y − Cξ − d = CΦη + (CS + D)θ is a regression. The stage eliminates η by least squares, and gives
    the chain whitened rows in θ alone. The chain's θ̂ then gives x̂, and every definition and output.
    It runs on samples, which may be uneven and have missing cells.

    It forgets η only as far as the prediction errors show x̂ to lag. The law decides whether θ is
    forgotten. With least squares and `forgetting=1`, it is the Kalman filter for (x, θ) with no
    process noise and no prior.

    Source: Ortega, Bobtsov, Nikolaev, Schiffer and Dochain, arXiv:2003.10952. There η goes through
    DREM, and nothing is forgotten.

    Args:
        system: The plant's `System`. Another form is refused, with the term that is the cause.
        forgetting: The weight that the past keeps after one **row**, when the stage forgets
            fastest. The default remembers at least 50 rows, and 1 never forgets.
        noise: The standard deviation of each output's noise, by name. Any other is found on line.
        hold: What the inputs do between rows: hold until the `"next"`, apply since the
            `"previous"`, or follow a straight line, `"linear"`. By default an input is held where
            it steps or if it is rough, and otherwise follows a parabola.

    Examples:
        >>> cart = rj.System("x' = v\\nv' = push - drag", inputs=["push"], measured=["x"])
        >>> t = np.arange(101) * 0.01
        >>> log = {"push": np.full(101, 3.0), "x": 1 + 0.5 * t + t**2}
        >>> result = rj.fit(rj.preset("gpebo", model=cart), log, dt=0.01)
        >>> print(result.theta[-1].round(6), result.observed["v"][-1].round(6))
        [1.] 2.5
    """

    forgetting: Knob = knob(FORGETTING, scalar=True, default=0.98)
    noise: dict[str, Any] = knob(POSITIVE, tunable=False, scalar=True, converter=dict, default=())

    is_discrete: ClassVar[bool] = True

    def __init__(
        self,
        system: System,
        forgetting: Knob = 0.98,
        noise: Mapping[str, Any] | None = None,
        hold: Hold | None = None,
    ) -> None:
        super().__init__(system, hold)
        if not isinstance(noise := {} if noise is None else noise, Mapping):
            raise InputError(f"noise must be a dictionary, by the names {', '.join(self.outputs)}")
        for name in (name for name in noise if name not in self.outputs):
            raise InputError(
                f"noise has {name!r}, which is no output{hint(str(name), self.outputs)}"
            )
        self.forgetting = forgetting
        self.noise = {name: as_floats(value) for name, value in noise.items()}

    def __check_init__(self) -> None:
        _ = Affine(self).read

    def structure(self) -> str:
        return f"Gpebo({super().structure()})"

    def summary(self) -> str:
        return "Gpebo" + (f", hold {self.hold}" if self.hold else "")

    def init(self, regression: Sample, restartable: bool = False) -> GpeboState:
        zero, q = jnp.zeros((), regression.dtype), len(self.parameters)
        readings = jnp.zeros(len(self.outputs), zero.dtype)
        inputs = Inputs.at(jnp.zeros(len(self.inputs), zero.dtype))
        rows = Rows(jnp.zeros((len(readings), q), zero.dtype), readings)
        return GpeboState(
            self._started(zero, inputs.value, readings * jnp.nan),
            Triangle.empty(rows) if q else None,
            (Sensor(*[zero] * len(Sensor._fields)),) * len(readings),
            Memory(zero, zero),
            *(inputs, readings, zero, zero, rows, zero, zero + 1),
        )

    def vector_field(self, t: Scalar, state: GpeboState, regression: Sample) -> GpeboState:
        raise InputError('Gpebo runs on samples alone: give dt and solver="sampled"')

    def fastest_rate(self, t: Scalar, state: GpeboState, regression: Sample) -> Rate:
        return 0.0

    def step(self, t: Scalar, dt: Scalar, state: GpeboState, regression: Sample) -> GpeboState:
        return self.step_for(Downstream(), t, dt, None, state, regression)

    def step_for(
        self,
        chain: Downstream,
        t: Scalar,
        dt: Scalar,
        gap: Scalar | None,
        state: GpeboState,
        sample: Sample,
    ) -> GpeboState:
        if gap is None:  # where no row was passed over, dt has more digits than a difference
            gap = t - state.time
            gap = jnp.where((gap > 0) & (abs(gap - dt) <= rounding(t)), dt, gap)
        cells, readings, begun = self.input_cells(sample), self.readings(sample), state.begun > 0
        inputs, present = (
            jnp.where(squarable(cells), cells, state.inputs.value),
            squarable(readings),
        )
        first = state._replace(states=self._started(t, cells, readings), inputs=Inputs.at(inputs))
        state, h = select(begun, state, first), jnp.where(begun, jnp.maximum(gap, 0), 0)

        guess, expected = self._guess(state)
        readings = jnp.where(present, readings, expected)
        fastest = -jnp.log(self.forgetting)
        rate = jnp.where(h > 0, state.memory.rate(fastest), 0)
        state = self._predicted(state, t, h, inputs, readings, guess, rate)
        if state.gauge is not None:  # it follows θ as the law does
            kept = 1.0 if chain.past_weight is None else chain.past_weight**h
            kept = jnp.exp(-rate) if chain.past_weight is None and chain.follows_changes else kept
            state = state._replace(gauge=state.gauge.faded(jnp.asarray(kept, h.dtype)))

        affine = Affine(self)
        matrix = affine.outputs(t, inputs, affine.agreeing(t, inputs, readings, guess))
        rows, lag = [], jnp.zeros_like(h)
        for index, row in enumerate(self._in_order(matrix)):
            row = jnp.append(row[:-1], row[-1] - readings[index])
            usable = present[index] & squarable(row).all()
            found = self._corrected(state, index, jnp.where(usable, row, 0), rate)
            state, row, trend = select(usable, found, (state, *zeros_like(found[1:])))
            rows, lag = [*rows, row], lag + trend
        memory = state.memory.after(lag * reciprocal(root(present.sum(dtype=h.dtype))), fastest)
        state = state._replace(memory=select(present.any(), memory, state.memory))
        return self._scaled(state._replace(rows=Rows.split(jnp.stack(rows))), chain, dt)

    def output(self, t: Scalar, state: GpeboState, regression: Sample) -> Rows:
        return Rows.split(state.scale * state.rows.augmented)

    def regression(self, t: Scalar, state: GpeboState, sample: Sample) -> Rows:
        return state.rows

    def restarted(self, state: GpeboState, like: Array) -> GpeboState:
        lost = state.states.without(jnp.ones(len(self.form.states), bool))
        return state._replace(states=lost, gauge=zeros_like(state.gauge))

    def for_new_trial(self, state: GpeboState, first: GpeboState) -> GpeboState:
        return first._replace(gauge=state.gauge, sensors=state.sensors, peak=state.peak)

    def completed(self, state: GpeboState, estimate: Estimate) -> Estimate:
        values, variances, revealed, moves = self._observed(state, self.observed, estimate)
        stderr = jnp.where(revealed, root(variances + moves**2), jnp.inf)
        value, error, mark = (
            dict(zip(self.observed, x, strict=True)) for x in (values, stderr, revealed)
        )
        return estimate._replace(observed=value, observed_stderr=error, observed_identified=mark)

    # Its own workings.

    @property
    def _constant(self) -> list[bool]:
        """Which states have a slope of 0. They outlast a gap."""
        form = self.form
        still = {x.unknowns[0] for x in form.steps if x.right == ((),)}
        return [
            Symbol(x.name, x.order + 1) in still and x not in form.wandering for x in form.states
        ]

    @property
    def _order(self) -> list[int]:
        """The states' places in the system, in the order in which `States` has them."""
        return np.argsort(self._constant, kind="stable").tolist()

    def _in_order(self, matrix: Array) -> Array:
        """Put the columns that belong to the states in the order of `States`."""
        columns = [*self._order, *range(len(self._order), matrix.shape[1])]
        return jnp.stack([matrix[:, index] for index in columns], axis=1)

    def _started(self, t: Scalar, cells: Array, readings: Array) -> States:
        """The states at the first row. A start is used if it is affine in θ, and has a value."""
        form, q = self.form, len(self.parameters)
        unknowns = degrees(form, [*map(Symbol, self.parameters)])
        firsts = {Symbol(x): readings[self.outputs.index(y)] for x, y in self.reading.firsts}
        formulas = {x: y for x, y in form.starts if unknowns[Symbol(start_name(x))] in (0, 1)}
        formulas |= {
            x: algebra.lone(Symbol(start_name(x)))
            for x in form.states
            if start_name(x) in self.known
        }
        ordered = [form.states[index] for index in self._order]

        def starts(theta: Array) -> tuple[Array, Array]:
            values = self.values(t, [0.0] * len(ordered), cells, theta) | firsts
            found = form.evaluated([formulas.get(x, ()) for x in ordered], values)
            return (jnp.array(found, t.dtype),) * 2

        matrix = jnp.column_stack(jax.jacfwd(starts, has_aux=True)(jnp.zeros(q, t.dtype)))
        # A start that is a reading has its noise, and the reading itself says as much.
        exact = [
            x in formulas and form.needs(algebra.symbols_in(formulas[x])).isdisjoint(firsts)
            for x in ordered
        ]
        given = jnp.array(exact, bool) & squarable(matrix).all(axis=1)
        return States.started(jnp.where(squarable(matrix), matrix, 0), given.astype(t.dtype))

    def _guess(self, state: GpeboState) -> tuple[Point, Float[Array, " outputs"]]:
        """The point about which to take the matrices, and what stands in for a missing reading."""
        count = len(self.form.states)
        if not Affine(self).read:
            return jnp.zeros(count + len(self.parameters), state.time.dtype), state.readings
        names = (*map(str, self.form.states), *self.parameters, *self.outputs)
        values, variances, revealed, _ = self._observed(state, names, None)
        split = len(names) - len(self.outputs)
        # An early estimate can be wild, and would then magnify the noise that it is to cancel.
        share = jnp.maximum(1 - _SIGNIFICANT**2 * variances * reciprocal(values**2), 0)
        guess = jnp.where(revealed, share * values, 0)[:split]
        return guess, jnp.where(revealed[split:], values[split:], state.readings)

    def _predicted(
        self,
        state: GpeboState,
        t: Scalar,
        h: Scalar,
        inputs: Array,
        readings: Array,
        guess: Point,
        rate: Scalar,
    ) -> GpeboState:
        """Move the states on by h seconds, to the row at t."""
        affine, order = Affine(self), self._order
        after, path, unseen = state.inputs.after(inputs, h, self.hold)
        states = state.states
        if order:

            def slopes(share: Scalar, inputs: Array) -> Array:
                now, read = (
                    t - (1 - share) * h,
                    readings - (1 - share) * (readings - state.readings),
                )
                matrix = affine.slopes(now, inputs, affine.agreeing(now, inputs, read, guess))
                return h * self._in_order(jnp.stack([matrix[index] for index in order]))

            step = increment(jax.vmap(slopes)(jnp.array([0.0, 0.5, 1.0], h.dtype), path))
            unseen |= state.inputs.is_gap(h) & bool(affine.read)
            unseen |= (h > 0) & ~squarable(
                step
            ).all()  # as where a reading is outside a log's domain
            states = states.moved(jnp.where(unseen | (h == 0), 0, step), rate)
            overflowed = ~squarable(states.columns).all()
            lost = overflowed | (unseen & ~np.array(sorted(self._constant)))
            states = select(lost.any(), states.without(lost), states)
        begun = jnp.ones_like(h)
        return state._replace(states=states, inputs=after, readings=readings, time=t, begun=begun)

    def _corrected(
        self, state: GpeboState, index: int, row: Array, rate: Scalar
    ) -> tuple[GpeboState, Array, Scalar]:
        """Take in one output. Gives its row for the chain too, and the evidence that x̂ lags."""
        sensor = state.sensors[index]
        sensor = sensor._replace(peak=jnp.maximum(sensor.peak, abs(state.readings[index])))
        if (name := self.outputs[index]) in self.noise:
            variance = self.noise[name] ** 2
        else:  # a lone output needs no weight, and its rows are then alike
            variance = sensor.variance if len(self.outputs) > 1 else jnp.ones_like(rate)
        doubted = state.memory.is_spent(-jnp.log(self.forgetting))
        found = state.states.corrected(row, 1 / variance, doubted)
        gauge, error, share = state.gauge, found.row[-1], found.weight * variance
        if gauge is not None:
            gauge, swept = gauge.with_row(found.row)
            error, share = swept.rest[0] * root(swept.weight), share * swept.weight
        error *= root(variance)
        sensor, deviate = sensor.after(error, share, rate)
        sensors = (*state.sensors[:index], sensor, *state.sensors[index + 1 :])
        states = found.states.pushed(found.gain * error)
        after = state._replace(states=states, gauge=gauge, sensors=sensors)
        return after, found.row, deviate * found.trend

    def _unit(self, state: GpeboState) -> Scalar | float:
        """The variance of the noise in the rows."""
        return state.sensors[0].variance if len(self.outputs) == 1 and not self.noise else 1.0

    def _scaled(self, state: GpeboState, chain: Downstream, dt: Scalar) -> GpeboState:
        """Choose the size of the rows, for a chain whose gains assume one.

        Over the noise's density, ∫ψψᵀ is the information on θ. So a normalised determinant comes up
        to 1 as θ becomes known. Any other chain gets rows whose ψ goes up to 1.
        """
        if chain.size is None:
            return state
        peak = jnp.maximum(state.peak, (state.rows.regressor**2).sum())
        square = self._unit(state) * dt + (peak if chain.size == "unit" else 0)
        return state._replace(peak=peak, scale=reciprocal(root(square)))

    def _observed(
        self, state: GpeboState, names: tuple[str, ...], estimate: Estimate | None
    ) -> tuple[Array, Array, Bool[Array, " names"], Array]:
        """Estimate named values, with the chain's θ̂ if there is one.

        Returns:
            The values; their variances under least squares; whether they are revealed; and how far
            the chain's θ̂ has moved them from least squares.
        """
        states, count, form = state.states, len(self.form.states), self.form
        best = theta = jnp.zeros(0, state.time.dtype)
        if (gauge := state.gauge) is not None:
            best = theta = (solution := gauge.solution()).theta
            if estimate is not None:  # a state may be known from a combination of unknown θ
                theta = jnp.where(solution.determined, estimate.theta, best)
        x = states.mean(theta)
        point = jnp.append(jnp.array([x[i] for i in np.argsort(self._order)], x.dtype), theta)
        symbols = [form.symbols.get(name, Symbol(name)) for name in names]

        def values(z: Point) -> tuple[Array, Array]:
            given = self.values(state.time, z[:count], state.inputs.value, z[count:])
            return (jnp.stack(form.evaluated([*map(algebra.lone, symbols)], given)),) * 2

        slopes, found = jax.jacfwd(values, has_aux=True)(point)
        # With each unknown alone in its own row, for the test of the nonlinear ones below.
        slopes = self._in_order(jnp.vstack([slopes, jnp.eye(point.size, dtype=point.dtype)]))
        variances, revealed = states.spread(slopes[:, :count])
        total = slopes[:, count:] + matrix_product(slopes[:, :count], states.sensitivity)
        if gauge is not None:
            _, inverse, precisions = gauge.unit_factors()
            parts = matrix_product(total, inverse := inverse[:-1, :-1])
            variances += (parts * reciprocal(precisions) * parts).sum(axis=1)
            terms = abs(slopes[:, count:]) + matrix_product(
                *map(abs, (slopes[:, :count], states.sensitivity))
            )
            rounded = abs(parts) <= negligible(x.dtype) ** 0.5 * matrix_product(terms, abs(inverse))
            revealed &= (rounded | (precisions > 0)).all(axis=1)

        # A nonlinear definition may have no slope just where an unknown's estimate happens to be.
        unknowns = [*form.states, *map(Symbol, self.parameters)]
        degree = degrees(form, unknowns)
        needs = [
            [isinstance(degree.get(x), str) and y in form.needs([x]) for y in unknowns]
            for x in symbols
        ]
        own, each = revealed[: len(names)], revealed[len(names) :]
        own &= (each | ~np.array(needs, bool)).all(axis=1) & jnp.isfinite(found)
        widening = [
            1 / x.independence
            for name, x in zip(self.outputs, state.sensors, strict=True)
            if name not in self.noise
        ]
        variances *= self._unit(state) * jnp.array([1.0, *widening], x.dtype).max()
        moves = (total * (theta - best)).sum(axis=1)
        own &= jnp.isfinite(variances[: len(names)])
        return found, variances[: len(names)], own, moves[: len(names)]
