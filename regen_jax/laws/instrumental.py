"""Recursive instrumental variables, with instruments from a simulation of the plant."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.errors import InputError
from ..core.numerics import Scalar, advance, divide, root, select, zeros_like
from ..core.regression import Estimate
from ..equations.linear import LinearRows
from ..information import Gram, leading_pivots
from .base import AbstractLaw

# The simulated plant is slowed down to this many times the filter's bandwidth.
_FASTEST = 5.0
# Least squares has half its weight after this many time constants of the filter, for each order.
_HANDOVER, _LEAST_SHARE = 2.0, 1e-8
# The simulated output counts in full up to this many times the largest measured one.
_LOUDEST = 3.0
# The simulated plant follows the estimate with a lag of this share of the time so far.
_LAG = 0.2


class Simulation(NamedTuple):
    """The auxiliary model ξ⁽ⁿ⁾ + Σ aₖξ⁽ᵏ⁾ = gainsᵀ · driven, and how large the real columns get."""

    coefficients: Float[Array, " n"]
    gains: Float[Array, " q+1"]
    peaks: Float[Array, " q"]
    age: Scalar


class State(NamedTuple):
    """With ζ for the instruments.

    Attributes:
        gram: the sums of least squares.
        crossed: those of ζ[ζᵀ | ψᵀ | w].
        age: time constants of the filter for which there has been an input.
        motion: ξ and its derivatives below the highest.
    """

    gram: Gram
    crossed: Float[Array, "q 2*q+1"]
    age: Scalar
    motion: Float[Array, " n"]
    simulation: Simulation


class InstrumentalVariables(AbstractLaw):
    """Recursive instrumental variables, for a linear `Equation` with one output and some input.

    Noise on the output is in ψ too, and that biases least squares. This law simulates the plant
    from its input alone, with the present estimate. The regressor ζ of that simulation is like ψ
    but free of the noise, and θ̂ solves

        (∫ζψᵀ) θ̂ = ∫ζw

    It starts as least squares, and hands over within about ten time constants of the filter for
    each order of the plant. The simulation is kept stable whatever the estimate is.

    It needs a long and rich input. After one step, least squares with a tuned bandwidth does
    better. Under feedback the input carries the noise too, and some bias remains.

    The method is the one known as instrumental variables with a state-variable filter, after
    Young. This form of it has not been compared with a published text.
    """

    def init(self, regression: Any) -> State:
        return _empty(regression, sampled=False)

    def init_sampled(self, regression: Any) -> State:
        return _empty(regression, sampled=True)

    def vector_field(self, t: Scalar, state: State, regression: LinearRows) -> State:
        derivatives = _derivatives(state.simulation, state.motion, regression)
        return _added(state, regression, derivatives)._replace(motion=derivatives[1:])

    def step(self, t: Scalar, dt: Scalar, state: State, regression: LinearRows) -> State:
        middle = _midway(state.simulation, state.motion, regression, dt / 2)
        rate = _added(state, regression, middle)
        weight = 1.0 if state.gram.sampled else dt
        gram, crossed = advance((state.gram, state.crossed), weight, (rate.gram, rate.crossed))
        motion = state.motion + dt * middle[1:]
        return State(gram, crossed, state.age + dt * rate.age, motion, state.simulation)

    def between_steps(self, t: Scalar, state: State, regression: LinearRows) -> State:
        theta, old = self.output(t, state, regression).theta, state.simulation
        wanted = _plant(theta, regression)
        # Instruments that followed every twitch of θ̂ would be correlated with the noise again.
        share = jnp.minimum(divide(state.age - old.age, _LAG * state.age), 1)
        share = jnp.where((old.gains == 0).all(), 1, share)
        moved = jax.tree.map(lambda a, b: a + share * (b - a), old[:2], wanted)
        usable = _is_stable(wanted[0]) & _is_stable(moved[0]) & jnp.isfinite(moved[1]).all()
        kept = select(usable, moved, old[:2])
        peaks = jnp.maximum(old.peaks, jnp.abs(regression.regressor[0]))
        return state._replace(simulation=Simulation(*kept, peaks, state.age))

    def output(self, t: Scalar, state: State, regression: LinearRows) -> Estimate:
        """Two-stage least squares, with a share of plain least squares that fades."""
        q, gram = regression.parameters, state.gram
        share = 1 / (1 + (state.age / (_HANDOVER * len(regression.mix))) ** 4) + _LEAST_SHARE
        sums = share * jnp.column_stack([gram.matrix, gram.vector])
        for energy, slopes in leading_pivots(state.crossed):
            sums += energy * slopes[-q - 1 : -1, None] * slopes[-q - 1 :]
        factor = Gram(sums[:, :q], sums[:, q], gram.power, gram.count, gram.sampled).factored()
        theta = factor.solve().theta
        misfit = gram.power + (theta * ((gram.matrix * theta).sum(axis=1) - 2 * gram.vector)).sum()
        return dataclasses.replace(factor, misfit=(1 + share) * jnp.maximum(misfit, 0)).solve()


def speed(state: State) -> Scalar:
    """About the size of the simulation's fastest pole, in rad/s."""
    coefficients = state.simulation.coefficients
    powers = 1 / np.arange(coefficients.size, 0, -1, dtype=coefficients.dtype)
    return (jax.lax.stop_gradient(coefficients) ** powers).max(initial=0)


