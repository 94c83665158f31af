"""What the noise in the filter's columns is like, up to its overall size."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import (
    Scalar,
    all_finite,
    divide,
    matrix_product,
    root,
    select,
    zeros_like,
)
from ..equations.algebra import TIME, Symbol, evaluator
from ..models import lags
from ..models.filters import Filters, Sample
from ..models.filters import State as FilterState
from ..models.lags import Lags
from ..models.samples import Move, Sampler
from .paths import FREQUENCIES, Paths, partial_fractions, spectra

Covariance = Float[Array, "n+1 n+1"]
"""Of the filters Dⱼ, for noise whose samples have a variance of 1."""
Spectrum = Float[Array, "m n+1 n+1"]
"""For each equation, the share of each DⱼDₖ* in a spectrum."""
Weights = Float[Array, "*#m q+1"]

# The step in units of 1/λ, until a sample has shown it.
_SHORT_STEP = 1e-3
# The share of its size below which a response has ended, and two times are the same.
_DIED_AWAY = 1e-3
# A mean is over at most this many samples, which float32 can still count.
_MOST_SAMPLES = 1e6


class Colour(NamedTuple):
    """The noise in the columns.

    Attributes:
        shares: those of `Paths`, as multiples of the filters Dⱼ; `signals` likewise.
        sources: the covariance of the sources, in units of the noise's variance.
        inputs: the most variance that each input's own noise can have.
        feedback: each input's covariance with each output's noise, over the noise's variance.
        curvature: for each source, its variance times the size of f''/f, where f is its term.
        roughness: the noise's variance, as the third differences of the samples suggest it.
        step: the time for which a value of the noise lasts, times λ.
        hold: what such a value counts for in the sums: 1 on samples, or else that time.
        jitter: the steps' variance, over the square of the usual one.
        corners: the share of steps at whose start a held input jumps.
    """

    shares: Float[Array, "sources m q+1 n+1"]
    signals: Float[Array, "signals m q+1 n+1"]
    sources: Float[Array, "sources sources"]
    inputs: Float[Array, " signals"]
    feedback: Float[Array, "signals signals"] | None
    curvature: Float[Array, " sources"] | None
    roughness: Scalar
    filters: Covariance
    step: Scalar
    hold: Scalar
    jitter: Scalar
    corners: Scalar

    def less(self, absorbed: Float[Array, " n+1"], length: Scalar) -> "Colour":
        """Without the noise that was taken for initial conditions, as `Sums.absorbed` has it."""
        lost = _covariance(absorbed) - absorbed[0] * self.filters
        left = length / self.hold - absorbed[0]
        return self._replace(filters=self.filters - lost / jnp.maximum(left, 1))

    def gram(self) -> Float[Array, "q+1 q+1"]:
        """What noise adds to [ψᵀ | w]ᵀ[ψᵀ | w] in one sample, on average."""
        shares = jnp.moveaxis(self.shares, 2, 0)
        mixed = (self.sources[:, :, None, None] * shares[:, None]).sum(axis=2)
        left, right = (x.reshape(len(x), -1) for x in (matrix_product(shares, self.filters), mixed))
        return matrix_product(left, right.T)

    def spectrum(self, left: Weights, right: Weights) -> Spectrum:
        """The cross spectrum of the noise in two mixes of [ψᵀ | w]."""
        one, other = ((self.shares * x[..., None]).sum(axis=2) for x in (left, right))
        mixed = (self.sources[:, :, None, None] * other).sum(axis=1)
        return (one[..., :, None] * mixed[..., None, :]).sum(axis=0)


class Means(NamedTuple):
    """Means over the samples. What an equation or a driver does not need is None.

    Attributes:
        lags: of the covariance of a sample's noise and what it leaves in the filter's lags.
        gains: of the products of the sources' gains, where a term is not linear.
        bends: of the squares of those terms, and of their second derivatives.
        roughness: of the products of the signals' third differences.
        restlessness: of the lesser of two squared changes, to which a lone jump adds nothing.
    """

    step: Scalar | None
    lags: Float[Array, "lags+1 lags+1"] | None
    jitter: Scalar | None
    corners: Scalar | None
    gains: Float[Array, "sources sources"] | None
    bends: Float[Array, "2 sources"] | None
    roughness: Float[Array, "signals signals"]
    restlessness: Float[Array, " signals"]


class Probe(NamedTuple):
    """The filter's response to a pulse that lasts as long as the first value of the noise.

    It is integrated with the data, so its products have the error that the solver gives theirs.
    """

    lags: Lags
    products: Covariance
    width: Scalar

    def slopes(self, pulse: Scalar, rate: Scalar) -> "Probe":
        given, orders = pulse[None], range(len(self.lags) + 1)
        outputs = jnp.stack([lags.derivative(self.lags, given, 1, j) for j in orders])
        return Probe(lags.slopes(self.lags, given, rate), outputs * outputs.T, pulse)

    def covariance(self, otherwise: Covariance, hold: Scalar) -> Covariance:
        """That of the pulse, once it has died away, if it was as long as the other values are."""
        over = jnp.abs(self.lags).max() < _DIED_AWAY * root(divide(self.products[0, 0], hold))
        usual = jnp.abs(self.width - hold) < _DIED_AWAY * hold
        return jnp.where(over & usual, divide(self.products, self.width), otherwise)


class Noise(NamedTuple):
    """What has been learnt of the noise.

    Attributes:
        time: how long continuous time has run. It is None on samples.
        past: the last three samples in continuous time.
        probe: in continuous time, unless a fast filter has made the noise smooth.
        states: on samples, the covariance of the filter's lags with the last three, and their own.
    """

    samples: Scalar
    means: Means
    time: Scalar | None
    past: Float[Array, "3 signals"] | None
    states: Float[Array, "lags 3+lags"] | None
    probe: Probe | None

    @classmethod
    def empty(cls, filters: Filters, paths: Paths, sample: Sample, sampled: bool) -> "Noise":
        def zeros(*shape: int, needed: bool = sampled) -> Array | None:
            return jnp.zeros(shape, sample.dtype) if needed else None

        states, sources = filters.fast_length + filters.form.order, len(paths.sources)
        means = Means(
            *(zeros(), zeros(states + 1, states + 1), zeros(), zeros()),
            zeros(sources, sources, needed=not paths.linear),
            zeros(2, sources, needed=not paths.linear),
            jnp.zeros((sample.size,) * 2, sample.dtype),
            jnp.zeros_like(sample),
        )
        past = zeros(3, sample.size, needed=not sampled)
        zero = jnp.zeros((), sample.dtype)
        probe = None
        if not (sampled or filters.fast_length):
            probe = Probe(*(jnp.zeros(x, zero.dtype) for x in ((states, 1), (states + 1,) * 2, ())))
        return cls(zero, means, zeros(needed=not sampled), past, zeros(states, 3 + states), probe)

    def slopes(self, rate: Scalar) -> "Noise":
        """In continuous time."""
        probe = self.probe and self.probe.slopes((self.samples == 0).astype(rate.dtype), rate)
        return zeros_like(self)._replace(time=jnp.ones_like(rate), probe=probe)

    def after_move(self, sampler: Sampler, paths: Paths, move: Move, own: FilterState) -> "Noise":
        """With a sample that was no gap. `own` is the state of the filters after it."""
        assert self.states is not None
        before = self.states
        if not sampler.from_rest:  # the noise may as well have been there for ever
            before = jnp.where(self.samples > 0, before, _steady(sampler.filters, move.h))
        states, whole = _propagated(sampler, move, before)
        new = Means(
            move.usual,
            whole,
            divide(move.h - move.usual, move.usual) ** 2,
            sampler.has_corner(move)[0].astype(move.h.dtype),
            *_gains(sampler.filters, paths, move.t, move.recent[0], own),
            *_roughness(move.recent, _third_difference(jnp.append(move.h, move.steps))),
        )
        return self._with(new)._replace(states=states)

    def after_value(
        self, filters: Filters, paths: Paths, t: Scalar, sample: Sample, own: FilterState
    ) -> "Noise":
        """With a new value of the noise, in continuous time."""
        assert self.past is not None
        recent = jnp.concatenate([sample[None], self.past])
        weights = np.array([1, -3, 3, -1], t.dtype) / 20**0.5
        roughness = _roughness(jnp.where(self.samples > 2, recent, 0), weights)
        new = Means(None, None, None, None, *_gains(filters, paths, t, sample, own), *roughness)
        return self._with(new)._replace(past=recent[:-1])

    def colour(self, filters: Filters, paths: Paths) -> Colour:
        means, rate, noisy = self.means, filters.rate, paths.noisy
        belongs, own = paths.belongs.astype(rate.dtype), np.eye(noisy.size, dtype=rate.dtype)
        levels = (means.roughness * own).sum(axis=1)
        loudest, sources = (levels * noisy).max(), jnp.asarray(belongs @ belongs.T)
        if noisy.sum() > 1:
            sources *= (belongs * jnp.where(loudest > 0, divide(levels, loudest), 1)).sum(axis=1)
        curvature = None
        if means.gains is not None and means.bends is not None:
            curvature = sources.max(axis=1) * root(divide(means.bends[1], means.bends[0]))
            sources *= jnp.where(self.samples > 0, means.gains, 1)
        answers = means.roughness * (~noisy[:, None] & noisy)
        unexplained = levels - (answers * divide(answers, levels)).sum(axis=1)
        powers = jnp.stack([rate**j for j in range(filters.form.order + 1)])

        zero = jnp.zeros_like(rate)
        if self.time is None:
            hold, step = zero + 1, rate * jnp.asarray(means.step)
            covariance = _of_filters(filters, jnp.asarray(means.lags))
        else:
            hold = jnp.where(self.samples > 0, divide(self.time, self.samples), _SHORT_STEP / rate)
            step, covariance = rate * hold, _of_held_noise(filters, rate * hold)
            if self.probe is not None:
                covariance = self.probe.covariance(covariance, hold)
        return Colour(
            shares=powers * paths.shares.astype(rate.dtype),
            signals=powers * paths.signals.astype(rate.dtype),
            sources=sources,
            inputs=jnp.clip(unexplained, 0, means.restlessness) * ~noisy,
            feedback=None if noisy.all() else divide(answers, loudest),
            curvature=curvature,
            roughness=loudest,
            filters=covariance,
            step=step,
            hold=hold,
            jitter=zero if means.jitter is None else means.jitter,
            corners=zero if means.corners is None else means.corners,
        )

    def _with(self, new: Means) -> "Noise":
        samples = self.samples + 1
        share = 1 / jnp.minimum(samples, _MOST_SAMPLES)
        means = jax.tree.map(lambda old, x: old + share * (x - old), self.means, new)
        return self._replace(samples=samples, means=means)


def _steady(filters: Filters, h: Scalar) -> Array:
    """About where `Noise.states` settles, for steps of this length."""
    n, fast = filters.form.order, filters.fast_length
    slow = [[math.comb(j + k, j) / 2 ** (j + k + 1) for k in range(n)] for j in range(n)]
    states = np.pad(np.array(slow, h.dtype), ((fast, 0), (3 + fast, 0)))
    return jnp.minimum(filters.rate * h, 1) * states


def _propagated(sampler: Sampler, move: Move, states: Array) -> tuple[Array, Array]:
    """`Noise.states` a sample later, and the covariance of that sample and the lags.

    They are those of the very steps that the data take, so an uneven clock needs no other care.
    """
    filters, basis = sampler.filters, np.eye(4 + len(states), dtype=states.dtype)
    recent, fast, slow = map(jnp.asarray, np.split(basis, [4, 4 + filters.fast_length]))
    fast, slow = sampler.impulses(move, fast if filters.fast_length else None, slow, recent)
    mixes = slow if fast is None else jnp.concatenate([fast, slow])
    # The covariances of the new lags with the four samples, which are white, and with the old lags.
    on_samples, on_lags = mixes[:, :4], mixes[:, 4:]
    with_samples = on_samples + jnp.pad(matrix_product(on_lags, states[:, :3]), ((0, 0), (1, 0)))
    with_lags = matrix_product(mixes[:, 1:], states.T)
    own = matrix_product(jnp.hstack([with_samples, with_lags]), mixes.T)
    newest = with_samples[:, :1]
    whole = jnp.block([[jnp.ones((1, 1), own.dtype), newest.T], [newest, own]])
    return jnp.hstack([with_samples[:, :3], own]), whole


def _of_filters(filters: Filters, whole: Array) -> Covariance:
    """From the covariance of a sample and the lags."""
    basis = jnp.eye(len(whole), dtype=whole.dtype)
    given, fast, slow = basis[0], *jnp.split(basis[1:], [filters.fast_length])
    given = filters.delayed(fast, given)[0] if filters.fast_length else given
    one = jnp.ones((), whole.dtype)
    mixes = jnp.stack([lags.derivative(slow, given, one, j) for j in range(len(slow) + 1)])
    return matrix_product(matrix_product(mixes, whole), mixes.T)


def _of_held_noise(filters: Filters, step: Scalar) -> Covariance:
    """In continuous time, for noise whose values each hold for step/λ."""
    n, length = filters.form.order, filters.fast_length
    if length:
        frequencies = FREQUENCIES.astype(step.dtype)
        fast = (frequencies * filters.rate / filters.fast_rate) ** 2
        power = (1 + length * fast) / (1 + fast) ** length
        power *= step * jnp.sinc(frequencies * step / (2 * np.pi)) ** 2
        return (power[:, None, None] * spectra(n).astype(step.dtype)).sum(axis=0)
    # The mean of v·Lᵇv, from the step responses of Lᵇ and Lᵇ⁺¹.
    response, passed, lagged = -jnp.expm1(-step), jnp.exp(-step), [jnp.ones_like(step)]
    for b in range(1, n + 1):
        passed = passed * step / b
        lagged.append(response - b * (response - passed) / step)
        response = response - passed
    return _covariance(jnp.stack(lagged))


def _covariance(lagged: Float[Array, " n+1"]) -> Covariance:
    """From the means of v·Lᵇv, for noise v."""
    table = partial_fractions(lagged.size - 1).astype(lagged.dtype)
    return ((table + table.swapaxes(0, 1)) * lagged).sum(axis=2)


def _gains(
    filters: Filters, paths: Paths, t: Scalar, sample: Sample, own: FilterState
) -> tuple[Array | None, Array | None]:
    """For `Means.gains` and `Means.bends`."""
    if paths.linear:
        return None, None
    form = filters.form
    measured = {Symbol(n): x for n, x in zip((*form.signals, TIME), (*sample, t), strict=True)}
    estimated = {} if own.fast is None else filters.estimates(own.fast, filters.entering(t, sample))

    def derivatives(channel: int, symbol: Symbol) -> list[Scalar]:
        values = jax.lax.stop_gradient(measured if channel < form.plain else estimated)

        def term(x: Scalar) -> Scalar:
            return evaluator(values | {symbol: x})(((form.channels[channel], 1.0),))

        slope, x = jax.jacfwd(term), values[symbol]
        return [term(x), slope(x), jax.jacfwd(slope)(x) * (symbol.order == 0)]

    values, gains, bends = jnp.array([derivatives(*source) for source in paths.sources]).T
    found = gains[:, None] * gains, jnp.stack([values, bends]) ** 2
    return select(all_finite(found), found, zeros_like(found))


def _third_difference(steps: Float[Array, " 3"]) -> Float[Array, " 4"]:
    """Its weights on four samples with these steps between them, or zeros if one is 0."""
    h, a, b = divide(steps, steps.max())
    spans = h * (h + a) * (h + a + b), -h * a * (a + b), (h + a) * a * b, -(h + a + b) * (a + b) * b
    weights = divide(jnp.ones_like(h), jnp.stack(spans)) * (steps > 0).all()
    return divide(weights, root((weights**2).sum()))


def _roughness(recent: Float[Array, "4 signals"], weights: Any) -> tuple[Array, Array]:
    """For `Means.roughness` and `Means.restlessness`. Noise gives both its variance, on average."""
    recent = jax.lax.stop_gradient(recent)
    differences = ((recent[1:] - recent[0]) * weights[1:, None]).sum(axis=0)
    lesser = jnp.minimum((recent[0] - recent[1]) ** 2, (recent[2] - recent[3]) ** 2)
    return differences * differences[:, None], lesser * (1 / (2 - 4 / math.pi))
