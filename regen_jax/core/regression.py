"""What passes between stages: regressions, and at the end an estimate."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .errors import InputError
from .limits import MAX_PARAMETERS


class _Parameters(NamedTuple):
    theta: Float[Array, "*q"]
    stderr: Float[Array, "*q"] | None = None
    identified: Bool[Array, "*q"] | None = None


OBSERVED_FIELDS = ("observed", "observed_stderr", "observed_identified")
_FIELDS = _Parameters._fields + OBSERVED_FIELDS


@jax.tree_util.register_pytree_with_keys_class
class Estimate(_Parameters):
    """The estimate at one moment. It unpacks into `theta`, `stderr` and `identified`.

    Attributes:
        theta: θ̂.
        stderr: Its standard error, or None if the estimator has none.
        identified: Whether the data have determined each parameter and θ̂ has reached it, or None if
            the estimator cannot tell.
        observed: An observer's estimate of each state, definition and output, by name. It is empty
            for other estimators, and so are the next two.
        observed_stderr: The standard error of each.
        observed_identified: Whether the sensors have revealed each.
    """

    def __new__(
        cls,
        theta: Float[Array, "*q"],
        stderr: Float[Array, "*q"] | None = None,
        identified: Bool[Array, "*q"] | None = None,
        *,
        observed: Mapping[str, Any] | None = None,
        observed_stderr: Mapping[str, Any] | None = None,
        observed_identified: Mapping[str, Any] | None = None,
    ) -> Self:
        by_name = (dict(x or {}) for x in (observed, observed_stderr, observed_identified))
        return cls.tree_unflatten(None, (theta, stderr, identified, *by_name))

    # These are the defaults for a bare tuple, which is all that `Online` has time to make.
    @functools.cached_property
    def observed(self) -> dict[str, Any]:
        return {}

    @functools.cached_property
    def observed_stderr(self) -> dict[str, Any]:
        return {}

    @functools.cached_property
    def observed_identified(self) -> dict[str, Any]:
        return {}

    def _replace(self, **changes: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        return type(self)(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def __repr__(self) -> str:
        shown = _FIELDS if self.observed else self._fields
        return f"Estimate({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Self:
        estimate = tuple.__new__(cls, children[:3])
        vars(estimate).update(zip(OBSERVED_FIELDS, children[3:], strict=True))
        return estimate


class Rows(eqx.Module):
    """The regression `output = regressor @ θ`: m equations in q parameters.

    The first stage of an estimator is given this, even for one parameter and one output.

    Args:
        regressor: ψᵀ, of shape (m, q).
        output: w, of shape (m,).
    """

    regressor: Float[Array, "m q"]
    output: Float[Array, " m"]

    @classmethod
    def of(cls, regressor: Float[ArrayLike, "..."], output: Float[ArrayLike, "..."]) -> "Rows":
        """From a regressor of shape (), (q,) or (m, q), and an output of shape () or (m,)."""
        regressor, output = jnp.asarray(regressor), jnp.asarray(output)
        matrix = jnp.atleast_2d(regressor)
        if matrix.ndim > 2 or output.ndim > 1 or output.size != matrix.shape[0]:
            raise InputError(
                f"a regressor of shape {regressor.shape} does not go with an output of shape "
                f"{output.shape}: give () or (q,) with (), or (m, q) with (m,)"
            )
        if matrix.size == 0 or matrix.shape[1] > MAX_PARAMETERS:
            raise InputError(
                f"the regressor has shape {regressor.shape}, but there must be at least one "
                f"output and from 1 to {MAX_PARAMETERS} parameters"
            )
        dtype = jnp.result_type(matrix, output, float)
        return cls(matrix.astype(dtype), output.astype(dtype).reshape(-1))

    @classmethod
    def split(cls, augmented: Float[Array, "m q+1"]) -> "Rows":
        return cls(augmented[:, :-1], augmented[:, -1])

    @property
    def augmented(self) -> Float[Array, "m q+1"]:
        """[regressor | output]. A linear operator applied to it gives a regression again."""
        return jnp.concatenate([self.regressor, self.output[:, None]], axis=1)

    @property
    def is_scalar(self) -> bool:
        return self.regressor.shape == (1, 1)

    @property
    def parameters(self) -> int:
        """q, the number of parameters."""
        return self.regressor.shape[1]

    @property
    def filled(self) -> Bool[Array, " m"]:
        """The rows that are measurements. One of zeros is a gap, and says nothing of the noise."""
        return (self.regressor != 0).any(axis=1) | (self.output != 0)

    def as_rows(self) -> "Rows":
        """This regression itself, so that a stage can ask the same of either kind."""
        return self

    def as_scalars(self) -> "Scalars":
        """The same as `Scalars`. It is refused unless there is one parameter and one output."""
        if not self.is_scalar:
            m, q = self.regressor.shape
            raise InputError(
                f"this estimator works on scalar regressions, but the problem has {q} parameters "
                f"and {m} outputs: give it a DREM stage, such as Drem(Kreisselmeier())"
            )
        return Scalars(self.regressor[0, 0], self.output)


class Scalars(eqx.Module):
    """The regression `output = regressor * θ`, element by element: one equation a parameter.

    DREM and the generator give this. The last three fields serve the least-squares stages, and a
    stage of your own can leave them out.

    Args:
        regressor: Δ, of shape () if the parameters share it, or else (q,).
        output: y, of shape (q,).
        count: How many measurements this stands for, where that is not simply one.
        misfit: The squared residuals left over when those were merged into one.
        estimate: Set if this regression already is the least-squares fit of the whole past.
    """

    regressor: Float[Array, "*#q"]
    output: Float[Array, " q"]
    count: Float[Array, " q"] | None = None
    misfit: Float[Array, " q"] | None = None
    estimate: Estimate | None = None

    @classmethod
    def solved(cls, estimate: Estimate) -> "Scalars":
        """θ̂ = 1 · θ where the parameter is identified, and 0 = 0 · θ where it is not."""
        known = jnp.asarray(estimate.identified)
        theta = estimate.theta
        return cls(known.astype(theta.dtype), jnp.where(known, theta, 0), estimate=estimate)

    @property
    def parameters(self) -> int:
        """q, the number of parameters."""
        return self.output.shape[0]

    def as_rows(self) -> Rows:
        """The same as `Rows`, with a diagonal regressor."""
        return Rows(jnp.eye(self.parameters, dtype=self.output.dtype) * self.regressor, self.output)

    def as_scalars(self) -> "Scalars":
        """This regression itself, so that a stage can ask the same of either kind."""
        return self


Regression = Rows | Scalars


def per_parameter(name: str, value: Float[Array, "..."], count: int) -> Float[Array, " q"]:
    """A knob that is one number or one for each parameter, as the latter."""
    if value.shape not in ((), (1,), (count,)):
        raise InputError(
            f"{name} has shape {value.shape}, but must be one number or {count}, one a parameter"
        )
    return jnp.broadcast_to(value, (count,))