def _empty(rows: Any, sampled: bool) -> State:
    if not isinstance(rows, LinearRows):
        raise InputError(
            "instrumental variables need a plant to simulate: give the estimator a linear "
            "Equation as its model, and no DREM stage or generator"
        )
    q, n, dtype = rows.parameters, len(rows.mix) - 1, rows.output.dtype
    crossed, age = jnp.zeros((q, 2 * q + 1), dtype), jnp.zeros((), dtype)
    simulation = Simulation(*(jnp.zeros(size, dtype) for size in (n, q + 1, q)), age)
    return State(Gram.empty(rows, sampled), crossed, age, jnp.zeros(n, dtype), simulation)


def _added(state: State, rows: LinearRows, derivatives: Float[Array, " n+1"]) -> State:
    """What the present row adds to the sums, in a second or as one sample."""
    simulated = (derivatives[:, None] * np.array(rows.mix, derivatives.dtype)[:, :-1]).sum(axis=0)
    # A poor early model can ring far too loudly, and would then outweigh all that comes later.
    loudness = (divide(simulated, _LOUDEST * state.simulation.peaks) ** 2).max()
    instruments = (rows.driven[:-1] + simulated) / root(jnp.maximum(loudness, 1))
    crossed = instruments[:, None] * jnp.concatenate([instruments, rows.augmented[0]])
    age = jnp.where((rows.driven != 0).any(), rows.bandwidth, 0)
    return zeros_like(state)._replace(
        gram=Gram.of(rows, state.gram.sampled), crossed=crossed, age=age
    )


def _derivatives(
    simulation: Simulation, motion: Float[Array, " n"], rows: LinearRows
) -> Float[Array, " n+1"]:
    highest = (simulation.gains * rows.driven).sum() - (simulation.coefficients * motion).sum()
    return jnp.append(motion, highest)


def _midway(
    simulation: Simulation, motion: Float[Array, " n"], rows: LinearRows, half: Scalar
) -> Float[Array, " n+1"]:
    """The derivatives in the middle of a step of the implicit midpoint rule, which is stable."""
    free, forced = [jnp.zeros_like(half)], [jnp.ones_like(half)]
    for value in motion[::-1]:
        free.insert(0, value + half * free[0])
        forced.insert(0, half * forced[0])
    without, each = jnp.stack(free), jnp.stack(forced)
    highest = _derivatives(simulation, without[:-1], rows)[-1]
    return without + each * highest / (1 + (simulation.coefficients * each[:-1]).sum())


def _plant(
    theta: Float[Array, " q"], rows: LinearRows
) -> tuple[Float[Array, " n"], Float[Array, " q+1"]]:
    """The estimated plant, with no coefficient negative and no pole too fast to integrate."""
    weights = jnp.append(theta, -1)
    polynomial = (np.array(rows.mix, theta.dtype) * weights).sum(axis=1)
    sizes, limit = jnp.abs(polynomial), _FASTEST * rows.bandwidth
    leading = jnp.stack([size / limit**power for power, size in enumerate(sizes[::-1])]).max()
    sign = jnp.where(polynomial[-1] < 0, -1, 1)
    return divide(sizes[:-1], leading), divide(-sign * weights, leading)


def _is_stable(coefficients: Float[Array, " n"]) -> Bool[Array, ""]:
    """Routh's test of the monic polynomial with these lower coefficients."""
    falling = [1.0, *jax.lax.stop_gradient(coefficients)[::-1]]
    upper, lower, stable = falling[::2], falling[1::2], jnp.ones((), bool)
    while lower:
        stable &= lower[0] > 0
        ratio = divide(jnp.asarray(upper[0], coefficients.dtype), lower[0])
        following = [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0.0], strict=False)]
        upper, lower = lower, following
    return stable
