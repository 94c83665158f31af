"""The stage that makes a regression in θ of a system whose states are not all measured."""

import math
from collections.abc import Callable, Iterable, Mapping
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
    divide,
    indexed,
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
from ...equations.algebra import Symbol
from ...equations.statements import start_name
from ...information import Triangle
from ...information.error_bars import has_converged
from ...information.noise import OUTLIER
from ...models.base import AbstractChainModel, Downstream
from ...models.samples import Hold
from ...systems.reading import hint
from ...systems.system import System
from ..model import AbstractSystemModel
from .affine import Affine, Point
from .readout import Readout, readout
from .residuals import Memory, Sensor
from .sceptic import Sceptic, innovation
from .screen import SETTLED, Drive, Screen
from .states import LONGEST, States
from .transition import Inputs, increment, is_long

# The matrices are taken about an estimate only if it is this many standard errors from 0.
_SIGNIFICANT = 2.0
# Growing rows' squares grow at this rate in 1/s, which is about that of the presets' gains, but no
# less than this a row, until their determinant would be this large.
_GROWTH, _LEAST_GROWTH, _AMPLE = 3.0, 0.02, 1e2
# The corrections to a wandering state are partly spent on the states that it drives, and partly
# noise. On ramps, waves and random walks, its lag is about this many times their sum and its error.
_LAG = 2.0
_PLAIN = 5.0  # a bias of this many standard errors is a fault of the model
_AFTER_A_JUMP = 0.5  # the rate of forgetting a row, while the errors show that one has jumped
# A variance found from k errors may, by chance, be too small by this factor over k⁴.
_FEW = 2500.0
# The inputs' lag is taken for a whole number if the logarithm of the odds is this much, and it is
# within this many standard errors of one. It then has this standard deviation.
_DECISIVE, _NEAR, _DECIDED = 6.0, 3.0, 0.03

Points = tuple[Point, Point]
"""The estimates about which to take the matrices, and the lag's column."""


