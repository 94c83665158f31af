"""The compensated least squares that runs beside an estimator whose model has derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, Tree, divide, root, select, updated_if, zeros_like
from ..core.regression import Estimate, Rows
from ..equations import Equation, filters, lags, samples
from ..equations.filters import Sample
from ..information import Bounds, Centred
from . import changes
from .changes import Alarm
from .errors import Reading, reading
from .noise import Colour, Noise
from .paths import Paths, paths_of
from .solution import Compensated, compensated
from .sums import Columns, Sums

# The logarithm of the odds against an input that looks smooth being held between rows.
_RATHER_SMOOTH = 1.0
# A difference in misfit below this share of the one that the holds make in θ̂ decides nothing.
_INDISTINCT = 1e-6


class State(NamedTuple):
    """`noise` has an axis for the holds, and `sums` one for the holds and one for the memories.

    Attributes:
        held: the model's filters if all its inputs are held, where that is in question.
        start: the modes that a start away from rest would add, if the model is `from_rest`.
        alarm: for an estimator that follows changes.
    """

    noise: Noise
    sums: Sums
    held: filters.State | None
    start: lags.Lags | None
    alarm: Alarm | None


class Compensator(NamedTuple):
    """Compensated least squares on a model's regression.

    On samples it also runs with every input held between rows, unless the model says what they do,
    and reports the better fit.

    Attributes:
        forgetting: the rate in 1/s at which the past fades.
        follows: whether it looks out for changes of θ.
    """

    model: Equation
    forgetting: Scalar | float
    follows: bool

    def init(self, own: Any, sample: Sample) -> State:
        """From the model's first state."""
        sampled, model, n = isinstance(own, samples.State), self.model, self.model.form.order
        zero, bare = jnp.zeros((), sample.dtype), own.filters if sampled else own
        rows = model.output(zero, own, sample)
        start = jnp.eye(n, 1, dtype=sample.dtype) if model.from_rest else None
        sums = Sums.empty(
            rows,
            self._columns(zero, sample, bare, start),
            n,
            n * (bare.transients is not None),
            sampled,
        )
        noise = Noise.empty(model.filters(sample), self._paths(sample), sample, sampled)
        in_question = sampled and model.hold is None and any(model.sampler(sample).inputs)
        sums = _stacked([sums] * (len(changes.MEMORIES) if self.follows else 1))
        noise, sums = _stacked([(noise, sums)] * (1 + in_question))
        alarm = Alarm(*zeros_like((rows.output, rows.output, zero, zero))) if self.follows else None
        return State(noise, sums, bare if in_question else None, start, alarm)

    def step(self, t: Scalar, dt: Scalar, state: State, before: Any, sample: Sample) -> State:
        """Take in a sample. `before` is the model's state before that."""
        sampler, move = self.model.sampler(sample), self.model.move(t, dt, before, sample)
        holds = [(move.held, before.filters)]
        if state.held is not None:
            holds.append((np.array(sampler.inputs), state.held))
        rate, start = sampler.filters.rate, state.start
        if start is not None:
            later = lags.stepped(start, rate * move.h, jnp.zeros((3, 1), t.dtype))
            start = jnp.where(move.first, start, jnp.where(move.afresh, 0, later))

        def take(held: Array, own: filters.State, noise: Noise, sums: Sums) -> Any:
            own, rows, afresh, rough = sampler.filtered(way := move._replace(held=held), own)
            noise = select(afresh, noise, noise.after_move(sampler, self._paths(sample), way, own))
            sums = updated_if(afresh, jax.vmap(Sums.after_gap), sums)
            rows = Rows(rows.regressor, rows.output)
            columns, weight = self._columns(move.t, sample, own, start), sampler.filters.weight(own)
            weight = jnp.where(rough, jnp.zeros_like(t), weight)
            kept = jnp.exp(-self._fading(rate) * move.h)
            return (
                own,
                noise,
                jax.vmap(lambda one, x: one.added(rows, columns, weight, rate * move.usual, x))(
                    sums, kept
                ),
            )

        own, noise, sums = jax.vmap(take)(*_stacked(holds), state.noise, state.sums)
        return State(noise, sums, None if state.held is None else _at(own, 1), start, state.alarm)

    def vector_field(self, t: Scalar, state: State, own: filters.State, sample: Sample) -> State:
        rows, rate = self.model.output(t, own, sample), self.model.filters(sample).rate
        columns, fading = self._columns(t, sample, own, state.start), self._fading(rate)
        weight = jnp.asarray(self.model.filters(sample).weight(own), t.dtype)
        sums = _mapped(
            lambda one, x: one.slopes(rows, columns, weight, rate, x), _at(state.sums, 0), fading
        )
        start = (
            None if state.start is None else lags.slopes(state.start, jnp.zeros(1, t.dtype), rate)
        )
        still = zeros_like(state)
        noise = still.noise._replace(time=jnp.ones(1, t.dtype))
        return still._replace(noise=noise, sums=_stacked([sums]), start=start)

    def between_steps(
        self, t: Scalar, state: State, own: filters.State, sample: Sample, fresh: Any
    ) -> State:
        """In continuous time. `fresh` says that the sample has a new value of the noise."""
        noise, sums = _at((state.noise, state.sums), 0)
        later = noise.after_value(self.model.filters(sample), self._paths(sample), t, sample, own)
        sums = sums._replace(rows=_mapped(Centred.recentred, sums.rows))
        noise, sums = _stacked([(select(fresh, later, noise), sums)])
        return state._replace(noise=noise, sums=sums)

    def watched(
        self, t: Scalar, state: State, own: Any, sample: Sample, fresh: Any, threshold: Any
    ) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
        """Look for a change of θ. Says whether it has jumped, and whether it has crept away."""
        assert state.alarm is not None
        each, sums, colour = jax.lax.stop_gradient(self._readings(state, sample, None))
        estimates, width = each.estimate, each.estimate.theta.shape[1] + 1
        longest, bare = _at(sums, 0), own.filters if isinstance(own, samples.State) else own
        mixes = longest.without_modes()[:, -width:]
        now = jax.lax.stop_gradient(self._columns(t, sample, bare, state.start))
        smooth, now = ((mixes * x[:, None]).sum(axis=2) for x in (longest.columns.states[-1], now))
        order = self.model.form.order
        alarm, jumped = state.alarm.after(
            smooth, now, _at(estimates, 0), colour.step, order, threshold
        )
        moving = changes.disagree(estimates._replace(stderr=each.calm), changes.UNLIKELY)[0]
        alarm = alarm._replace(unrest=jnp.where(moving, changes.UNREST, alarm.unrest))

        # The memories that a shorter one contradicts go on from the longest that none does.
        stale = changes.disagree(estimates, threshold)
        source = jnp.argmin(stale)
        replaced = np.arange(stale.size) < source

        def renewed(x: Array) -> Array:
            return jnp.where(replaced.reshape(-1, *[1] * (x.ndim - 2)), x[:, source, None], x)

        sums = updated_if(stale[0], lambda old: jax.tree.map(renewed, old), state.sums)
        return (
            state._replace(sums=sums, alarm=select(fresh, alarm, state.alarm)),
            jumped & fresh,
            stale[0],
        )

    def restarted(self, state: State, emptied: Bool[Array, ""]) -> State:
        """When the model's filters start afresh. If `emptied`, the rows so far are dropped too."""
        sums = state.sums
        if state.noise.time is not None:  # on samples, the next step is a gap
            sums = jax.vmap(jax.vmap(Sums.after_gap))(sums)
        sums, alarm = select(emptied, zeros_like((sums, state.alarm)), (sums, state.alarm))
        alarm = alarm and alarm._replace(unrest=jnp.full_like(alarm.unrest, changes.UNREST))
        return state._replace(sums=sums, start=zeros_like(state.start), alarm=alarm)

    def read(self, state: State, sample: Sample, bounds: Bounds | None) -> Reading:
        each, _, colour = self._readings(state, sample, bounds)
        found = _at(each, 0)
        if state.alarm is not None:
            # A drift passes for a disturbance, and would hide behind the errors that this widens.
            calm, moving = each.estimate._replace(stderr=each.calm), state.alarm.unrest > 0
            index, lag = changes.chosen(jax.lax.stop_gradient(calm), moving)
            found = _widened(_at(each, index), lag)._replace(moving=moving)
        # Continuous time reports the errors for noise that holds for one second.
        hold = jax.lax.stop_gradient(colour.hold)
        estimate = found.estimate._replace(stderr=jnp.asarray(found.estimate.stderr) / root(hold))
        return found._replace(estimate=estimate, shared=found.shared / hold)

    def _readings(
        self, state: State, sample: Sample, bounds: Bounds | None
    ) -> tuple[Reading, Sums, Colour]:
        """One for each memory, under the hold that fits better; with that hold's sums and noise."""
        own, paths = self.model.filters(sample), self._paths(sample)

        def solved(noise: Noise, sums: Sums) -> tuple[Colour, Compensated]:
            whole = noise.colour(own, paths)

            def solve(one: Sums) -> tuple[Colour, Compensated]:
                colour = whole.less(one.absorbed(), one.length)
                return colour, compensated(one.factor, colour.gram())

            return _mapped(solve, sums)

        found, doubt = (state.sums, *_mapped(solved, state.noise, state.sums)), 0.0
        other = doubt
        sums, colour, solutions = _at(found, 0)
        if state.held is not None:
            odds, apart = _odds_of_holding(*jax.tree.map(lambda x: x[:, 0], found[1:]))
            sums, colour, solutions = select(odds > 0, _at(found, 1), _at(found, 0))
            doubt = jax.nn.sigmoid(-jnp.abs(odds) / 2) * apart**2
            other = jnp.where(odds > 0, apart**2, doubt)

        def read(one: Sums, colour: Colour, solution: Compensated) -> Reading:
            found = reading(one, colour, solution, paths, bounds)
            return _widened(found, doubt)._replace(shared=found.shared + other)

        return _mapped(read, sums, colour, solutions), sums, _at(colour, 0)

    def _paths(self, like: Sample) -> Paths:
        return paths_of(self.model.form, self.model.sampler(like).inputs)

    def _fading(self, rate: Scalar) -> Float[Array, " memories"]:
        memories = changes.MEMORIES if self.follows else changes.MEMORIES[:1]
        return (self.forgetting + rate * (1 / memories)).astype(rate.dtype)

    def _columns(self, t: Scalar, sample: Sample, own: filters.State, start: Any) -> Columns:
        model = self.model.filters(sample)
        m = len(model.form.columns)
        modes = [x for x in (own.transients and own.transients.modes, start) if x is not None]
        columns = model.columns_at(own, model.entering(t, sample)).reshape(m, -1)
        return jnp.hstack([*(jnp.tile(x.T, (m, 1)) for x in modes), columns])


