"""How large a problem's noise is and how long it holds, as standard errors and the bound need.

Generated noise declares both. For a record or a function they are measured, from samples of it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import signals
from ...core.knobs import cast_parts
from ...core.numerics import Scalar, divide
from ...core.timing import Timing
from ...problem import Problem
from .integration.settings import Settings
from .integration.source import AbstractSource, Source

_FORMULAS = (
    *(signals.Constant, signals.Exponential, signals.Reciprocal),
    *(signals.Sinusoid, signals.Step, signals.Window),
)
_GENERATED = signals.BinaryNoise | signals.GaussianNoise | signals.UniformNoise
# Samples are taken in this many stretches, which join up unless the run is very long.
_STRETCHES, _FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_IN_A_HOLD = 16, 2**10, 2**15, 4
_HALVINGS = 14
# Fewer values than this cannot show that they are independent.
_FEWEST_VALUES = 16
# Lags that are tested, and a χ² for them. White noise fails the first test once in 10⁷ runs.
_WHITE_LAGS, _WHITE_LIMIT = range(1, 9), 50.0
_BLOCK_LAGS, _BLOCK_LIMIT = range(2, 6), 15.0

Samples = Float[Array, "samples channels"]


class NoiseLevel(NamedTuple):
    """What the noise does to an integral over time.

    Attributes:
        hold: the seconds that one independent value lasts, or infinity if none can be told.
        density: variance × hold as each parameter meets it, or NaN if no bound follows from it.
        times: the edges of some stretches of the run, if the noise was measured.
        energies: its integrated square at each edge, over its variance where ψ is large.
    """

    hold: Scalar | float
    density: Float[Array, "*#q"] | float
    times: Float[Array, " edges"] | None = None
    energies: Float[Array, " edges"] | None = None

    def hold_by(self, t: Scalar) -> Scalar | float:
        """Give the hold that suits a standard error made from the residuals up to t.

        Quiet stretches, as after the end of a record, would make the noise seem less than it was.
        """
        if self.times is None or self.energies is None:
            return self.hold
        energy = jnp.interp(t, self.times, self.energies)
        return self.hold * jnp.where(energy > 0, divide(t, energy), 1)


def noise_level(source: AbstractSource, settings: Settings) -> NoiseLevel:
    """Find the level of a source's noise, from what it declares or else from samples of it."""
    if not isinstance(source, Source):  # a plant has its own bound, so only the hold is wanted
        return NoiseLevel(_longest_hold(source.noises(), settings), math.nan)
    level = _of_output_noise(source, settings)
    if (noise := source.problem.regressor_noise) is None:
        return level
    other = _longest_hold([noise], settings)
    return level._replace(hold=jnp.where(jnp.isfinite(level.hold), level.hold, other))


def is_measured(source: AbstractSource) -> bool:
    """Whether any noise must be sampled, at as many times as suit t1 and dt."""
    return any(map(_is_recorded, source.noises()))


def are_independent(noises: list[Any]) -> Bool[Array, ""] | bool:
    """Whether each channel of the generated noises has a key of its own."""
    parts = jax.tree.leaves(noises, is_leaf=lambda node: isinstance(node, _GENERATED))
    words = [part.words for part in parts if isinstance(part, _GENERATED)]
    if len(words) < 2:
        return True
    first, second = (jnp.concatenate([jnp.ravel(pair[i]) for pair in words]) for i in (0, 1))
    return ((first[:, None] == first) & (second[:, None] == second)).sum() == first.size


def _longest_hold(noises: list[Any], settings: Settings) -> Scalar | float:
    holds = []
    for noise in noises:
        shape = jax.eval_shape(lambda noise=noise: noise.at(jnp.zeros((), settings.dtype))).shape
        one = jnp.ones((math.prod(shape), 1), settings.dtype)
        alone = cast_parts(Problem(one, one[0], noise), settings.dtype)
        holds.append(_of_output_noise(Source(alone), settings).hold)
    found = jnp.array([0.0, *holds], settings.dtype)
    longest = jnp.where(jnp.isfinite(found), found, 0).max()
    return jnp.where(longest > 0, longest, jnp.inf)


def _of_output_noise(source: Source, settings: Settings) -> NoiseLevel:
    noise = source.problem.noise
    if noise is None:
        return NoiseLevel(math.inf, 0.0)
    declared = _declared(source, settings)
    if not _is_recorded(noise):
        return declared
    measured = jax.lax.stop_gradient(_measured(source, settings))
    # A function beside generated noise may be a mere bias, with no time of its own.
    random = jnp.isfinite(measured.hold) | jnp.equal(measured.density, 0).all()
    declared = declared._replace(times=measured.times, energies=0.0)
    return jax.tree.map(lambda a, b: jnp.where(random, a, b), measured, declared)