class GpeboState(NamedTuple):
    """The state of a `Gpebo`.

    Attributes:
        states: What is known of x given θ, with the constant states last, and then the inputs' lag.
        gauge: Least squares for θ on the rows so far, whatever the chain is. None if θ is empty.
        sceptic: None if the text gives no start.
        still: 1 while no reading has moved, so that the matrices keep the same ones.
        over: 1 if the latest row showed that those before it misled.
        carried: 1 if θ has rows from an earlier trial. Those are never dropped.
        readings: What the matrices last took for each output.
        estimates: The outputs' estimates at the row before the latest.
        seen: 1 for each input, and then each output, that has had a value.
        begun: 1 once there has been a row.
        rows: The regression at the latest row.
        peak: The largest squared norm of its ψ so far.
        share: How much of that peak the chain's rows are divided by.
        scale: The factor on the rows that the chain gets.
    """

    states: States
    gauge: Triangle | None
    sensors: tuple[Sensor, ...]
    memory: Memory
    inputs: Inputs
    screen: Screen
    drive: Drive
    sceptic: Sceptic | None
    still: Scalar
    over: Scalar
    carried: Scalar
    readings: Float[Array, " outputs"]
    estimates: Float[Array, " outputs"]
    seen: Float[Array, " inputs+outputs"]
    time: Scalar
    begun: Scalar
    rows: Rows
    peak: Scalar
    share: Scalar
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

    Unless `forgetting` is 1, a reading that jumps ten times as far as any before it is left out,
    if the inputs have not jumped too. The stage and the chain start over if the first reading turns
    out to be such an outlier, or if a given start has spoilt θ. A start that the readings
    contradict is estimated from then on.

    GPEBO is due to Ortega, Bobtsov, Nikolaev, Schiffer and Dochain, arXiv:2003.10952. This stage
    has not been compared with the equations there. The elimination and the forgetting are ours.

    Args:
        system: The plant's `System`. Another form is refused, with the term that is the cause.
        forgetting: The weight that the past keeps after one **row**, when the stage forgets
            fastest. The default remembers at least 50 rows, unless a state with the slope `?`
            jumps. 1 never forgets.
        noise: The standard deviation of each output's noise, by name. Any other is found on line.
        hold: What the inputs do between rows: hold until the `"next"`, apply since the
            `"previous"`, or follow a straight line, `"linear"`. By default an input is held where
            it steps or if it is rough, and otherwise follows a parabola. A smooth one may have
            been held too, so its lag is estimated beside the states, unless `forgetting` is 1.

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
        inputs = jnp.zeros(len(self.inputs), zero.dtype)
        rows = Rows(jnp.zeros((len(readings), q), zero.dtype), readings)
        states = self._started(zero, inputs)
        gauge = Triangle.empty(rows) if q else None
        has_starts = self.form.starts or any(start_name(x) in self.known for x in self.states)
        return GpeboState(
            states=states,
            gauge=gauge,
            sensors=(Sensor(*[zero] * len(Sensor._fields)),) * len(readings),
            memory=Memory(zero, zero),
            inputs=Inputs.at(inputs),
            screen=Screen.empty(readings),
            drive=Drive(inputs, zero),
            sceptic=Sceptic.started(states, gauge) if has_starts else None,
            still=zero,
            over=zero,
            carried=zero,
            readings=readings,
            estimates=readings,
            seen=jnp.append(inputs, readings),
            time=zero,
            begun=zero,
            rows=rows,
            peak=zero,
            share=zero + 1,
            scale=zero + 1,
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
        affine, cells, readings = Affine(self), self.input_cells(sample), self.readings(sample)
        begun, wary, before = state.begun > 0, self.forgetting < 1, state.screen
        change = jnp.where(begun & squarable(cells), cells - state.inputs.value, 0)
        drive = state.drive.after(change)
        screen, wild, misled = before.after(readings, (drive.excuses > 0) | ~wary)
        readings = jnp.where(wild, jnp.nan, readings)
        present, still = squarable(readings), screen.is_still(_noise(state)) & wary
        state = state._replace(screen=screen, drive=drive, still=state.still * still)
        starts = self._started(t, cells)
        state = _with_states(state, lambda states: select(begun, states, starts))
        h, fastest = jnp.where(begun, jnp.maximum(gap, 0), 0), -jnp.log(self.forgetting)
        rate = jnp.where(h > 0, state.memory.rate(fastest), 0)

        (guess, sure), cleaned, estimates = self._guess(state, h, readings)
        # The lag has no column until the noise shows which estimates are sure. A loop's first rows
        # move the most, and are held.
        early = (state.sensors[0].rows < 1) & present.any() & wary & (not self._is_weighted)
        state = self._predicted(state, t, h, cells, cleaned, (guess, sure), rate, early)
        inputs = state.inputs.value
        seen = jnp.maximum(state.seen, jnp.append(squarable(cells), present))
        state = state._replace(estimates=estimates, seen=seen, time=t, begun=jnp.ones_like(h))
        if chain.past_weight is not None or chain.follows_changes:  # it follows θ as the law does
            kept = jnp.exp(-rate) if chain.past_weight is None else chain.past_weight**h
            state = _with_gauges(state, lambda gauge: gauge.faded(kept))

        matrix = affine.outputs(t, inputs, affine.agreeing(t, inputs, cleaned, guess))
        matrix = self._with_lag(matrix, jnp.zeros_like(readings))
        usable = self._has_had(seen, [self.form.symbols[x] for x in self.outputs])
        usable &= present & squarable(matrix).all(axis=1)
        rows, lag, spent = [], jnp.zeros_like(h), 0.0
        if self._has_lag and chain.size in (None, "large"):  # the row would dwarf any other size
            state, spent, decided = self._decided(state, usable.any())
            usable &= ~decided
        for index, taken in enumerate(usable):
            row, reading = (jnp.where(taken, x[index], 0) for x in (matrix, readings))
            found = self._corrected(state, index, row, reading, rate)
            state, row, trend = select(taken, found, (state, *zeros_like(found[1:])))
            rows, lag = [*rows, row], lag + trend
        rows[0] += spent
        memory = state.memory.after(
            lag * reciprocal(root(usable.sum(dtype=h.dtype))), fastest, self.wanders
        )
        memory = select(usable.any(), memory, state.memory)
        state = state._replace(memory=memory, rows=Rows.split(jnp.stack(rows)))
        # If nothing has moved, the noise in the matrices has been all the excitation so far.
        settled = (before.rows.min() < SETTLED) & (screen.rows.min() == SETTLED)
        state = self._started_over(state, misled & wary, settled & still & bool(affine.read))
        return self._scaled(state, chain, dt)

    def has_started_over(self, state: GpeboState) -> Bool[Array, ""]:
        return state.over > 0

    def output(self, t: Scalar, state: GpeboState, regression: Sample) -> Rows:
        return Rows.split(state.scale * state.rows.augmented)

    def regression(self, t: Scalar, state: GpeboState, sample: Sample) -> Rows:
        return state.rows

    def restarted(self, state: GpeboState, like: Array) -> GpeboState:
        state = _with_states(state, lambda x: x.without(jnp.ones(len(x.given), bool)))
        return _with_gauges(state, zeros_like)._replace(share=jnp.ones_like(like))

    def for_new_trial(self, state: GpeboState, first: GpeboState) -> GpeboState:
        kept = "sensors", "peak", "share"
        first = _with_gauges(first, lambda _: state.gauge)
        screen = first.screen._replace(rest=state.screen.peak)
        first = first._replace(screen=screen, carried=jnp.maximum(state.begun, state.carried))
        return first._replace(**{name: getattr(state, name) for name in kept})

    def completed(self, state: GpeboState, estimate: Estimate) -> Estimate:
        # As for `with_error_bars`, a θ̂ that is not least squares adds its distance from that.
        found = self._read(state, [*self.form.symbols.values()], estimate.theta)
        shortfall = state.memory.shortfall(-jnp.log(self.forgetting))
        lags = _LAG**2 * (found.lags**2 + found.variances) if self.wanders else found.lags**2
        variances = found.variances + shortfall**2 * lags
        # Errors that keep their sign show a fault of the model, which no variance allows for.
        sensed = found.slopes[np.array([self.observed.index(name) for name in self.outputs])]
        biases = jnp.stack([sensor.bias() for sensor in state.sensors]) * shortfall
        variances += (state.states.regressed(found.slopes, sensed) ** 2 * biases).sum(axis=1)
        stderr = jnp.where(found.revealed, root(variances + found.moves**2), jnp.inf)
        converged = has_converged(abs(found.moves), root(variances), abs(found.values))
        parts = found.values, stderr, found.revealed & converged
        value, error, mark = (dict(zip(self.observed, x, strict=True)) for x in parts)
        return estimate._replace(observed=value, observed_stderr=error, observed_identified=mark)

    # Its own workings.

    @property
    def _is_weighted(self) -> bool:
        """Whether the rows are divided by their noise."""
        return len(self.outputs) != 1 or bool(self.noise)

    @property
    def _has_lag(self) -> bool:
        """Whether there is one more constant state: 0 if smooth inputs are so, and 1 if held."""
        return self.hold is None and bool(self.inputs) and bool(self.form.states)

    def _with_lag(self, matrix: Array, column: Array) -> Array:
        """Put the lag's column after those of the states, if there is a lag."""
        count = len(self.form.states)
        parts = matrix[..., :count], column[..., None], matrix[..., count:]
        return jnp.concatenate(parts, axis=-1) if self._has_lag else matrix

    def _started(self, t: Scalar, inputs: Array) -> States:
        starts, given = Affine(self).starts(t, inputs)
        lag = 0, int(self._has_lag)
        return States.started(jnp.pad(starts, (lag, (0, 0))), jnp.pad(given, lag))

    def _decided(self, state: GpeboState, free: Array) -> tuple[GpeboState, Array, Array]:
        """Settle the lag if the readings are clear, since leaving it open costs θ precision.

        Gives the chain's row that says so, and whether there is one. It displaces the readings.
        """
        count, never = len(state.states.given), jnp.zeros((), bool)
        unit = self._unit(state) + jnp.zeros_like(state.time)
        row = jnp.zeros(count + len(self.parameters) + 1, unit.dtype).at[count - 1].set(1)
        trial = state.states.corrected(row, unit / _DECIDED**2, never)
        _, error, kept = innovation(state.gauge, trial.row)
        mean, variance = (
            divide(-error, root(kept * trial.weight)),
            divide(unit, kept * trial.weight),
        )
        off = abs(mean - (whole := jnp.round(mean)))
        decided = (1 - 2 * off > 2 * _DECISIVE * variance) & (off**2 < _NEAR**2 * variance)
        decided &= free & (variance > 3 * _DECIDED**2) & (abs(whole) <= 1)
        found = state.states.corrected(row.at[-1].set(-whole), unit / _DECIDED**2, never)
        after = state._replace(states=found.states, gauge=innovation(state.gauge, found.row)[0])
        return select(decided, after, state), jnp.where(decided, found.row, 0), decided

    def _read(self, state: GpeboState, symbols: list[Symbol], theta: Any = None) -> Readout:
        """Estimate these symbols, with variances that allow for the noise's size and colour."""
        moment = state.time, state.inputs.value
        found = readout(Affine(self), symbols, *moment, state.states, state.gauge, theta)
        sensors = zip(self.outputs, state.sensors, strict=True)
        worth = [sensor.independence for name, sensor in sensors if name not in self.noise]
        noise = self._unit(state) / jnp.array([1.0, *worth], state.time.dtype).min()
        return found._replace(variances=noise * found.variances)

    def _started_over(self, state: GpeboState, misled: Array, still: Array) -> GpeboState:
        """Drop all that the rows have taught, for either cause or if a wrong start has moved θ."""
        over, zero = misled | still, jnp.zeros_like(state.time)
        if (sceptic := state.sceptic) is not None:
            wrong = sceptic.objects & (self.forgetting < 1)
            state = state._replace(states=select(wrong, sceptic.states, state.states))
            cleared = Sceptic.started(sceptic.states, sceptic.gauge)
            state = state._replace(sceptic=select(over | wrong, cleared, sceptic))
            over |= wrong & sceptic.disagrees(state.gauge)
        fresh = _with_states(state, States.unlearnt)
        fresh = fresh._replace(memory=zeros_like(state.memory), still=still + zero)
        state = select(over, fresh, state)
        over &= state.carried == 0
        sensors = select(still, state.sensors, zeros_like(state.sensors))
        fresh = _with_gauges(state, zeros_like)._replace(rows=zeros_like(state.rows), peak=zero)
        fresh = fresh._replace(sensors=sensors, share=zero + 1)
        return select(over, fresh, state)._replace(over=over + zero)

    def _is_faulty(self, state: GpeboState) -> Bool[Array, ""]:
        """Whether the errors are biased, although all that can be is being forgotten."""
        biased = jnp.stack([sensor.bias(_PLAIN) > 0 for sensor in state.sensors]).any()
        return biased & state.memory.is_spent(-jnp.log(self.forgetting))

    def _has_had(self, seen: Array, symbols: Iterable[Symbol]) -> Bool[Array, " names"]:
        """Whether every input and reading that each of these needs has had a value."""
        read = [self.outputs[index] for index in Affine(self).read]
        needs = [{*map(str, self.form.needs([symbol]))} for symbol in symbols]
        unneeded = [
            [*(x not in own for x in self.inputs), *(x not in read for x in self.outputs)]
            for own in needs
        ]
        return ((seen > 0) | np.array(unneeded, bool)).all(axis=1)

    def _guess(self, state: GpeboState, h: Scalar, readings: Array) -> tuple[Points, Array, Array]:
        """Give the points about which to take the matrices, and the readings to put in them.

        Noise in the matrices would pass for excitation. So each reading is moved towards its
        prediction, though never by more than noise could explain. Last come the outputs' estimates.
        """
        affine, present = Affine(self), squarable(readings)
        if not (affine.read or self._has_lag):
            origin = jnp.zeros(len(affine.unknowns), h.dtype)
            return (origin, origin), state.readings, state.estimates
        count, sensed = len(affine.unknowns), [self.form.symbols[x] for x in self.outputs]
        found = self._read(state, [*affine.unknowns, *sensed])
        values, variances, revealed, *_ = indexed(found, slice(count))
        outputs = indexed(found, slice(count, None))

        # An early estimate can be wild, and would then magnify the noise that it is to cancel.
        def shrunk(variances: Array) -> Point:
            share = jnp.maximum(1 - _SIGNIFICANT**2 * variances * reciprocal(values**2), 0)
            return jnp.where(revealed, share * values, 0)

        guess = shrunk(variances), shrunk(variances)
        if not self._is_weighted:  # early rows count in full, so the lag cannot wait for the noise
            doubt = 1 + _FEW / jnp.maximum(state.sensors[0].rows, 1) ** 4
            guess = guess[0], shrunk(variances * doubt * _noise(state)[0] / self._unit(state))
        if not affine.read:
            return guess, state.readings, state.estimates

        latest = jnp.where(outputs.revealed, outputs.values, state.readings)
        ahead = jnp.minimum(divide(h, state.inputs.step), 2)
        predicted = latest + jnp.where(outputs.revealed, ahead * (latest - state.estimates), 0)
        noise = _noise(state)
        trust = jnp.maximum(1 - divide(_SIGNIFICANT**2 * outputs.variances, noise), 0)
        readings = jnp.where(present, readings, predicted)
        limit = OUTLIER * root(noise)
        shift = jnp.where(
            outputs.revealed, trust * jnp.clip(predicted - readings, -limit, limit), 0
        )
        cleaned = jnp.where(state.still > 0, state.readings, readings + shift)
        return guess, cleaned, jnp.where(h > 0, latest, state.estimates)

    def _predicted(
        self,
        state: GpeboState,
        t: Scalar,
        h: Scalar,
        cells: Array,
        readings: Array,
        points: Points,
        rate: Scalar,
        early: Bool[Array, ""],
    ) -> GpeboState:
        """Move the states on by h seconds, to the row at t. While it is `early`, inputs hold."""
        affine, (guess, sure) = Affine(self), points
        after, path, unseen = state.inputs.after(cells, h, self.hold)
        path = jnp.where(early & self._has_lag, path[0], path)
        leads = jnp.where((self.forgetting < 1) & ~early, state.inputs.leads(after), 0)

        def slopes(left: Scalar, inputs: Array, lead: Array) -> Array:
            now, read = t - left * h, readings - left * (readings - state.readings)
            point = affine.agreeing(now, inputs, read, guess)
            matrix = affine.slopes(now, inputs, point if affine.read else jnp.zeros_like(point))
            if self._has_lag:
                point = affine.agreeing(now, inputs, read, sure)
                held = affine.rates(now, inputs - lead, point)
                column = held - affine.rates(now, inputs, point)
                column = jnp.where((lead != 0).any() & squarable(column), column, 0)
                matrix = jnp.pad(self._with_lag(matrix, column), ((0, 1), (0, 0)))
            return h * matrix

        if count := len(affine.states):
            moving = count - len(affine.constants)
            matrices = jax.vmap(slopes)(jnp.array([1.0, 0.5, 0.0], h.dtype), path, leads)
            step = increment(matrices)
            unseen |= bool(affine.read) & state.inputs.is_gap(h) & is_long(matrices)
            unseen |= ~self._has_had(state.seen, self.form.highest).all() | ~squarable(step).all()
            fastest = -jnp.log(self.forgetting)
            longest = jnp.where(self._is_faulty(state), reciprocal(fastest), LONGEST)
            longest = jnp.where(fastest > 0, longest, 0).astype(h.dtype)
            if self.wanders:  # θ would otherwise take the blame for a state that has stepped
                jumped = jnp.stack([sensor.jumped for sensor in state.sensors]).any()
                rate = jnp.where(jumped & (h > 0) & (fastest > 0), _AFTER_A_JUMP, rate)

            # The lag's prior has a variance of 1. The first guess at the noise would pin it.
            prior = 1.0 if self._is_weighted else _noise(state)[0]

            def moved(states: States) -> States:
                states = states.faded(rate, longest)
                if self._has_lag:
                    states = states.anchored(prior)
                states = states.moved(jnp.where(unseen | (h == 0), 0, step), moving)
                lost = unseen & (h > 0) & (np.arange(len(step)) < moving)
                lost |= ~squarable(states.columns).all()
                return select(lost.any(), states.without(lost), states)

            state = _with_states(state, moved)
        return state._replace(inputs=after, readings=readings)

    def _corrected(
        self, state: GpeboState, index: int, row: Array, reading: Scalar, rate: Scalar
    ) -> tuple[GpeboState, Array, Scalar]:
        """Take in one output. Gives its row for the chain too, and the evidence that x̂ lags."""
        sensor = state.sensors[index]
        sensor = sensor._replace(peak=jnp.maximum(sensor.peak, abs(reading)))
        if (name := self.outputs[index]) in self.noise:
            variance = self.noise[name] ** 2
        else:  # a lone output needs no weight, and its rows are then alike
            variance = sensor.variance if len(self.outputs) > 1 else jnp.ones_like(rate)
        row = jnp.append(row[:-1], row[-1] - reading)
        found = state.states.corrected(row, 1 / variance, self._is_faulty(state))
        gauge, error, kept = innovation(state.gauge, found.row)
        sceptic = state.sceptic and state.sceptic.corrected(row, 1 / variance, sensor.peak, error)
        error, share = error * root(variance), kept * found.weight * variance
        sensor, lag = sensor.after(error, share, found.trend, rate)
        sensors = (*state.sensors[:index], sensor, *state.sensors[index + 1 :])
        states = found.states.pushed(found.gain * error)
        after = state._replace(states=states, gauge=gauge, sensors=sensors, sceptic=sceptic)
        return after, found.row, lag

    def _unit(self, state: GpeboState) -> Scalar | float:
        """The variance of the noise in the rows."""
        return 1.0 if self._is_weighted else state.sensors[0].variance

    def _scaled(self, state: GpeboState, chain: Downstream, dt: Scalar) -> GpeboState:
        """Choose the size of the rows, for a chain whose gains assume one.

        Large rows are over the noise's density, so that ∫ψψᵀ is the information on θ. Unit rows are
        over ψ's peak as well. Growing ones go from unit to large, until their determinant is ample.
        """
        if chain.size is None or state.gauge is None:
            return state
        peak, share = jnp.maximum(state.peak, (state.rows.regressor**2).sum()), state.share
        scale = reciprocal(root(self._unit(state) * dt + (chain.size != "large") * share * peak))
        if chain.size == "growing":
            pivots = jax.lax.stop_gradient(state.gauge.diagonal() * scale**2 * dt)
            grows = ~state.gauge.dependent().any() & (jnp.log(pivots).sum() < math.log(_AMPLE))
            share *= jnp.exp(-jnp.where(grows, jnp.maximum(_GROWTH * dt, _LEAST_GROWTH), 0))
        return state._replace(peak=peak, share=share, scale=scale)


def _noise(state: GpeboState) -> Float[Array, " outputs"]:
    """The mean square of each output's prediction errors."""
    return jnp.stack([divide(sensor.squares, sensor.freedom) for sensor in state.sensors])


def _with_states(state: GpeboState, change: Callable[[States], States]) -> GpeboState:
    """Change the stage's own states, and the sceptic's."""
    sceptic = state.sceptic and state.sceptic._replace(states=change(state.sceptic.states))
    return state._replace(states=change(state.states), sceptic=sceptic)


def _with_gauges(state: GpeboState, change: Callable[[Triangle], Any]) -> GpeboState:
    """Likewise for the gauges, if θ is not empty."""
    if state.gauge is None:
        return state
    sceptic = state.sceptic and state.sceptic._replace(gauge=change(state.sceptic.gauge))  # pyright: ignore[reportArgumentType]
    return state._replace(gauge=change(state.gauge), sceptic=sceptic)
