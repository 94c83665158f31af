"""The covariance C of the noise in the columns [ψᵀ | w], per unit variance of output noise.

The equation's filter is n lags L = λ/(s + λ), and its j-th derivative is λʲDⱼ: see `transfer`. A
*source* is a noisy signal, or a derivative of it, within one term of the equation.

`NoiseStatistics` is the state. On samples it carries the covariance P of the filter's states along
by P ← APAᵀ + BBᵀ, with the A and B of each actual step. In continuous time the covariance comes
from a formula, or from the filter's response to a pulse. Third differences of the samples, which
remove a smooth signal, give the ratios of the signals' noise levels. `NoiseModel` is the result.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core import numerics
from ..core.numerics import MAX_COUNT, Scalar, divide, matrix_product, root, select, zeros_like
from ..equations.algebra import Symbol, evaluator, sum_of
from ..models import lags
from ..models.filters import Filters, FilterState, Sample
from ..models.lags import Lags
from ..models.samples import Move, Sampler
from .transfer import FREQUENCIES, partial_fractions, spectra, transfer_of

Covariance = Float[Array, "n+1 n+1"]
"""The covariance of the outputs of the filters Dⱼ, for noise whose samples have a variance of 1."""
Spectrum = Float[Array, "m n+1 n+1"]
"""For each equation, the coefficient of each DⱼDₖ* in a spectrum."""
Weights = Float[Array, "*#m q+1"]

# The step in units of 1/λ, until a sample has shown it.
_SHORT_STEP = 1e-3
# The share of its size below which a response has ended, and two times are the same.
_DIED_AWAY = 1e-3


class NoiseModel(NamedTuple):
    """The second moments of the noise in the columns, as far as the data have shown them.

    Attributes:
        coefficients: those of `Transfer`, as multiples of the filters Dⱼ; `signals` likewise.
        sources: the covariance of the sources, in units of the noise's variance.
        inputs: the most variance that each input's own noise can have.
        feedback: each input's covariance with each output's noise, over the noise's variance.
        curvature: for each source, its variance times the size of f''/f, where f is its term.
        roughness: the noise's variance, as the third differences of the samples suggest it.
        filters: the covariance of the outputs of the Dⱼ.
        step: the time for which a value of the noise lasts, times λ.
        hold: what such a value counts for in the sums: 1 on samples, or else that time.
        jitter: the steps' variance, over the square of the usual one.
        corners: the share of steps at whose start a held input jumps.
    """

    coefficients: Float[Array, "sources m q+1 n+1"]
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

    def less(self, absorbed: Float[Array, " n+1"], length: Scalar) -> "NoiseModel":
        """Subtract the noise that the fit of the initial conditions took from `length` rows."""
        lost = _covariance(absorbed) - absorbed[0] * self.filters
        left = length / self.hold - absorbed[0]
        return self._replace(filters=self.filters - lost / jnp.maximum(left, 1))

    def gram(self) -> Float[Array, "q+1 q+1"]:
        """C: what the noise adds to the Gram matrix of [ψᵀ | w] in one sample, on average."""
        coefficients = jnp.moveaxis(self.coefficients, 2, 0)
        mixed = (self.sources[:, :, None, None] * coefficients[:, None]).sum(axis=2)
        filtered, width = matrix_product(coefficients, self.filters), len(mixed)
        return matrix_product(filtered.reshape(width, -1), mixed.reshape(width, -1).T)

    def spectrum(self, left: Weights, right: Weights) -> Spectrum:
        """The cross spectrum of the noise in two mixes of [ψᵀ | w]."""
        one, other = ((self.coefficients * x[..., None]).sum(axis=2) for x in (left, right))
        mixed = (self.sources[:, :, None, None] * other).sum(axis=1)
        return (one[..., :, None] * mixed[..., None, :]).sum(axis=0)


class Means(NamedTuple):
    """Quantities that are averaged over the samples. The last four are None in continuous time.

    Attributes:
        roughness: the products of the signals' third differences.
        restlessness: the lesser of two squared changes: a noise level that ignores a lone jump.
        gains: the products of the slopes f' of the noisy terms f, or None if all are linear.
        bends: the squares of f and of f'', or None likewise.
        lags: the joint covariance of a sample's noise and the filter's states.
    """

    roughness: Float[Array, "signals signals"]
    restlessness: Float[Array, " signals"]
    gains: Float[Array, "sources sources"] | None
    bends: Float[Array, "2 sources"] | None
    step: Scalar | None = None
    lags: Float[Array, "lags+1 lags+1"] | None = None
    jitter: Scalar | None = None
    corners: Scalar | None = None


class PulseResponse(NamedTuple):
    """The filter's response to a pulse that lasts as long as the first value of the noise.

    It is integrated with the data, so its products have the error that the solver gives theirs.
    """

    lags: Lags
    products: Covariance
    width: Scalar

    def slopes(self, pulse: Scalar, rate: Scalar) -> "PulseResponse":
        given = pulse[None]
        outputs = jnp.stack(lags.derivatives(self.lags, given, 1))
        return PulseResponse(lags.slopes(self.lags, given, rate), outputs * outputs.T, pulse)

    def covariance(self, otherwise: Covariance, hold: Scalar) -> Covariance:
        """The covariance from the pulse, once that has died away and if it lasted for `hold`."""
        over = jnp.abs(self.lags).max() < _DIED_AWAY * root(divide(self.products[0, 0], hold))
        usual = jnp.abs(self.width - hold) < _DIED_AWAY * hold
        return jnp.where(over & usual, divide(self.products, self.width), otherwise)


class NoiseStatistics(NamedTuple):
    """The running statistics from which the `NoiseModel` is made.

    Attributes:
        time: how long continuous time has run. It is None on samples.
        past: the last three samples in continuous time.
        probe: in continuous time, unless a fast filter has made the noise smooth.
        states: on samples, the covariance of the filter's states with the last three samples, and
            then with one another.
    """

    samples: Scalar
    means: Means
    time: Scalar | None = None
    past: Float[Array, "3 signals"] | None = None
    probe: PulseResponse | None = None
    states: Float[Array, "lags 3+lags"] | None = None

    @classmethod
    def empty(cls, sampler: Sampler, sample: Sample, sampled: bool) -> "NoiseStatistics":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, sample.dtype)

        filters, transfer, size = sampler.filters, transfer_of(sampler), sample.size
        n, count = filters.fast_length + filters.form.order, len(transfer.sources)
        gains = (None, None) if transfer.linear else (zeros(count, count), zeros(2, count))
        means, zero = Means(zeros(size, size), zeros(size), *gains), zeros()
        if sampled:
            means = means._replace(step=zero, lags=zeros(n + 1, n + 1), jitter=zero, corners=zero)
            return cls(zero, means, states=zeros(n, 3 + n))
        probe = PulseResponse(zeros(n, 1), zeros(n + 1, n + 1), zero)
        probe = None if filters.fast_length else probe
        return cls(zero, means, zero, zeros(3, size), probe)

    def slopes(self, rate: Scalar) -> "NoiseStatistics":
        """The time derivative. The pulse is on until the first value of the noise has ended."""
        probe = self.probe and self.probe.slopes((self.samples == 0).astype(rate.dtype), rate)
        return zeros_like(self)._replace(time=jnp.ones_like(rate), probe=probe)

    def after_move(self, sampler: Sampler, move: Move, own: FilterState) -> "NoiseStatistics":
        """Take in a sample that was no gap. `own` is the state of the filters after it."""
        assert self.states is not None
        before = self.states
        if not sampler.from_rest:  # the noise may as well have been there for ever
            before = jnp.where(self.samples > 0, before, _steady(sampler.filters, move.h))
        states, whole = _propagated(sampler, move, before)
        new = Means(
            *_roughness(move.recent, _third_difference(jnp.append(move.h, move.steps))),
            *_gains(sampler, move.t, move.recent[0], own),
            step=move.usual,
            lags=whole,
            jitter=divide(move.h - move.usual, move.usual) ** 2,
            corners=sampler.has_corner(move)[0].astype(move.h.dtype),
        )
        return self._with(new)._replace(states=states)

    def after_value(
        self, sampler: Sampler, t: Scalar, sample: Sample, own: FilterState
    ) -> "NoiseStatistics":
        """Take in a new value of the noise, in continuous time."""
        assert self.past is not None
        recent = jnp.concatenate([sample[None], self.past])
        weights = np.array([1, -3, 3, -1], t.dtype) / 20**0.5
        roughness = _roughness(jnp.where(self.samples > 2, recent, 0), weights)
        new = Means(*roughness, *_gains(sampler, t, sample, own))
        return self._with(new)._replace(past=recent[:-1])

    def model(self, sampler: Sampler) -> NoiseModel:
        """The noise model that the statistics so far give."""
        filters, transfer = sampler.filters, transfer_of(sampler)
        means, rate, noisy = self.means, filters.rate, transfer.noisy
        belongs, levels = transfer.belongs.astype(rate.dtype), numerics.diagonal_of(means.roughness)
        # Two sources share their noise if they belong to the same signal.
        loudest, sources = (levels * noisy).max(), jnp.asarray(belongs @ belongs.T)
        if noisy.sum() > 1:
            sources *= (belongs * jnp.where(loudest > 0, divide(levels, loudest), 1)).sum(axis=1)
        curvature = None
        if means.gains is not None and means.bends is not None:
            curvature = sources.max(axis=1) * root(divide(means.bends[1], means.bends[0]))
            sources *= jnp.where(self.samples > 0, means.gains, 1)
        # Regress each input's roughness on the outputs': that part is feedback, the rest its noise.
        with_outputs = means.roughness * (~noisy[:, None] & noisy)
        unexplained = levels - (with_outputs * divide(with_outputs, levels)).sum(axis=1)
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
        return NoiseModel(
            coefficients=powers * transfer.coefficients.astype(rate.dtype),
            signals=powers * transfer.signals.astype(rate.dtype),
            sources=sources,
            inputs=jnp.clip(unexplained, 0, means.restlessness) * ~noisy,
            feedback=None if noisy.all() else divide(with_outputs, loudest),
            curvature=curvature,
            roughness=loudest,
            filters=covariance,
            step=step,
            hold=hold,
            jitter=zero if means.jitter is None else means.jitter,
            corners=zero if means.corners is None else means.corners,
        )

    def _with(self, new: Means) -> "NoiseStatistics":
        samples = self.samples + 1
        share = 1 / jnp.minimum(samples, MAX_COUNT)
        means = jax.tree.map(lambda old, x: old + share * (x - old), self.means, new)
        return self._replace(samples=samples, means=means)


def _steady(filters: Filters, h: Scalar) -> Array:
    """The approximate steady value of `NoiseStatistics.states`, for steps of this length."""
    n, fast = filters.form.order, filters.fast_length
    slow = [[math.comb(j + k, j) / 2 ** (j + k + 1) for k in range(n)] for j in range(n)]
    states = np.pad(np.array(slow, h.dtype), ((fast, 0), (3 + fast, 0)))
    return jnp.minimum(filters.rate * h, 1) * states


def _propagated(sampler: Sampler, move: Move, states: Array) -> tuple[Array, Array]:
    """`NoiseStatistics.states` a sample later, and the joint covariance for `Means.lags`."""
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
    """The covariance of the filters Dⱼ, from that of a sample and the filter's states."""
    basis = jnp.eye(len(whole), dtype=whole.dtype)
    given, fast, slow = basis[0], *jnp.split(basis[1:], [filters.fast_length])
    given = filters.delayed(fast, given)[0] if filters.fast_length else given
    mixes = jnp.stack(lags.derivatives(slow, given, 1))
    return matrix_product(matrix_product(mixes, whole), mixes.T)


