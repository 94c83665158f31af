"""The states, definitions and outputs with their errors, from x given θ and least squares for θ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.numerics import Scalar, matrix_product, reciprocal
from ...equations.algebra import Symbol
from ...information import Triangle
from ...information.givens import negligible
from .affine import Affine, degrees
from .states import States


class Readout(NamedTuple):
    """Estimates of some of a system's symbols.

    Attributes:
        variances: Those under least squares, over the variance of the noise in the rows.
        revealed: Whether the readings have determined each.
        moves: How far the chain's θ̂ has moved each from least squares.
        lags: The sum of the recent corrections to each. While x̂ lags, that is about how far.
        slopes: Those of each in the states.
    """

    values: Float[Array, " k"]
    variances: Float[Array, " k"]
    revealed: Bool[Array, " k"]
    moves: Float[Array, " k"]
    lags: Float[Array, " k"]
    slopes: Float[Array, "k n"]


def readout(
    affine: Affine,
    symbols: list[Symbol],
    t: Scalar,
    inputs: Array,
    states: States,
    gauge: Triangle | None,
    chosen: Float[Array, " q"] | None = None,
) -> Readout:
    """Estimate these symbols, at the `chosen` θ̂ or else at that of the `gauge`."""
    form, unknowns, count = affine.model.form, affine.unknowns, len(affine.states)
    best = theta = jnp.zeros(0, t.dtype)
    if gauge is not None:
        best = theta = (solution := gauge.solution()).theta
        if chosen is not None:  # a state may follow from a combination of undetermined parameters
            theta = jnp.where(solution.determined, chosen, best)
    point = jnp.append(states.mean(theta)[:count], theta)
    slopes, values = affine.linearised([*symbols, *unknowns], t, inputs, point)
    by_state, by_theta = slopes[:, :count], slopes[:, count:]
    by_state = jnp.pad(by_state, ((0, 0), (0, len(states.given) - count)))  # the inputs' lag
    variances, revealed = states.spread(by_state)
    total = by_theta + matrix_product(by_state, states.sensitivity)
    if gauge is not None:
        _, inverse, precisions = gauge.unit_factors()
        parts = matrix_product(total, inverse := inverse[:-1, :-1])
        variances += (parts * reciprocal(precisions) * parts).sum(axis=1)
        terms = abs(by_theta) + matrix_product(abs(by_state), abs(states.sensitivity))
        cancelled = abs(parts) <= negligible(t.dtype) ** 0.5 * matrix_product(terms, abs(inverse))
        revealed &= (cancelled | (precisions > 0)).all(axis=1)
    revealed &= jnp.isfinite(values) & jnp.isfinite(variances)

    # A nonlinear definition may have no slope just where an unknown's estimate happens to be.
    degree, own = degrees(form, unknowns), slice(len(symbols))
    behind = [form.needs([x]) if isinstance(degree.get(x), str) else () for x in symbols]
    unneeded = np.array([[x not in needed for x in unknowns] for needed in behind], bool)
    revealed = revealed[own] & (revealed[own.stop :] | unneeded).all(axis=1)
    moves, lags = (
        (total * (theta - best)).sum(axis=1),
        (by_state * states.columns[:, -1]).sum(axis=1),
    )
    return Readout(values[own], variances[own], revealed, moves[own], lags[own], by_state[own])
