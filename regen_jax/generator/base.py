"""Proposition 2 of the paper: the generator, whatever its free signals."""

import abc
import copy
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.errors import InputError
from ..core.numerics import Scalar, zeros_like
from ..core.regression import Regression, Scalars
from ..core.stage import AbstractStage
from .pair import FreeSignals, Pair
from .readouts import Generated, NewRegression
from .schedules import AbstractSchedule, Seen


class Pairs(NamedTuple):
    """(1 − Φ₁₁, Φ₂₁) and (ξ₁, Y₂). The rest is None unless something reads it.

    Attributes:
        column: (−Φ₁₂, Φ₂₂), the same system with no drive.
        effort: ∫|u₁|, which is ∫|αΔ| with pumping and damping.
    """

    phi: Pair
    xi: Pair
    readout: PyTree = None
    z: Any = None
    column: Any = None
    effort: Any = None


class AbstractGenerator(AbstractStage):
    """Turns y = Δθ into Y₂ = Φ₂₁θ. A subclass chooses the free signals."""

    readout: AbstractStage = eqx.field(default_factory=NewRegression, kw_only=True)
    records: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.readout, AbstractStage):
            raise InputError(
                f"readout must be a stage such as BothRegressions(), not {self.readout!r}"
            )

    @abc.abstractmethod
    def free_signals(self, t: Scalar, seen: Seen) -> FreeSignals: ...

    def damping(self, t: Scalar, seen: Seen, dt: Scalar) -> Float[Array, "*#q"]:
        """The factor by which u₃ alone shrinks the second components over dt."""
        return jnp.exp(self.free_signals(t, seen).u3 * dt)

    def recording(self) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "records", True)
        return twin

    def init(self, regression: Regression) -> Pairs:
        given = regression.as_scalars()
        y, t = jnp.zeros_like(given.output), jnp.zeros((), given.output.dtype)
        # Φ is shared by all the parameters unless a free signal differs between them.
        u = self.free_signals(t, Seen(given.regressor, y, t + 1, t, y, 0.0))
        shapes = {jnp.shape(signal) for signal in (*u, given.regressor)}
        if not shapes <= {(), (1,), y.shape}:
            raise InputError(f"free signals of shapes {shapes} do not fit {y.size} parameters")
        zero = jnp.zeros(jnp.broadcast_shapes(*shapes), y.dtype)
        parts = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, AbstractSchedule))
        uses_z = any(part.uses_z for part in parts if isinstance(part, AbstractSchedule))
        state = Pairs(Pair(zero, zero), Pair(y, y), z=y if uses_z or self.records else None)
        if self.records:
            state = state._replace(column=Pair(zero, zero + 1), effort=zero)
        return state._replace(readout=self.readout.init(_generated(state, given)))

    def vector_field(self, t: Scalar, state: Pairs, regression: Regression) -> Pairs:
        given = regression.as_scalars()
        u = self.free_signals(t, _seen(state, given))
        return Pairs(
            **{name: pair.rate(u, rest) for name, pair, rest in _innovations(state, given)},
            readout=self.readout.vector_field(t, state.readout, _generated(state, given)),
            z=None if state.z is None else u.u2 * given.output + u.u3 * state.z,
            effort=None if state.effort is None else jnp.abs(u.u1) + zeros_like(state.effort),
        )

    def step(self, t: Scalar, dt: Scalar, state: Pairs, regression: Regression) -> Pairs:
        """Half the damping, the rotation, and the other half: second order, and never unstable."""
        given = regression.as_scalars()
        state = self._damped(t, dt / 2, state, given)
        u = self.free_signals(t, _seen(state, given)._replace(dt=dt))
        state = state._replace(
            **{
                name: pair.turned(u, rest, given.regressor * u.u1, dt)
                for name, pair, rest in _innovations(state, given)
            },
            z=None if state.z is None else state.z + dt * u.u2 * given.output,
            effort=None if state.effort is None else state.effort + dt * jnp.abs(u.u1),
        )
        state = self._damped(t, dt / 2, state, given)
        readout = self.readout.step(t, dt, state.readout, _generated(state, given))
        return state._replace(readout=readout)

    def _damped(self, t: Scalar, dt: Scalar, state: Pairs, given: Scalars) -> Pairs:
        factor = self.damping(t, _seen(state, given), dt)
        pairs = {name: pair.damped(factor) for name, pair, _ in _innovations(state, given)}
        return state._replace(**pairs, z=None if state.z is None else factor * state.z)

    def output(self, t: Scalar, state: Pairs, regression: Regression) -> Scalars:
        return self.readout.output(t, state.readout, _generated(state, regression.as_scalars()))

    def internals(self, t: Scalar, state: Pairs, regression: Regression) -> dict[str, Array]:
        generated = _generated(state, regression.as_scalars())
        signals = {
            "phi11": generated.seen.phi11,
            "phi21": generated.seen.phi21,
            "xi1": generated.xi1.output,
            "y1": generated.y1.output,
            "y2": generated.y2.output,
            "alpha": self.free_signals(t, generated.seen).u2,
        }
        if self.records:
            signals |= {
                "phi12": -state.column.first,
                "phi22": state.column.second,
                "z": state.z,
                "xi2": state.z - state.xi.second,
                "integral_abs_alpha_delta": state.effort,
            }
        return signals


def _seen(state: Pairs, given: Scalars) -> Seen:
    return Seen(given.regressor, given.output, 1 - state.phi.first, state.phi.second, state.z, 0.0)


def _innovations(state: Pairs, given: Scalars) -> list[tuple[str, Pair, Array]]:
    """Each pair in the state, by name, with its drive − Δ · first."""
    drives = {"phi": given.regressor, "xi": given.output, "column": 0}
    return [
        (name, pair, drive - given.regressor * pair.first)
        for name, drive in drives.items()
        if (pair := getattr(state, name)) is not None
    ]


def _generated(state: Pairs, given: Scalars) -> Generated:
    seen = _seen(state, given)
    return Generated(
        y1=Scalars(seen.delta * seen.phi11, seen.y - seen.delta * state.xi.first),
        y2=Scalars(state.phi.second, state.xi.second),
        xi1=Scalars(state.phi.first, state.xi.first),
        seen=seen,
    )
