"""Generalised total least squares: θ̂ from the Gram matrix M of [ψᵀ | w], less the noise's share.

That share is σ²C, where C is known. Without noise M is singular, so σ² is the least number that
makes M − σ²C singular, and (θ̂, −1) is its null vector. No column is singled out, so it does not
matter which term of the equation has no parameter.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide, matrix_product, reciprocal, root
from ..information import Gram, Triangle
from ..information.pivots import pivots_of

# The largest eigenvalue comes from the trace of a power 2⁶. That errs upwards, by 1% if the next
# eigenvalue is as large and by 2e-5 if it is a tenth smaller, so M − σ²C never turns indefinite.
_SQUARINGS = 6


class Compensated(NamedTuple):
    """The factor of M − σ²C, with the misfit of plain least squares, and σ² times the samples."""

    factor: Triangle
    noise: Scalar


def compensated(plain: Triangle, noise_gram: Float[Array, "q+1 q+1"]) -> Compensated:
    """Find σ², and factor M − σ²C. `plain` is the factor UᵀDU of M, and `noise_gram` is C.

    1/σ² is the largest eigenvalue of M⁻¹C. The work is done on U⁻ᵀMU⁻¹, which is diagonal, so that
    nearly dependent columns lose no further digits.
    """
    upper, inverse, diagonal = plain.unit_factors()
    noise = matrix_product(matrix_product(inverse.T, noise_gram), inverse)
    scale = jnp.append(root(divide(plain.misfit, diagonal)), 1)
    size = divide(plain.misfit, _largest_eigenvalue(scale[:, None] * noise * scale))

    seen = diagonal > 0
    lost = size * jnp.where(seen[:, None], noise[:-1], 0)
    matrix = jnp.diag(diagonal) - jnp.where(seen, lost[:, :-1], 0)
    inner = Gram(matrix, -lost[:, -1], plain.misfit, plain.count).factored()
    slopes = matrix_product(inner.unit_factors()[0][:-1], upper)
    pivots = pivots_of(inner.diagonal(), slopes)
    return Compensated(dataclasses.replace(plain, pivots=pivots), size)


def _largest_eigenvalue(matrix: Float[Array, "p p"]) -> Scalar:
    """The largest eigenvalue of a positive semidefinite matrix, by repeated squaring."""
    trace = (matrix * np.eye(len(matrix), dtype=matrix.dtype)).sum()
    power = matrix * reciprocal(trace)
    traces = []
    for _ in range(_SQUARINGS):
        traces.append(jnp.maximum((power**2).sum(), 1 / len(matrix)))
        power = matrix_product(power, power) / traces[-1]
    share = jnp.ones_like(trace)
    for later in reversed(traces):
        share = jnp.sqrt(later * share)
    return trace * share
