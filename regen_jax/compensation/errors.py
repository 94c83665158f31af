"""The standard error of a compensated estimate, and whether the data bear it out.

θ̂ − θ is (M − σ²C)⁻¹Σζe, where e = w − ψᵀθ, and ζ is ψ less the part of its noise that goes with e.
`Residual` has the variance of that sum. The biases that are not taken out are added to it: from the
path between samples, feedback, curved terms, and a start that seems not to be at rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, divide, matrix_product, root
from ..core.regression import Estimate
from ..information import Bounds, Triangle
from .noise import Colour
from .paths import Paths
from .residual import Mix, PerEquation, Residual
from .solution import Compensated
from .sums import Sums

PerParameter = Float[Array, " q"]

# Excitation must pass the noise's own by this many standard deviations.
_BEYOND_NOISE = 4.0
# Below this share of the noise, it is within the error of the eigenvalue in `solution`.
_FAINTEST = 0.12
# A parameter is no better off than one with which it has this squared correlation.
_TIED = 0.3
# If the equation's scale has this relative error, θ̂ is a ratio and far from normal, unless its own
# relative error is below the second.
_LOOSE, _TIGHT = 0.25, 0.05
# In standard deviations: a start away from rest widens the errors, and is certain.
_MAY_NOT_REST, _NOT_AT_REST = 2.0, 5.0
# Below this share of the highest derivative, it is never called certain.
_SLIGHT_START = 0.01
# Residuals are called disturbed if that gives this many times the variance that all else does.
_MOSTLY_SLOW = 4.0
# The steps of an even clock differ by less than this share.
_EVEN = 0.01


class Reading(NamedTuple):
    """An estimate, with the compensated factor that it solves.

    Attributes:
        calm: the standard errors that noise alone would give.
        shared: the squared bias that any estimate from the model's rows may have. It is infinite
            after a gap or on an uneven clock, where a filter of theirs would not whiten the noise.
        disturbed: the residuals are plainly more than filtered white noise.
        not_at_rest: they contradict `from_rest`.
        moving: θ has lately been seen to change.
    """

    estimate: Estimate
    factor: Triangle
    calm: PerParameter
    shared: PerParameter
    disturbed: Bool[Array, ""]
    not_at_rest: Bool[Array, ""]
    moving: Bool[Array, ""] | None = None


def reading(
    sums: Sums, colour: Colour, solved: Compensated, paths: Paths, bounds: Bounds | None
) -> Reading:
    """The estimate within the bounds. In continuous time, its errors are for `colour.step`."""
    known = free = solved.factor
    if bounds is not None:
        free = known.holding(bounds.pinned, bounds.lower)
    solution = free.solution()
    plain, theta = free.estimate(solution, known.misfit), solution.theta
    if bounds is not None:
        theta = jnp.where(bounds.pinned, bounds.lower, theta)

    sums, colour, all_noise, factor, theta = jax.lax.stop_gradient(
        (sums, colour, solved.noise, free, theta)
    )
    freedom = factor.count - solution.rank * factor.sampled
    noise = divide(len(paths.highest) * all_noise, freedom)
    time_constants = sums.length * colour.step / colour.hold
    residual = Residual(
        sums, colour, sums.without_modes(), jnp.append(theta, -1), noise, time_constants
    )
    judge = _Judge.of(residual, factor, all_noise, paths, freedom / colour.hold)
    (noisy, slow), excited = judge.scatter()
    slow = jnp.maximum(slow, noisy * (residual.smoothness() - 1))
    start, not_at_rest = judge.start()
    bias = judge.between_samples() + judge.feedback() ** 2 + judge.curvature() ** 2
    variance = noisy + slow + bias + start
    broken = (sums.earlier[0] > 0) | (colour.jitter > _EVEN**2)
    shared = jnp.where(broken, jnp.inf, bias + slow + start)

    determined = jnp.asarray(plain.identified) & (colour.step > 0)  # or the noise is unknown
    determined &= excited
    identified = determined & ~not_at_rest & jnp.isfinite(variance)
    estimate = Estimate(plain.theta, jnp.where(determined, root(variance), jnp.inf), identified)
    if bounds is not None:
        # The same θ̂, by a way that costs a controller less.
        estimate = bounds.confined(estimate, free)._replace(theta=bounds.solved(known).theta)
    return Reading(
        estimate,
        known,
        root(noisy + bias),
        shared,
        (slow > _MOSTLY_SLOW * (noisy + bias)).any(),
        not_at_rest,
    )


class _Judge(NamedTuple):
    """What the errors of one estimate are worked out from.

    Attributes:
        all_noise: σ² times the samples.
        samples: how many values of the noise the residuals show.
        inverse: (M − σ²C)⁻¹.
        along: how much of e's noise goes with each column of [ψᵀ | w].
        slopes: for each parameter, the weights on those columns that turn Σze into its error.
    """

    residual: Residual
    paths: Paths
    sampled: bool
    all_noise: Scalar
    samples: Scalar
    disturbance: PerEquation
    inverse: Float[Array, "q q"]
    along: Float[Array, " q+1"]
    slopes: Float[Array, "q q+1"]

    @classmethod
    def of(
        cls, residual: Residual, factor: Triangle, all_noise: Scalar, paths: Paths, samples: Scalar
    ) -> "_Judge":
        weights, inverse = residual.weights, factor.inverse()
        along = (residual.colour.gram() * weights).sum(axis=1)
        along = divide(along, (along * weights).sum())
        instruments = (
            jnp.eye(*(len(inverse), weights.size), dtype=weights.dtype) - along[:-1, None] * weights
        )
        slopes, disturbance = matrix_product(inverse, instruments), residual.disturbance()
        return cls(
            residual, paths, factor.sampled, all_noise, samples, disturbance, inverse, along, slopes
        )

    def scatter(self) -> tuple[Float[Array, "2 q"], Bool[Array, " q"]]:
        """The variances from noise and from disturbances, and which parameters noise does not swamp."""
        residual, slopes, one = self.residual, self.slopes, jnp.ones_like(self.samples)
        scale = (self.along[:-1, None] * slopes).sum(axis=0)
        both = jax.vmap(lambda own: self._variances(residual.mix_of(own)))(
            jnp.vstack([slopes, scale])
        )
        both *= 1 + divide(4 * one, self.samples)  # as Student's t does, for a noise little seen
        variance, loose = both[:-1].sum(axis=1), both[-1].sum() > _LOOSE**2

        spread = self._spread()
        # Where nothing moves, the fit finds a direction in which the noise happens to be faint.
        colour = residual.colour
        of_noise = jnp.maximum(
            self.all_noise, colour.roughness * self.samples * colour.hold / len(self.paths.highest)
        )
        of_noise *= (matrix_product(slopes, residual.colour.gram()) * slopes).sum(1)
        chance = _BEYOND_NOISE * root(divide(2 * one, residual.time_constants))
        swamped = spread < of_noise * jnp.maximum(chance + chance**2 / 2, _FAINTEST)
        tied = (swamped & (self.inverse**2 > _TIED * spread * spread[:, None])).any(axis=1)
        return both[:-1].T, ~tied & (~loose | (variance < (_TIGHT * residual.weights[:-1]) ** 2))

    def between_samples(self) -> PerParameter:
        """The most that the error of the path between samples can add to each variance."""
        return self._spread() * (self._path_error() ** 2 * self._leading()).sum()

    def feedback(self) -> PerParameter:
        """The bias if the inputs answer the noise at once, and the plant does not answer them.

        A loop that works damps that answer, so the true bias is usually less.
        """
        colour = self.residual.colour
        if colour.feedback is None:
            return jnp.zeros(len(self.slopes), colour.step.dtype)
        in_residual = (colour.signals * self.residual.weights[:, None]).sum(axis=2)
        answered = (colour.feedback[:, :, None, None] * in_residual).sum(axis=1)
        filters = colour.filters
        if self.sampled:  # an input answers a sample only after that has been taken in
            n = len(filters) - 1
            filters = filters.at[n, n - 1].add(-colour.step / 2)
        with_columns = (colour.signals * matrix_product(answered, filters)[:, :, None]).sum(
            (0, 1, 3)
        )
        return self.all_noise * (self.slopes * with_columns).sum(axis=1)

    def curvature(self) -> PerParameter | float:
        """The bias from terms whose mean the noise shifts by σ²f''/2, taken as a share of f."""
        residual, colour = self.residual, self.residual.colour
        if colour.curvature is None:
            return 0.0
        present = self.paths.shares.any(axis=(1, 3))
        share = residual.noise / 2 * (colour.curvature[:, None] * present).max(axis=0)
        return jnp.abs(residual.weights[:-1]) * jnp.hypot(share[:-1], share[-1])

    def start(self) -> tuple[PerParameter | float, Bool[Array, ""]]:
        """What a start away from rest seems to add to each variance, and whether it is certain."""
        residual, (m, later, width) = self.residual, self.residual.mixes.shape
        if not (n := later - residual.weights.size):
            return 0.0, jnp.zeros((), bool)
        least = ((_SLIGHT_START**2 + 9 * self._path_error() ** 2) * self._leading()).sum()

        def freed(mode: Mix) -> tuple[PerParameter, Bool[Array, ""]]:
            fitted = jax.vmap(lambda own: residual.energy(mode, residual.mix_of(own)).sum())(
                self.slopes
            )
            explained = jnp.append(fitted, 0) - (fitted * self.along[:-1]).sum() * residual.weights
            rest, score = (
                mode - residual.mix_of(explained),
                residual.energy(mode, residual.mix).sum(),
            )
            (noisy, slow), energy = self._variances(rest), residual.energy(rest, rest).sum()
            # The mode itself passes for a disturbance, so that counts for less.
            chance = noisy + slow / 4
            doubt = (
                jnp.maximum(score**2 - _MAY_NOT_REST**2 * chance, 0) * divide(fitted, energy) ** 2
            )
            return doubt, score**2 > jnp.maximum(_NOT_AT_REST**2 * chance, least * energy)

        each = np.eye(m, dtype=least.dtype)[:, None, :, None] * residual.mixes[:, :n].swapaxes(0, 1)
        doubt, certain = jax.vmap(freed)(each.reshape(m * n, m, width))
        return doubt.max(axis=0), certain.any() & (self.samples > 4 * later)

    def _variances(self, mix: Mix) -> Float[Array, " 2"]:
        each = self.residual.variance(mix, self.disturbance) * self.residual.colour.hold
        # How the noises of different equations go together is not kept, so the worst case counts.
        return root(each).sum(axis=1) ** 2 if self.paths.coupled else each.sum(axis=1)

    def _spread(self) -> PerParameter:
        return (self.inverse * np.eye(len(self.inverse), dtype=self.inverse.dtype)).sum(axis=1)

    def _leading(self) -> PerEquation:
        """The energy of the terms with the highest derivative, without their noise."""
        residual, colour, paths = self.residual, self.residual.colour, self.paths
        weights = (paths.shares.any(axis=0) & paths.highest[:, None]).any(axis=2) * residual.weights
        noise = (colour.spectrum(weights, weights) * colour.filters).sum(axis=(1, 2))
        mix = residual.mix_of(weights)
        return jnp.maximum(
            residual.energy(mix, mix) - residual.noise * residual.sums.length * noise, 0
        )

    def _path_error(self) -> PerEquation | float:
        """About how wrong the path between samples makes each equation, beside its leading terms."""
        if not self.sampled:
            return 0.0
        spectrum, highest = self.residual.spectrum, self.paths.highest
        step, n = self.residual.colour.step, highest.shape[1] - 1
        powers = (spectrum * np.eye(n + 1, dtype=step.dtype)).sum(axis=2)
        ratios = divide(powers, (powers * highest).sum(axis=1, keepdims=True))
        below = highest.argmax(axis=1)[:, None] - np.arange(n + 1)
        roots = (0.5 / np.maximum(below, 1)).astype(step.dtype)
        speed = jnp.where(below > 0, ratios**roots, 0).max(axis=1)  # of the fastest pole, over λ
        # The error constants are those of the cubic, and of a straight line at a corner.
        smooth = 19 / 720 * step**4 * (speed**4 + speed ** max(4 - n, 1))
        corner = step**2 / 12 * speed * (1 + speed) / 2 * (speed * step) ** (n - 1)
        return smooth + root(self.residual.colour.corners) * corner
