"""What runs beside every estimator, to say when its standard errors mislead. It is O(q) a row."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.arguments import argument
from ...core.estimator import AbstractEstimator
from ...core.numerics import divide, root
from ...core.regression import Estimate, Rows
from .excitation import Excitation
from .whiteness import Whiteness

# Behind a filter, residuals below this share of w may be only its error of interpolation.
_DISCRETISATION = 1e-3


class Monitor(NamedTuple):
    """Running statistics of the rows and their residuals.

    Attributes:
        counts: Each output's number of measurements.
        power: Each output's sum of squares.
    """

    counts: Float[Array, " m"]
    power: Float[Array, " m"]
    excitation: Excitation
    whiteness: Whiteness

    @classmethod
    def empty(cls, like: Rows) -> "Monitor":
        zeros = jnp.zeros_like(like.output)
        return cls(zeros, zeros, Excitation.empty(like), Whiteness.empty(like))

    @property
    def like(self) -> Rows:
        """Rows of the shape and dtype that it takes."""
        return Rows(self.excitation.last, self.power)


def noise_floor(estimator: AbstractEstimator, dtype: jnp.dtype) -> float:
    """The share of w below which a residual is not noise."""
    integrates = estimator.model is not None and estimator.model.order > 0
    return _DISCRETISATION if integrates else _rounding(dtype)


def predictable(rows: Rows, known: Bool[Array, " q"]) -> Bool[Array, " m"]:
    """Which measurements depend only on the parameters that are `known`."""
    return rows.filled & (known | (rows.regressor == 0)).all(axis=1)


def residuals(rows: Rows, theta: Float[Array, " q"]) -> Float[Array, " m"]:
    """w − ψᵀθ for each output."""
    return rows.output - (rows.regressor * theta).sum(axis=1)


@functools.partial(jax.jit, static_argnames="floor", inline=True)
def watched(
    monitor: Monitor, rows: Rows, best: Estimate, floor: float
) -> tuple[Monitor, Bool[Array, " q"]]:
    """Add rows to the monitor, and say which columns have been more than noise.

    `best` is the least-squares estimate that includes the rows. Rows of zeros change nothing.
    """
    rows, best = jax.lax.stop_gradient((rows, best))
    counts, power = monitor.counts + rows.filled, monitor.power + rows.output**2
    size, residual = jnp.sqrt(power / jnp.maximum(counts, 1)), residuals(rows, best.theta)
    counted = predictable(rows, jnp.asarray(best.identified)) & (jnp.abs(residual) > floor * size)
    whiteness = monitor.whiteness.added(rows.regressor, residual, counted)
    rounding = _rounding(size.dtype) * size.max()
    excitation, excited = monitor.excitation.added(rows, counts).judged(
        rows, counts, best, rounding
    )
    return Monitor(counts, power, excitation, whiteness), excited


class Doubts(NamedTuple):
    """What the residuals say against the standard errors.

    Attributes:
        correlated: They are plainly correlated from row to row.
        uneven: They are plainly louder in the rows where the regressor is large.
        not_at_rest: They contradict the model's `from_rest`.
        widening: A rough factor by which each standard error for white noise is too small.
    """

    correlated: Any
    uneven: Any
    not_at_rest: Any
    widening: Any

    @classmethod
    def of(cls, estimator: AbstractEstimator, monitor: Monitor, faults: Array | None) -> "Doubts":
        """Judge the residuals that a monitor has seen. `FitState` describes `faults`."""
        whiteness, steady = monitor.whiteness, not estimator.follows_changes
        misfit = divide(whiteness.products[0, 0], monitor.power.sum())
        noisy = root(misfit) > noise_floor(estimator, misfit.dtype)
        # An estimator that forgets chases the noise, so negative correlation is its own doing.
        remembers = jnp.logical_not(estimator.forgets)
        correlated = noisy & whiteness.correlated(remembers & steady)
        uneven = noisy & whiteness.uneven() & steady
        if faults is not None:
            # Filtered residuals are never white, so they count only if the estimator finds more
            # in them than filtered noise. Its compensated errors need no widening.
            disturbed, not_at_rest = faults > 0
            none = jnp.ones(1, misfit.dtype)
            return cls(correlated & disturbed, uneven & disturbed, not_at_rest, widening=none)
        persistence = monitor.excitation.persistence(monitor.counts)
        inflation = jnp.where(correlated, whiteness.inflation(persistence), 1)
        inflation *= jnp.where(uneven, whiteness.loudness(), 1)
        if estimator.nonlinearity is not None:  # a column does not belong to one parameter
            inflation = inflation.max(keepdims=True)
        widening = jax.lax.stop_gradient(jnp.sqrt(inflation))
        return cls(correlated, uneven, jnp.zeros((), bool), widening)

    def message(self, hac: bool) -> str:
        """The warning to give, or "". With `hac`, noise that is not white needs none."""
        if self.not_at_rest:
            return f"{not_at_rest()}, so nothing is identified. Leave that out"
        kinds = {"correlated": self.correlated, "louder where the regressor is large": self.uneven}
        if hac or not (named := " and ".join(name for name, found in kinds.items() if found)):
            return ""
        return (
            f"the residuals are not white: they are {named}, so the standard errors "
            "are only rough. The noise may be coloured or uneven, θ may be changing, or a "
            'term may be missing. For such noise give cov_type="HAC"; for a θ that changes, use an '
            "estimator that follows it"
        )


def not_at_rest() -> str:
    """The start of the warning that the first rows contradict `from_rest`."""
    return f"the first rows contradict {argument('from_rest')}, which says that all starts from 0"


def _rounding(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.5