def _odds_of_holding(colours: Colour, solutions: Compensated) -> tuple[Scalar, Float[Array, " q"]]:
    """The logarithm of the odds that all inputs are held, and the difference that it makes to θ̂."""
    colour, factor = jax.lax.stop_gradient((_at(colours, 0), _at(solutions.factor, 0)))
    noise = jax.lax.stop_gradient(solutions.noise)
    theta = jax.lax.stop_gradient(jax.vmap(lambda one: one.solution().theta)(solutions.factor))
    weights, apart = jnp.append(theta[0], -1), theta[1] - theta[0]
    power = (colour.gram() * weights * weights[:, None]).sum()
    spectrum = colour.spectrum(weights, weights)
    # The residuals are not white, so each counts as if all were as loud as at the worst frequency.
    loudest = jnp.maximum(jnp.maximum(spectrum[:, 0, 0], spectrum[:, -1, -1]).sum(), power)
    variance = divide(noise.min() * loudest, factor.count)
    moved = ((factor.as_rows().regressor * apart).sum(axis=1) ** 2).sum()
    odds = divide(power * (noise[0] - noise[1]), 2 * (variance + _INDISTINCT * moved))
    return odds - _RATHER_SMOOTH, apart


def _widened(found: Reading, variance: Any) -> Reading:
    theta, stderr, identified = found.estimate
    stderr = jnp.asarray(stderr)
    wider = jnp.where(stderr > 0, jnp.sqrt(stderr**2 + variance), stderr)  # 0 is that of a pin
    calm = jnp.sqrt(found.calm**2 + variance)
    return found._replace(estimate=Estimate(theta, wider, identified), calm=calm)


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def _at(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda x: x[index], tree)


def _mapped(function: Any, *trees: Any) -> Any:
    """As `vmap`, which for a batch of one would only cost time."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    return _stacked([function(*_at(trees, 0))])