def _is_recorded(noise: Any) -> bool:
    """Say whether any part of the noise is a record or a function, and so must be measured."""
    if isinstance(noise, signals.Sum | signals.Product | signals.Stack):
        return any(map(_is_recorded, noise.parts))
    return type(noise) not in _FORMULAS and noise.white_part is None


def _declared(source: Source, settings: Settings) -> NoiseLevel:
    noise = source.problem.noise
    hold = max((hold.period for hold in noise.timing().holds), default=math.inf)
    if noise.white_part is None:
        return NoiseLevel(hold, math.nan)
    std, hold = noise.white_part
    t = jnp.zeros((), settings.dtype)
    outputs = jax.eval_shape(lambda: source.present(source.at(t))).output.size
    # The formula needs channels that are independent, and all alike.
    alike = (std == std.max()).all() & ((std.size == outputs) | (std.max() == 0))
    alike &= are_independent([noise])
    return NoiseLevel(hold, jnp.where(alike, std.max() ** 2 * hold, jnp.nan))


def _measured(source: Source, settings: Settings) -> NoiseLevel:
    """Sample the noise, find how long its values last, and test them for whiteness."""
    noise, regressor = source.problem.noise, source.problem.regressor
    timing, dtype = noise.timing(), settings.dtype
    noise_at = jax.vmap(lambda t: jnp.ravel(noise.at(t)).astype(dtype))
    psi_at = jax.vmap(lambda t: jnp.atleast_2d(regressor.at(t)))
    count = _sample_count(timing, settings)
    overview = (jnp.arange(count, dtype=dtype) + 0.5) * (settings.t1 / count)
    start, end, heard = _extent(noise_at, overview, timing, settings.t1)
    edges = jnp.linspace(start, end, _STRETCHES + 1)
    spacing = _spacing(noise_at, start, end, count)
    within = (jnp.arange(count // _STRETCHES, dtype=dtype) + 0.5) * spacing
    times = (edges[:-1, None] + within).ravel()
    x, psi = noise_at(times), psi_at(times)
    x -= x.mean(axis=0)  # as beside generated noise, a bias is no part of it
    x = divide(x, size := jnp.abs(x).max())  # fourth powers must not overflow

    length = _length_of_a_value(x, jax.vmap(timing.sorted().next_jump)(times))
    index = jnp.arange(count)
    values = x.at[((index + 0.5) * length).astype(int)].get(mode="fill", fill_value=0)
    white = _chi_squared(values, _WHITE_LAGS, count / length) < _WHITE_LIMIT
    white &= _effective_samples(x) >= _FEWEST_VALUES * length
    span = jnp.where(white, length, _correlated_length(x))
    hold = jnp.maximum(span, length) * spacing
    if settings.dt is not None and not (timing.jumps or timing.holds):
        hold = jnp.maximum(hold, settings.dt)  # steps see a faster function only once each

    # To a regressor that barely moves while the noise forgets, any noise is white.
    slow = _power(psi_at(times + jnp.minimum(hold, settings.t1)) - psi) <= 0.05 * _power(psi)
    usable = (white | slow.all()) & _independent_channels(x, psi.shape[1], count / span)
    variance, met = (x**2).mean(), _met_variance(x, psi, span)
    powers = jnp.where((met == variance).all(), variance, (x**2).reshape(_STRETCHES, -1).mean(1))
    # The part of ψ that lies outside a record meets no noise.
    outside = ((overview < start) | (overview > end))[:, None, None]
    missed = _power(outside * psi_at(overview)) * settings.t1
    met *= 1 - divide(missed, missed + _power(psi) * (end - start))
    energies = jnp.pad(jnp.cumsum(divide(powers, met.max()) * jnp.diff(edges)), (1, 0))
    density = jnp.where(usable, size**2 * met * span * spacing, jnp.nan)
    return NoiseLevel(
        jnp.where(heard, hold, jnp.inf), jnp.where(heard, density, 0), edges, energies
    )


def _power(psi: Float[Array, "samples m q"]) -> Float[Array, " q"]:
    return (psi**2).mean(axis=(0, 1))


def _sample_count(timing: Timing, settings: Settings) -> int:
    steps = settings.grid_steps() if settings.dt else _MOST_SAMPLES
    changes = max(timing.count(settings.t1), steps if timing.undeclared or not timing.jumps else 0)
    wanted = min(max(_SAMPLES_IN_A_HOLD * changes, _FEWEST_SAMPLES), _MOST_SAMPLES)
    return 2 ** math.ceil(math.log2(wanted))


def _extent(
    noise_at: Callable[[Array], Samples],
    overview: Float[Array, " samples"],
    timing: Timing,
    t1: float,
) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    """Where the noise starts and ends, as a record is 0 outside its span, and if there is any."""
    times = jnp.clip(jnp.concatenate([overview, *timing.jumps]), 0, t1)
    heard = (noise_at(times) != 0).any(axis=1)
    first, last = jnp.where(heard, times, t1).min(), jnp.where(heard, times, 0).max()
    start = jnp.where(heard.any() & (first > overview[0]), first, 0)
    return start, jnp.where(heard.any() & (times > last), times, t1).min(), heard.any()


def _spacing(
    noise_at: Callable[[Array], Samples], start: Scalar, end: Scalar, count: int
) -> Scalar:
    """Find the widest spacing at which neighbouring samples of the noise are mostly alike."""
    spacings = (end - start) / count * 0.5 ** jnp.arange(_HALVINGS, dtype=start.dtype)
    # Steps of the golden ratio fall evenly on any grid of holds.
    times = start + (end - start) * (jnp.arange(1, 257, dtype=start.dtype) * (5**0.5 - 1) / 2 % 1)
    here = noise_at(times)
    changes = jax.vmap(lambda spacing: ((noise_at(times + spacing) - here) ** 2).mean())(spacings)
    alike = changes <= 3 / _SAMPLES_IN_A_HOLD * here.var(axis=0).mean()
    return jnp.where(alike, spacings, spacings[-1]).max()


def _length_of_a_value(x: Samples, next_jumps: Float[Array, " samples"]) -> Scalar:
    """Give the mean length of a held value in samples, weighted by length as in an integral."""
    index = jnp.arange(len(x))
    new = (x != jnp.roll(x, 1, axis=0)).any(axis=1) | (next_jumps != jnp.roll(next_jumps, 1))
    age = (index - jax.lax.cummax(jnp.where(new, index, 0))).astype(x.dtype)
    values = new.sum(dtype=x.dtype)
    # Values that all last 2.5 samples are seen as lasting 2 and 3, which is no spread of theirs.
    fraction = divide(jnp.full_like(values, len(x)), values) % 1
    length = ((2 * age + 1).sum() - values * fraction * (1 - fraction)) / len(x)
    # Quantised noise repeats values by chance. The sizes of its changes are not deceived.
    by_size = divide(2 * (x**2).sum(), (jnp.diff(x, axis=0) ** 2).sum())
    return jnp.maximum(jnp.where((by_size > 0) & (by_size < length / 2), by_size, length), 1)


def _effective_samples(x: Samples) -> Scalar:
    """Count the samples that carry the energy: all for steady noise, and few for a transient."""
    return jnp.minimum(len(x), divide(6 * (x**2).sum() ** 2, (x**4).sum() * x.shape[1]))


def _correlation(x: Samples, lag: int) -> Scalar:
    return divide((x[lag:] * x[:-lag]).sum(), (x**2).sum())


def _chi_squared(x: Samples, lags: range, count: Scalar) -> Scalar:
    """Give the Box–Pierce statistic of the autocorrelations at these lags."""
    return count * x.shape[1] * jnp.stack([_correlation(x, lag) ** 2 for lag in lags]).sum()


def _correlated_length(x: Samples) -> Scalar:
    """The sum of the autocorrelation over all lags, or infinity if it does not die away.

    Sums over ever longer blocks are taken until only neighbouring blocks are correlated.
    """
    power, length = (x**2).sum(), jnp.full((), jnp.inf, x.dtype)
    count = _effective_samples(x)
    while len(x) >= 4 * _FEWEST_VALUES:
        near = _correlation(x, 1)
        apart = _chi_squared(x, _BLOCK_LAGS, count) < _BLOCK_LIMIT * (1 + 2 * near**2)
        both_ways = 1 + 2 * (near + _correlation(x, 2))
        total = divide((x**2).sum(), power) * jnp.maximum(both_ways, 0.1)
        length = jnp.where(jnp.isinf(length) & apart & (count >= 3 * _FEWEST_VALUES), total, length)
        x, count = x[::2] + x[1::2], count / 2
    return length


def _independent_channels(x: Samples, outputs: int, values: Scalar) -> Bool[Array, ""] | bool:
    if x.shape[1] != outputs or outputs == 1:
        return x.shape[1] == outputs
    sums = (x[:, :, None] * x[:, None, :]).sum(axis=0)
    power = jnp.diagonal(sums)
    squares = divide(sums**2, power[:, None] * power) * (1 - jnp.eye(outputs, dtype=x.dtype))
    return (values * squares < _WHITE_LIMIT).all()


def _met_variance(x: Samples, psi: Float[Array, "samples m q"], span: Scalar) -> Float[Array, " q"]:
    """The variance where each column of ψ is large, if that is plainly not the overall one."""
    weights, variance = divide(psi**2, (psi**2).sum(axis=(0, 1))), (x**2).mean()
    met = (weights * x[:, :, None] ** 2).sum(axis=(0, 1))
    scatter = jnp.sqrt(2 * span * (weights**2).sum(axis=(0, 1)))
    differs = (scatter > 0) & (jnp.abs(jnp.log(met / variance)) > 4 * scatter)
    return jnp.where(differs, met, variance)
