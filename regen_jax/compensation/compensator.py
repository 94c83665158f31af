"""The compensated least squares that runs beside an estimator whose model has derivatives.

Its sums are kept for each of two *holds*, the guesses at what the inputs do between samples: what
the model takes them to do, and that all are held constant. If it follows changes of θ, they are
also kept for each of several *memories*. A reading solves each, and picks a hold and a memory.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import numerics
from ..core.numerics import Scalar, divide, indexed, map_stacked, select, stacked, zeros_like
from ..core.regression import Estimate
from ..information import Bounds, Centred, Triangle
from ..models import Equation, lags
from ..models.filters import FilterState, Sample
from ..models.samples import Filtered, SampledState
from . import changes
from .changes import JumpDetector, MemoryChoice
from .errors import Reading, reading
from .noise import NoiseModel, NoiseStatistics
from .solution import Compensated, compensated
from .sums import Columns, Sums
from .transfer import transfer_of

# The logarithm of the odds against an input that looks smooth being held between rows.
_RATHER_SMOOTH = 1.0
# Misfits cannot tell the holds apart if they differ by under this share of Σ(ψᵀΔθ̂)² between them.
_INDISTINCT = 1e-6


class CompensatorState(NamedTuple):
    """The state of a `Compensator`.

    Attributes:
        noise: has a first axis for the holds. `sums` has that, and a second for the memories.
        held: the model's filters with all inputs held, or None if there is only one hold.
        start: the modes that a start away from rest would add, if the model is `from_rest`.
        review: the latest comparison of the memories, if it follows changes. `alarm` sees jumps.
    """

    noise: NoiseStatistics
    sums: Sums
    held: FilterState | None
    start: lags.Lags | None
    review: MemoryChoice | None = None
    alarm: JumpDetector | None = None


class Compensator(eqx.Module):
    """Compensated least squares on a model's regression. `own` is always the model's state.

    Attributes:
        forgetting: the rate in 1/s at which the past fades, if it does.
        follows: whether it looks out for changes of θ.
    """

    model: Equation
    forgetting: Scalar | None
    follows: bool = eqx.field(static=True)

    def init(self, own: Any, sample: Sample) -> CompensatorState:
        """The first state, from that of the model."""
        sampled, model, n = isinstance(own, SampledState), self.model, self.model.form.order
        zero, bare = jnp.zeros((), sample.dtype), own.filters if sampled else own
        rows = model.output(zero, own, sample)
        start = jnp.eye(n, 1, dtype=sample.dtype) if model.from_rest else None
        columns, modes = self._columns(zero, sample, bare, start), n * (bare.transients is not None)
        sums = Sums.empty(rows, columns, n, modes, sampled)
        noise = NoiseStatistics.empty(model.sampler(sample), sample, sampled)
        in_question = sampled and model.hold is None and any(model.sampler(sample).inputs)
        sums = stacked([sums] * (len(changes.MEMORIES) if self.follows else 1))
        noise, sums = stacked([(noise, sums)] * (1 + in_question))
        state = CompensatorState(noise, sums, bare if in_question else None, start)
        if not self.follows:
            return state
        return state._replace(review=MemoryChoice.empty(rows), alarm=JumpDetector.empty(rows))

    def resumed(
        self, blank: CompensatorState, own: SampledState, sample: Sample, known: Triangle
    ) -> CompensatorState:
        """A state that goes on from rows of which only least squares was kept.

        Their noise counts as white, and as strong as it is at its lowest or highest frequencies.
        """
        sums, rows = indexed(indexed(blank.sums, 0), 0), known.as_rows().augmented
        colour = indexed(blank.noise, 0).model(self.model.sampler(sample))
        colour = colour._replace(sources=jnp.eye(len(colour.sources), dtype=rows.dtype))
        weights = jnp.append(known.solution().theta, -1)
        spectrum = colour.spectrum(weights, weights).sum(axis=0)
        gram = rows.T @ rows * jnp.maximum(divide(spectrum[0, 0], spectrum[-1, -1]), 1)
        m, width = sums.columns.states.shape[1], len(gram)
        products = sums.columns.products.at[0, :, -width:, -width:].set(gram / m)
        columns = sums.columns._replace(products=products)
        sums = sums._replace(rows=known, columns=columns, length=known.count / m)
        sums = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), sums, blank.sums)
        return blank._replace(sums=sums, held=None if blank.held is None else own.filters)

    def step_with_model(
        self, t: Scalar, dt: Scalar, state: CompensatorState, own: SampledState, sample: Sample
    ) -> tuple[CompensatorState, SampledState]:
        """Take in a sample. Gives the next state of the model too, so its filter steps once."""
        sampler, move = self.model.sampler(sample), self.model.move(t, dt, own, sample)
        holds = [(move.held, sampler.filtered(move, own.filters))]
        if state.held is not None:
            inputs = jnp.array(sampler.inputs)
            holds.append((inputs, sampler.filtered(move._replace(held=inputs), state.held)))
        rate, start = sampler.filters.rate, state.start
        if start is not None:
            later = lags.stepped(start, rate * move.h, jnp.zeros((3, 1), t.dtype))
            later = jnp.where(move.afresh, 0, later)
            start = jnp.where(move.first, np.eye(len(start), 1, dtype=t.dtype), later)
        kept = jnp.exp(-self._fading(rate) * move.h)

        def take(held: Array, filtered: Filtered, noise: NoiseStatistics, sums: Sums) -> Any:
            (own, rows, afresh, rough), way = filtered, move._replace(held=held)
            noise = select(afresh, noise, noise.after_move(sampler, way, own))
            sums = numerics.updated_if(afresh, lambda x: map_stacked(Sums.after_gap, x), sums)
            weight = jnp.where(rough, jnp.zeros_like(t), sampler.filters.weight(own))
            new = rows, self._columns(move.t, sample, own, start), weight, rate * move.usual
            sums = map_stacked(lambda one, share: one.added(*new, share), sums, kept)
            # New modes begin with this row, so the gap before it does not fade them.
            return noise, sums._replace(faded=jnp.where(afresh, 0, sums.faded))

        noise, sums = map_stacked(take, *stacked(holds), state.noise, state.sums)
        held = None if state.held is None else holds[1][1].filters
        state = state._replace(noise=noise, sums=sums, held=held, start=start)
        return state, sampler.state_after(move, holds[0][1])

    def vector_field(
        self, t: Scalar, state: CompensatorState, own: FilterState, sample: Sample
    ) -> CompensatorState:
        model, past, start = self.model.filters(sample), indexed(state.sums, 0), state.start
        rows, columns = self.model.output(t, own, sample), self._columns(t, sample, own, start)
        fading = self._fading(model.rate) if self.follows or self.forgetting is not None else None
        new = rows, columns, model.weight(own), model.rate
        sums = map_stacked(lambda one, rate: one.slopes(*new, rate), past, fading)
        if start is not None:
            start = lags.slopes(start, jnp.zeros(1, t.dtype), model.rate)
        noise, sums = stacked([(indexed(state.noise, 0).slopes(model.rate), sums)])
        return zeros_like(state)._replace(noise=noise, sums=sums, start=start)

    def between_steps(
        self, t: Scalar, state: CompensatorState, own: FilterState, sample: Sample, fresh: Any
    ) -> CompensatorState:
        """Recentre the sums after a solver's step, and take in the noise's value if `fresh`."""
        noise, sums = indexed((state.noise, state.sums), 0)
        later = noise.after_value(self.model.sampler(sample), t, sample, own)
        sums = sums._replace(rows=map_stacked(Centred.recentred, sums.rows))
        noise, sums = stacked([(select(fresh, later, noise), sums)])
        return state._replace(noise=noise, sums=sums)

    def watched(
        self, t: Scalar, state: CompensatorState, own: Any, sample: Sample, fresh: Any, sigmas: Any
    ) -> tuple[CompensatorState, Bool[Array, ""], Bool[Array, ""]]:
        """The next state, and whether θ has jumped, or drifted, by `sigmas` standard errors."""
        assert state.review is not None and state.alarm is not None
        still, sample = jax.lax.stop_gradient((state, sample))
        step = indexed(still.noise, 0).model(self.model.sampler(sample)).step
        step = jax.lax.stop_gradient(jnp.where(fresh, step, 0))

        def reviewed(old: tuple[MemoryChoice, Array]) -> tuple[MemoryChoice, Array]:
            each = jax.lax.stop_gradient(self._readings(still, still.sums, sample, None))
            certain = changes.disagree(changes.as_evidence(each, each.estimate.stderr), sigmas)
            return old[0].of(each), certain

        review, stale = state.review.later(step), jnp.zeros(len(changes.MEMORIES), bool)
        review, stale = numerics.updated_if(review.wait <= 0, reviewed, (review, stale))
        # The memories that a shorter one contradicts go on from the longest that none does.
        source = jnp.argmin(stale)

        def renewed(x: Array) -> Array:
            replaced = (np.arange(stale.size) < source).reshape(-1, *[1] * (x.ndim - 2))
            return jnp.where(replaced, x[:, source, None], x)

        sums = numerics.updated_if(stale[0], lambda old: jax.tree.map(renewed, old), state.sums)

        # The jump detector takes all inputs as held, as a digital loop's are. It matters little.
        longest, bare = indexed(indexed(still.sums, -1), 0), own
        if isinstance(own, SampledState):
            bare = own.filters if still.held is None else still.held
        # [ψᵀ | w] without the initial conditions: after n more lags, and as it is now.
        mixes = longest.without_modes()[:, -review.theta.size - 1 :]
        columns = longest.columns.states[-1], self._columns(t, sample, bare, still.start)
        smooth, now = ((mixes * jax.lax.stop_gradient(x)[:, None]).sum(axis=2) for x in columns)
        order = self.model.form.order
        alarm, jumped = state.alarm.after(smooth, now, review, step, order, sigmas)
        state = state._replace(sums=sums, review=review, alarm=alarm)
        return state, jumped & fresh, stale[0]

    def restarted(self, state: CompensatorState, emptied: Bool[Array, ""]) -> CompensatorState:
        """The state after the model's filters restart. If `emptied`, the sums are dropped too."""
        sums, review = state.sums, state.review
        if state.noise.time is not None:  # on samples, the next step is a gap
            sums = jax.vmap(jax.vmap(Sums.after_gap))(sums)
        kept = sums, review, state.alarm
        sums, review, alarm = select(emptied, zeros_like(kept), kept)
        if review is not None:  # θ counts as moving, and as not identified until the next review
            unrest = jnp.full_like(review.unrest, changes.MOVING_FOR)
            review = review._replace(stderr=jnp.full_like(review.stderr, -1), unrest=unrest)
        return state._replace(sums=sums, start=zeros_like(state.start), review=review, alarm=alarm)

    @eqx.filter_jit  # a run asks for it many times over, and it is slow to trace
    def read(self, state: CompensatorState, sample: Sample, bounds: Bounds | None) -> Reading:
        """The estimate and its errors, from the memory that was last chosen."""
        review = state.review
        chosen = 0 if review is None else review.chosen.astype(jnp.int32)
        sums = indexed(state.sums, np.s_[:, chosen, None])
        found = indexed(self._readings(state, sums, sample, bounds), 0)
        if review is None:
            return found
        return _widened(found, review.lag)._replace(moving=review.unrest > 0)

    def _readings(
        self, state: CompensatorState, sums: Sums, sample: Sample, bounds: Bounds | None
    ) -> Reading:
        """A reading for each memory in `sums`, under the hold that fits better."""
        sampler = self.model.sampler(sample)

        def solved(noise: NoiseStatistics, sums: Sums) -> tuple[Sums, NoiseModel, Compensated]:
            colour = noise.model(sampler).less(sums.absorbed(), sums.length)
            return sums, colour, compensated(sums.factor, colour.gram())

        def read(sums: Sums) -> Reading:
            each = map_stacked(solved, state.noise, sums)
            better: tuple[Sums, NoiseModel, Compensated] = indexed(each, 0)
            doubt = of_first_hold = 0.0
            if state.held is not None:
                odds, apart = _odds_of_holding(*each[1:])
                better = select(odds > 0, indexed(each, 1), better)
                # The squared error if the other hold is right, times a chance that it is.
                doubt = jax.nn.sigmoid(-jnp.abs(odds) / 2) * apart**2
                # The other stages always have the rows of the first hold, even if it is the worse.
                of_first_hold = jnp.where(odds > 0, apart**2, doubt)
            found = _widened(reading(*better, transfer_of(sampler), bounds), doubt)
            return found._replace(shared=found.shared + of_first_hold)

        sums = jax.tree.map(lambda x: x.swapaxes(0, 1), sums)
        # For the many memories, a loop compiles much sooner than `vmap`.
        return jax.lax.map(read, sums) if len(sums.length) > 1 else map_stacked(read, sums)

    def _fading(self, rate: Scalar) -> Float[Array, " memories"]:
        """The rate in 1/s at which each memory forgets."""
        memories = changes.MEMORIES if self.follows else changes.MEMORIES[:1]
        forgetting = 0.0 if self.forgetting is None else self.forgetting
        return (forgetting + rate * (1 / memories)).astype(rate.dtype)

    def _columns(self, t: Scalar, sample: Sample, own: FilterState, start: Any) -> Columns:
        model = self.model.filters(sample)
        m = len(model.form.columns)
        modes = [x for x in (own.transients and own.transients.modes, start) if x is not None]
        columns = model.columns_at(own, model.entering(t, sample)).reshape(m, -1)
        return jnp.hstack([*(jnp.tile(x.T, (m, 1)) for x in modes), columns])


