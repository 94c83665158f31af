"""Estimates of the biases that compensation leaves in θ̂, each as its square."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.numerics import Scalar, diagonal_of, divide, matrix_product, root
from .residual import Mix, PerEquation
from .variance import ErrorModel, PerParameter

# In standard deviations: a start away from rest widens the errors, and is certain.
_MAY_NOT_REST, _NOT_AT_REST = 2.0, 5.0
# Below this share of the highest derivative, it is never called certain.
_SLIGHT_START = 0.01


def squared_biases(model: ErrorModel) -> tuple[PerParameter, PerParameter | float, Bool[Array, ""]]:
    """The sum of the usual biases; that from a start away from rest; and whether that is sure."""
    error, energy = _interpolation_error(model) ** 2, _leading_energy(model)
    # The worst case is that the error of interpolation lies wholly along each parameter.
    usual = model.spread * (error * energy).sum() + _of_inputs(model) + _of_curvature(model)
    return usual, *_of_start(model, ((_SLIGHT_START**2 + 9 * error) * energy).sum())


def _of_inputs(model: ErrorModel) -> PerParameter | float:
    """The bias from noise on the inputs: their own, and what a controller feeds back to them.

    The plant's answer to the second is left out. In a loop that works, it makes the bias less.
    """
    residual, colour = model.residual, model.residual.colour
    if colour.feedback is None:
        return 0.0

    def bias(in_residual: Array, filters: Array) -> PerParameter:
        with_columns = colour.signals * matrix_product(in_residual, filters)[:, :, None]
        return (model.slopes * with_columns.sum(axis=(0, 1, 3))).sum(axis=1)

    own, filters, n = residual.of_signals(), colour.filters, len(colour.filters) - 1
    measured = residual.sums.length * bias(model.input_noise[:, None, None] * own, filters)
    if model.sampled:  # an input answers a sample only after that has been taken in
        filters = filters.at[n, n - 1].add(-colour.step / 2)
    fed_back = bias((colour.feedback[:, :, None, None] * own).sum(axis=1), filters)
    return measured**2 + (model.all_noise * fed_back) ** 2


def _of_curvature(model: ErrorModel) -> PerParameter | float:
    """The bias from nonlinear terms f, whose mean the noise shifts by σ²f''/2."""
    residual = model.residual
    if (curvature := residual.colour.curvature) is None:
        return 0.0
    present = model.transfer.coefficients.any(axis=(1, 3))
    share = residual.noise / 2 * (curvature[:, None] * present).max(axis=0)
    return residual.weights[:-1] ** 2 * (share[:-1] ** 2 + share[-1] ** 2)


def _of_start(model: ErrorModel, least: Scalar) -> tuple[PerParameter | float, Bool[Array, ""]]:
    """The bias from a wrong `from_rest`, and whether the data prove it wrong.

    Each mode of the initial conditions gets a score test, and the bias is the change in θ̂ if that
    mode were fitted too. A proof needs it to explain more residual energy than `least`.
    """
    residual, (m, later, width) = model.residual, model.residual.mixes.shape
    if not (n := later - residual.weights.size):
        return 0.0, jnp.zeros((), bool)

    def if_estimated(mode: Mix) -> tuple[PerParameter, Bool[Array, ""]]:
        mixes = jax.vmap(residual.mix_of)(model.slopes)
        fitted = jax.vmap(residual.energy, (None, 0))(mode, mixes).sum(axis=1)
        explained = jnp.append(fitted, 0) - (fitted * model.along[:-1]).sum() * residual.weights
        rest = mode - residual.mix_of(explained)
        score, energy = residual.energy(mode, residual.mix).sum(), residual.energy(rest, rest).sum()
        noisy, slow = model.of_sum(rest)
        chance = noisy + slow / 4  # the mode itself passes for a disturbance
        beyond = jnp.maximum(score**2 - _MAY_NOT_REST**2 * chance, 0)
        certain = score**2 > jnp.maximum(_NOT_AT_REST**2 * chance, least * energy)
        return beyond * divide(fitted, energy) ** 2, certain

    modes = residual.mixes[:, :n].swapaxes(0, 1) * np.eye(m, dtype=least.dtype)[:, None, :, None]
    squares, certain = jax.vmap(if_estimated)(modes.reshape(m * n, m, width))
    return squares.max(axis=0), certain.any() & (model.samples > 4 * later)


def _leading_energy(model: ErrorModel) -> PerEquation:
    """The energy of the terms with the highest derivative, without their noise."""
    residual, colour, transfer = model.residual, model.residual.colour, model.transfer
    leading = transfer.coefficients.any(axis=0) & transfer.highest[:, None]
    weights = residual.weights * leading.any(axis=2)
    noise = (colour.spectrum(weights, weights) * colour.filters).sum(axis=(1, 2))
    mix = residual.mix_of(weights)
    return jnp.maximum(residual.energy(mix, mix) - residual.noise * residual.sums.length * noise, 0)


def _interpolation_error(model: ErrorModel) -> PerEquation | float:
    """The error of interpolating between samples, relative to each equation's leading terms."""
    if not model.sampled:
        return 0.0
    colour, highest = model.residual.colour, model.transfer.highest
    step, n = colour.step, highest.shape[1] - 1
    powers = diagonal_of(model.residual.spectrum)
    ratios = divide(powers, (powers * highest).sum(axis=1, keepdims=True))
    below = highest.argmax(axis=1)[:, None] - np.arange(n + 1)
    roots = (0.5 / np.maximum(below, 1)).astype(step.dtype)
    speed = jnp.where(below > 0, ratios**roots, 0).max(axis=1)  # of the fastest pole, over λ
    # The error constants are those of the cubic, and of a straight line at a corner.
    smooth = 19 / 720 * step**4 * (speed**4 + speed ** max(4 - n, 1))
    corner = step**2 / 12 * speed * (1 + speed) / 2 * (speed * step) ** (n - 1)
    return smooth + root(colour.corners) * corner
