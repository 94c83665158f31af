"""Recursive instrumental variables, with instruments from a simulation of the plant."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.numerics import Scalar, advance, divide, root, zeros_like
from ..core.regression import Estimate
from ..core.stage import FOLLOWING, Rate
from ..information import Gram, Triangle, leading_pivots
from ..models.auxiliary import Auxiliary, Motion
from ..models.linear import LinearRows, why_not_linear
from .base import AbstractLaw

# Least squares has half its weight after this many time constants of the filter, for each order.
_HANDOVER = 4.0
# A row has a quarter of the full weight after this many. Early rows come from a poor model.
_TRUSTED = 1000.0
# The simulated columns count in full up to this many times the largest measured ones.
_LOUDEST = 3.0


class Sums(NamedTuple):
    """Sums of products of the rows, weighted by `age`. ζ stands for the instruments.

    Attributes:
        plain: [ψᵀ | w]ᵀ[ψᵀ | w].
        crossed: ζ[ζᵀ | ψᵀ | w].
        weights: the zeroth, first and second powers of the weight.
    """

    plain: Float[Array, "q+1 q+1"]
    crossed: Float[Array, "q 2*q+1"]
    weights: Float[Array, " 3"]


class IvState(NamedTuple):
    """The sums, and the estimated plant with the two filters that it makes.

    Attributes:
        age: time constants of the model's filter for which there has been an input.
        simulated: the state of the simulation.
        refined: that of the filter which makes the equation's error white, for each column.
        peaks: the largest that each column of ψ has been.
    """

    sums: Sums
    age: Scalar
    plant: Auxiliary
    simulated: Motion
    refined: Motion
    peaks: Float[Array, " q"]


class InstrumentalVariables(AbstractLaw):
    """Recursive instrumental variables, for a linear `Equation` with one output and some input.

    Noise on the output is in ψ too, and that biases least squares. This law simulates the plant
    from its input alone, with the present estimate. The regressor ζ of that simulation is like ψ
    but free of the noise, and θ̂ solves

        (∫ζψᵀ) θ̂ = ∫ζw

    All three first pass through (s + λ)ⁿ/A(s), where A is the estimated denominator. That makes the
    equation's error white, and the bandwidth λ much less important. The law starts as least
    squares, and keeps the estimated plant stable whatever θ̂ is. Later rows weigh more, as they were
    made with a better estimate.

    It needs an input that goes on exciting the plant, and an even clock with no gap. So the
    estimator reports it only where it is sharper than compensated least squares, and agrees with
    that. Its sums lose twice as many digits as those of least squares, so in float32 subtract a
    signal's level first.

    It is a recursive form of Young's simplified refined instrumental variables for continuous time
    (SRIVC). This form has not been compared with a published text.
    """

    needs_one_trial: ClassVar[bool] = True
    solves_its_factor: ClassVar[bool] = True
    behind_a_filter: ClassVar[Any] = "instruments"

    def check_model(self, model: Any) -> None:
        if model.observed:
            raise InputError(
                "instrumental variables need an Equation: give model=rj.Equation(system, "
                "bandwidth=...), or use the 'gpebo' preset"
            )
        if cause := why_not_linear(model.form):
            raise InputError(
                f"instrumental variables need one linear equation with an input, but {cause}: "
                "use the 'robust' preset"
            )

    def init(self, regression: Any) -> IvState:
        if not isinstance(regression, LinearRows):
            raise InputError(
                "instrumental variables need a plant to simulate: give the estimator a linear "
                "Equation as its model, and no DREM stage or generator"
            )
        q, n, dtype = regression.parameters, len(regression.mix) - 1, regression.output.dtype
        shapes = (q + 1, q + 1), (q, 2 * q + 1), 3, (), (n, 1), (n, 2 * q + 1), q
        *sums, age, simulated, refined, peaks = (jnp.zeros(shape, dtype) for shape in shapes)
        return IvState(Sums(*sums), age, Auxiliary.unknown(regression), simulated, refined, peaks)

    def vector_field(self, t: Scalar, state: IvState, regression: LinearRows) -> IvState:
        return _slopes(state, regression, state.plant.derivatives)

    def step(self, t: Scalar, dt: Scalar, state: IvState, regression: LinearRows) -> IvState:
        slopes = _slopes(state, regression, lambda *given: state.plant.midway(dt, *given))
        return advance(state, dt, slopes)._replace(sums=advance(state.sums, 1, slopes.sums))

    def between_steps(self, t: Scalar, state: IvState, regression: LinearRows) -> IvState:
        plant = state.plant.towards(self.output(t, state, regression).theta, regression, state.age)
        peaks = jnp.maximum(state.peaks, jnp.abs(regression.regressor[0]))
        return state._replace(plant=plant, peaks=peaks)

    def fastest_rate(self, t: Scalar, state: IvState, regression: LinearRows) -> Rate:
        return FOLLOWING * state.plant.speed()

    def output(self, t: Scalar, state: IvState, regression: LinearRows) -> Estimate:
        return self.information_factor(state).solve()

    def information_factor(self, state: IvState) -> Triangle:
        """Two-stage least squares, with a share of plain least squares that fades."""
        q, (plain, crossed, (count, total, squares)) = state.peaks.size, state.sums
        share = 1 / (1 + state.age / (_HANDOVER * (len(state.simulated) + 1)))
        sums = share * plain[:q]
        for energy, slopes in leading_pivots(crossed):
            sums += (1 - share) * energy * slopes[-q - 1 : -1, None] * slopes[-q - 1 :]
        factor = Gram(sums[:, :q], sums[:, q], plain[q, q], count).factored()
        weights = jnp.append(factor.solve().theta, -1)
        terms = weights[:, None] * plain * weights
        # Below the rounding of its terms, the misfit is not known to be small.
        misfit = jnp.maximum(terms.sum(), jnp.finfo(terms.dtype).eps * jnp.abs(terms).sum())
        misfit *= divide(count, total) * divide(squares, total)
        return dataclasses.replace(factor, misfit=misfit)


def _slopes(state: IvState, rows: LinearRows, derivatives: Callable[..., Array]) -> IvState:
    """Give the state's rate of change. `derivatives` runs the estimated plant's filter."""
    drive = (state.plant.gains * rows.driven).sum(keepdims=True)
    output = derivatives(state.simulated, drive, rows)
    simulated = (output * np.array(rows.mix, output.dtype)[:, :-1]).sum(axis=0)
    # A poor early model can ring far too loudly, and would then outweigh all that comes later.
    loudness = (divide(simulated, _LOUDEST * state.peaks) ** 2).max()
    instruments = (rows.driven[:-1] + simulated) / root(jnp.maximum(loudness, 1))

    inner = derivatives(state.refined, jnp.concatenate([instruments, rows.augmented[0]]), rows)
    row = (Auxiliary.of_filter(rows)[:, None] * inner).sum(axis=0)
    q, weight = rows.parameters, ((1 + state.age) / (_TRUSTED + state.age)) ** 2
    sums = Sums(
        weight * row[q:, None] * row[q:],
        weight * row[:q, None] * row,
        jnp.stack([jnp.ones_like(weight), weight, weight**2]),
    )
    age = jnp.where((rows.driven != 0).any(), rows.bandwidth, 0)
    return zeros_like(state)._replace(sums=sums, age=age, simulated=output[1:], refined=inner[1:])