def _odds_of_holding(
    colours: NoiseModel, solutions: Compensated
) -> tuple[Scalar, Float[Array, " q"]]:
    """The logarithm of the odds that all inputs are held, and the difference that it makes to θ̂."""
    colour, factor = jax.lax.stop_gradient((indexed(colours, 0), indexed(solutions.factor, 0)))
    noise = jax.lax.stop_gradient(solutions.noise)
    theta = jax.lax.stop_gradient(jax.vmap(lambda one: one.solution().theta)(solutions.factor))
    weights, apart = jnp.append(theta[0], -1), theta[1] - theta[0]
    power = (colour.gram() * weights * weights[:, None]).sum()
    spectrum = colour.spectrum(weights, weights)
    # The residuals are not white, so they count as if their spectrum were flat at its highest.
    loudest = jnp.maximum(jnp.maximum(spectrum[:, 0, 0], spectrum[:, -1, -1]).sum(), power)
    variance = divide(noise.min() * loudest, factor.count)
    moved = ((factor.as_rows().regressor * apart).sum(axis=1) ** 2).sum()
    odds = divide(power * (noise[0] - noise[1]), 2 * (variance + _INDISTINCT * moved))
    return odds - _RATHER_SMOOTH, apart


def _widened(found: Reading, variance: Any) -> Reading:
    """The reading with this variance added to its errors, with and without a disturbance."""
    theta, stderr, identified = found.estimate
    stderr = jnp.asarray(stderr)
    wider = jnp.where(stderr > 0, jnp.sqrt(stderr**2 + variance), stderr)  # a pinned θ has 0
    undisturbed = jnp.sqrt(found.undisturbed**2 + variance)
    return found._replace(estimate=Estimate(theta, wider, identified), undisturbed=undisturbed)
