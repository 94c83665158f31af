"""The biases that compensation leaves in θ̂. Each function gives the square of one, or more."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.numerics import divide, matrix_product, root
from .residual import Mix, PerEquation
from .scatter import PerParameter, Scatter

# In standard deviations: a start away from rest widens the errors, and is certain.
_MAY_NOT_REST, _NOT_AT_REST = 2.0, 5.0
# Below this share of the highest derivative, it is never called certain.
_SLIGHT_START = 0.01


def of_path(scatter: Scatter) -> PerParameter:
    """From the error of the path between samples, if that lay wholly along each parameter."""
    return scatter.spread * (_path_error(scatter) ** 2 * _leading_energy(scatter)).sum()


def of_inputs(scatter: Scatter) -> PerParameter | float:
    """From noise on the inputs: their own, and that which a controller passes on from the outputs.

    The plant's answer to the second is left out. In a loop that works, it makes the bias less.
    """
    residual, colour = scatter.residual, scatter.residual.colour
    if colour.feedback is None:
        return 0.0

    def bias(in_residual: Array, filters: Array) -> PerParameter:
        with_columns = colour.signals * matrix_product(in_residual, filters)[:, :, None]
        return (scatter.slopes * with_columns.sum(axis=(0, 1, 3))).sum(axis=1)

    own, filters, n = residual.of_signals(), colour.filters, len(colour.filters) - 1
    measured = residual.sums.length * bias(scatter.input_noise[:, None, None] * own, filters)
    if scatter.sampled:  # an input answers a sample only after that has been taken in
        filters = filters.at[n, n - 1].add(-colour.step / 2)
    fed_back = bias((colour.feedback[:, :, None, None] * own).sum(axis=1), filters)
    return measured**2 + (scatter.all_noise * fed_back) ** 2


def of_curves(scatter: Scatter) -> PerParameter | float:
    """From terms f whose mean the noise shifts by σ²f''/2, which is taken as a share of f."""
    residual = scatter.residual
    if (curvature := residual.colour.curvature) is None:
        return 0.0
    present = scatter.paths.shares.any(axis=(1, 3))
    share = residual.noise / 2 * (curvature[:, None] * present).max(axis=0)
    return residual.weights[:-1] ** 2 * (share[:-1] ** 2 + share[-1] ** 2)


def of_start(scatter: Scatter) -> tuple[PerParameter | float, Bool[Array, ""]]:
    """From a start that is said to be at rest and seems not to be; and whether that is certain."""
    residual, (m, later, width) = scatter.residual, scatter.residual.mixes.shape
    if not (n := later - residual.weights.size):
        return 0.0, jnp.zeros((), bool)
    least = ((_SLIGHT_START**2 + 9 * _path_error(scatter) ** 2) * _leading_energy(scatter)).sum()

    def if_estimated(mode: Mix) -> tuple[PerParameter, Bool[Array, ""]]:
        mixes = jax.vmap(residual.mix_of)(scatter.slopes)
        fitted = jax.vmap(residual.energy, (None, 0))(mode, mixes).sum(axis=1)
        explained = jnp.append(fitted, 0) - (fitted * scatter.along[:-1]).sum() * residual.weights
        rest = mode - residual.mix_of(explained)
        score, energy = residual.energy(mode, residual.mix).sum(), residual.energy(rest, rest).sum()
        noisy, slow = scatter.of_sum(rest)
        chance = noisy + slow / 4  # the mode itself passes for a disturbance
        beyond = jnp.maximum(score**2 - _MAY_NOT_REST**2 * chance, 0)
        certain = score**2 > jnp.maximum(_NOT_AT_REST**2 * chance, least * energy)
        return beyond * divide(fitted, energy) ** 2, certain

    modes = residual.mixes[:, :n].swapaxes(0, 1) * np.eye(m, dtype=least.dtype)[:, None, :, None]
    squares, certain = jax.vmap(if_estimated)(modes.reshape(m * n, m, width))
    return squares.max(axis=0), certain.any() & (scatter.samples > 4 * later)


def _leading_energy(scatter: Scatter) -> PerEquation:
    """The energy of the terms with the highest derivative, without their noise."""
    residual, colour, paths = scatter.residual, scatter.residual.colour, scatter.paths
    weights = residual.weights * (paths.shares.any(axis=0) & paths.highest[:, None]).any(axis=2)
    noise = (colour.spectrum(weights, weights) * colour.filters).sum(axis=(1, 2))
    mix = residual.mix_of(weights)
    return jnp.maximum(residual.energy(mix, mix) - residual.noise * residual.sums.length * noise, 0)


def _path_error(scatter: Scatter) -> PerEquation | float:
    """About how wrong the path between samples makes each equation, beside its leading terms."""
    if not scatter.sampled:
        return 0.0
    colour, highest = scatter.residual.colour, scatter.paths.highest
    step, n = colour.step, highest.shape[1] - 1
    powers = (scatter.residual.spectrum * np.eye(n + 1, dtype=step.dtype)).sum(axis=2)
    ratios = divide(powers, (powers * highest).sum(axis=1, keepdims=True))
    below = highest.argmax(axis=1)[:, None] - np.arange(n + 1)
    roots = (0.5 / np.maximum(below, 1)).astype(step.dtype)
    speed = jnp.where(below > 0, ratios**roots, 0).max(axis=1)  # of the fastest pole, over λ
    # The error constants are those of the cubic, and of a straight line at a corner.
    smooth = 19 / 720 * step**4 * (speed**4 + speed ** max(4 - n, 1))
    corner = step**2 / 12 * speed * (1 + speed) / 2 * (speed * step) ** (n - 1)
    return smooth + root(colour.corners) * corner