def _of_held_noise(filters: Filters, step: Scalar) -> Covariance:
    """The covariance of the filters Dⱼ in continuous time, for noise that holds for step/λ."""
    n, length = filters.form.order, filters.fast_length
    if length:  # sum the spectrum of held noise, through the fast filter and then the slow one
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
    """The covariance of the filters Dⱼ, from the means of v·Lᵇv for their input v."""
    table = partial_fractions(lagged.size - 1).astype(lagged.dtype)
    return ((table + table.swapaxes(0, 1)) * lagged).sum(axis=2)


def _gains(
    sampler: Sampler, t: Scalar, sample: Sample, own: FilterState
) -> tuple[Array | None, Array | None]:
    """This sample's `Means.gains` and `Means.bends`, by differentiating each noisy term."""
    filters, transfer = sampler.filters, transfer_of(sampler)
    if transfer.linear:
        return None, None
    form, measured = filters.form, filters.form.values(t, sample)
    estimated = {} if own.fast is None else filters.estimates(own.fast, filters.entering(t, sample))

    def derivatives(channel: int, symbol: Symbol) -> list[Scalar]:
        values = jax.lax.stop_gradient(measured if channel < form.plain else estimated)

        def term(x: Scalar) -> Scalar:
            return evaluator(values | {symbol: x})(sum_of(form.channels[channel]))

        slope, x = jax.jacfwd(term), values[symbol]
        return [term(x), slope(x), jax.jacfwd(slope)(x) * (symbol.order == 0)]

    values, gains, bends = jnp.array([derivatives(*source) for source in transfer.sources]).T
    found = gains[:, None] * gains, jnp.stack([values, bends]) ** 2
    return select(numerics.all_finite(found), found, zeros_like(found))


def _third_difference(steps: Float[Array, " 3"]) -> Float[Array, " 4"]:
    """The unit weights of a third difference with these time steps, or zeros if one is 0."""
    h, a, b = divide(steps, steps.max())
    spans = h * (h + a) * (h + a + b), -h * a * (a + b), (h + a) * a * b, -(h + a + b) * (a + b) * b
    weights = divide(jnp.ones_like(h), jnp.stack(spans)) * (steps > 0).all()
    return divide(weights, root((weights**2).sum()))


def _roughness(recent: Float[Array, "4 signals"], weights: Any) -> tuple[Array, Array]:
    """This sample's `Means.roughness` and `restlessness`. Both estimate the noise's variance."""
    recent = jax.lax.stop_gradient(recent)
    differences = ((recent[1:] - recent[0]) * weights[1:, None]).sum(axis=0)
    lesser = jnp.minimum((recent[0] - recent[1]) ** 2, (recent[2] - recent[3]) ** 2)
    # For Gaussian noise of variance 1, the lesser has the mean 2 − 4/π.
    return differences * differences[:, None], lesser * (1 / (2 - 4 / math.pi))
