"""The generator for a vector regression, with no DREM."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.numerics import Scalar
from ..core.regression import Regression, Rows, per_parameter
from ..core.stage import AbstractStage
from .pair import FreeSignals, Pair
from .schedules import Seen, as_schedule, scheduled


class VectorGenerator(AbstractStage):
    """The generator for a vector regression, with no DREM stage before it.

        Φ' = [[0, u₁], [u₂ψᵀ, u₃]]Φ,    of size q + 1

    It gives the regression e = μᵀθ, with μ from the last row of Φ. No choice of the free signals is
    known that makes μ exciting in general. A schedule sees ψ as `delta`, w as `y`, Φ's top block as
    `phi11`, μ as `phi21`, and no z. The state is [I − Φ's top block | ξ] and [μ | e].

    Args:
        u1: u₁, with q entries, as a number, a signal or a schedule.
        u2: u₂, a scalar, likewise.
        u3: u₃, a scalar, likewise.
    """

    u1: Knob = knob(converter=as_schedule, default=0.0)
    u2: Knob = knob(converter=as_schedule, default=1.0)
    u3: Knob = knob(converter=as_schedule, default=0.0)

    def init(self, regression: Regression) -> Pair:
        rows = regression.as_rows()
        q, dtype = rows.parameters, rows.output.dtype
        if rows.output.size != 1:
            raise InputError("VectorGenerator takes one output, and no DREM stage before it")
        return Pair(jnp.zeros((q, q + 1), dtype), jnp.zeros(q + 1, dtype))

    def _inputs(
        self, t: Scalar, dt: Scalar | float, state: Pair, regression: Regression
    ) -> tuple[FreeSignals, Float[Array, " q+1"], Scalar]:
        """The free signals, the innovation and the coupling ψᵀu₁."""
        row = regression.as_rows().augmented[0]
        psi = row[:-1]
        top = jnp.eye(psi.size, dtype=psi.dtype) - state.first[:, :-1]
        seen = Seen(psi, row[-1], top, state.second[:-1], None, dt)
        u1, u2, u3 = (scheduled(u, t, seen) for u in (self.u1, self.u2, self.u3))
        if jnp.size(u2) != 1 or jnp.size(u3) != 1:
            raise InputError("u2 and u3 must be scalars")
        u1 = per_parameter("u1", u1, psi.size)
        innovation = row - (psi[:, None] * state.first).sum(axis=0)
        return FreeSignals(u1[:, None], u2, u3), innovation, (psi * u1).sum()

    def vector_field(self, t: Scalar, state: Pair, regression: Regression) -> Pair:
        u, innovation, _ = self._inputs(t, 0.0, state, regression)
        return state.rate(u, innovation)

    def step(self, t: Scalar, dt: Scalar, state: Pair, regression: Regression) -> Pair:
        u, innovation, coupling = self._inputs(t, dt, state, regression)
        half = jnp.exp(u.u3 * dt / 2)
        return state.damped(half).turned(u, innovation, coupling, dt).damped(half)

    def output(self, t: Scalar, state: Pair, regression: Regression) -> Rows:
        return Rows.split(state.second[None])
