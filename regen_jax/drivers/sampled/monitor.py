"""What runs beside every estimator, to say when its standard errors mislead. It is O(q) a row."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.errors import warn
from ...core.numerics import Scalar, divide, root
from ...core.regression import Estimate, Rows
from ...estimator import Estimator
from ...laws import InstrumentalVariables
from .excitation import Excitation
from .whiteness import Whiteness

# Behind a model, residuals below this share of w may be only the filters' error between samples.
_DISCRETISATION = 1e-3


class Monitor(NamedTuple):
    """`counts` and `power` are each output's number of measurements, and their sum of squares."""

    counts: Float[Array, " m"]
    power: Float[Array, " m"]
    excitation: Excitation
    whiteness: Whiteness

    @classmethod
    def empty(cls, like: Rows) -> "Monitor":
        zeros = jnp.zeros_like(like.output)
        return cls(zeros, zeros, Excitation.empty(like), Whiteness.empty(like))


def follows_changes(estimator: Estimator) -> bool:
    return estimator.restart is not None or getattr(estimator.law, "follows_changes", False)


def is_filtered(estimator: Estimator) -> bool:
    return estimator.model is not None and estimator.model.form.order > 0


def noise_floor(estimator: Estimator, dtype: jnp.dtype) -> float:
    """The share of w below which a residual is not noise."""
    return _DISCRETISATION if is_filtered(estimator) else _rounding(dtype)


def predictable(rows: Rows, known: Bool[Array, " q"]) -> Bool[Array, " m"]:
    """The measurements that depend only on known parameters."""
    return rows.filled & (known | (rows.regressor == 0)).all(axis=1)


def residuals(rows: Rows, theta: Float[Array, " q"]) -> Float[Array, " m"]:
    return rows.output - (rows.regressor * theta).sum(axis=1)


@functools.partial(jax.jit, static_argnames="floor", inline=True)
def watched(
    monitor: Monitor, rows: Rows, best: Estimate, floor: float
) -> tuple[Monitor, Bool[Array, " q"]]:
    """The monitor after these rows, and which columns have been more than noise.

    `best` is the estimate that includes them. Rows of zeros change nothing.
    """
    rows, best = jax.lax.stop_gradient((rows, best))
    counts, power = monitor.counts + rows.filled, monitor.power + rows.output**2
    size, residual = jnp.sqrt(power / jnp.maximum(counts, 1)), residuals(rows, best.theta)
    telling = predictable(rows, jnp.asarray(best.identified)) & (jnp.abs(residual) > floor * size)
    excitation = monitor.excitation.added(rows, counts, best)
    whiteness = monitor.whiteness.added(rows.regressor, residual, telling)
    rounding = _rounding(size.dtype) * size.max()
    excited = excitation.counts_as_such(counts, best, rounding)
    return Monitor(counts, power, excitation, whiteness), excited


def doubts(estimator: Estimator, monitor: Monitor) -> Bool[Array, " 2"]:
    """Whether the residuals are plainly correlated, and whether plainly uneven."""
    if isinstance(estimator.law, InstrumentalVariables):  # it whitens them itself
        return jnp.zeros(2, bool)
    whiteness, steady = monitor.whiteness, not follows_changes(estimator)
    misfit: Scalar = divide(whiteness.products[0, 0], monitor.power.sum())
    noisy = root(misfit) > noise_floor(estimator, misfit.dtype)
    # An estimator that chases the noise makes its own residuals alternate.
    remembers = jnp.all(getattr(estimator.law, "forgetting", 1) == 1)
    return noisy & jnp.stack(
        [whiteness.correlated(remembers & steady), whiteness.uneven() & steady]
    )


def warn_of_residuals(correlated: bool, uneven: bool) -> None:
    faults = ["correlated"] * correlated + ["louder where the regressor is large"] * uneven
    warn(
        f"the residuals are not white: they are {' and '.join(faults)}, so the standard errors "
        "can be far too small. The noise may be coloured or uneven, θ may be changing, or a term "
        'may be missing. For such noise give cov_type="HAC"; for a θ that changes, use an '
        "estimator that follows it"
    )


def _rounding(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.5
