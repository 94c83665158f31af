"""Reading one estimate, with its error bars, from filters that are weighted by their likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.numerics import Scalar, divide, root, scan_stacked
from ..core.regression import Estimate
from ..information.givens import negligible
from .belief import FilterState
from .factor import product
from .symmetries import unrevealed
from .unknowns import LAG_BEFOREHAND, LAGS, Unknowns, Vector

# How likely each hold is beforehand. What is left is for a lag of any other size.
_HOLDS = {"next": 0.6, "linear": 0.35}
_REVEALED = 0.25  # the share of a variance that may be left of the prior
_TURN = 36  # an angle is revealed if a turn has this many of its standard errors
_NEGLIGIBLE = 1e-9


def estimate_of(unknowns: Unknowns, filters: FilterState, t: Scalar, inputs: Array) -> Estimate:
    """The mean and the standard deviation of the filters' mixture, at time t."""
    prior, q = unknowns.prior(t.dtype)[1], len(unknowns.model.parameters)
    model, weights = unknowns.model, jax.nn.softmax(filters.likelihood)
    means, changes = filters.mean, jnp.zeros_like(weights)
    if unknowns.finds_lag:
        means, changes = jax.vmap(_with_likely_holds)(means, filters.factor)
    leader = means[jnp.argmax(weights)]
    periods = unknowns.periods(leader)
    means -= periods * jnp.round(divide(means - leader, periods))
    mean = leader + (weights[:, None] * (means - leader)).sum(axis=0)
    mean = jnp.clip(mean, *unknowns.limits(mean.dtype))

    def shown(z: Vector) -> Array:
        named = model.form.named(unknowns.values(t, z, inputs))
        return jnp.stack([*unknowns.theta(z), *named.values()])

    values, slopes = shown(mean), jax.jacfwd(shown)(mean)

    def added(sums: Array, member: Any) -> tuple[Array, None]:
        weight, own, change, factor, unseen = member

        def parts() -> Array:
            spread = product(slopes, factor)
            variance = (spread**2).sum(axis=1) + (slopes * (own - mean)).sum(axis=1) ** 2
            variance += change * spread[:, -1] ** 2
            return weight * jnp.stack([variance, (product(slopes, unseen) ** 2).sum(axis=1)])

        return sums + jax.lax.cond(weight < _NEGLIGIBLE, lambda: 0 * sums, parts), None

    ignored = abs(filters.unseen) < negligible(mean.dtype) * prior  # mere rounding
    if unknowns.finds_lag:  # which need not be revealed for the rest to be
        ignored = ignored.at[..., -1].set(True)
    members = weights, means, changes, filters.factor, jnp.where(ignored, 0, filters.unseen)
    variances, unseen = scan_stacked(added, jnp.stack([0 * values] * 2), members)[0]
    # A filter that linearises at a moving estimate seems to learn even what no data can tell.
    hidden = np.isin([*model.parameters, *model.observed], [*unrevealed(model)])
    if unknowns.is_open:  # so a misfit more likely means that the search has failed
        searched = np.arange(len(hidden)) < q
        hidden = hidden | searched & (filters.process.level[jnp.argmax(weights), 0] > 0)
    unseen = jnp.where(hidden, jnp.maximum(unseen, ((slopes * prior) ** 2).sum(axis=1)), unseen)
    stderr = root(jnp.maximum(variances, unseen))
    turns = jnp.zeros_like(values).at[q : q + unknowns.states].set(periods[: unknowns.states])
    sharp = (turns == 0) | (_TURN * stderr < turns)
    found = values, stderr, ~hidden & sharp & (unseen <= _REVEALED * variances)
    observed, errors, marks = (dict(zip(model.observed, x[q:], strict=True)) for x in found)
    return Estimate(
        *(x[:q] for x in found),
        observed=observed,
        observed_stderr=errors,
        observed_identified=marks,
    )


def _with_likely_holds(mean: Vector, factor: Array) -> tuple[Vector, Scalar]:
    """Allow for the lag being exactly that of a hold, where the filter took any value for likely.

    Gives the mean, and the relative change of the lag's variance. The lag is the last unknown, so
    the last column of the factor has all that moves with it.
    """
    lags, chances = np.array([(LAGS[x], chance) for x, chance in _HOLDS.items()], mean.dtype).T
    centre, width = LAG_BEFOREHAND
    deviation = factor[-1, -1]
    distances = (lags - mean[-1]) / deviation
    evidence = ((lags - centre) / width) ** 2 / 2 - distances**2 / 2 + jnp.log(width / deviation)
    weights = jax.nn.softmax(jnp.append(np.log(chances) + evidence, np.log(1 - chances.sum())))
    shift = (weights[:-1] * distances).sum()
    variance = (weights[:-1] * (distances - shift) ** 2).sum() + weights[-1] * (1 + shift**2)
    return mean + shift * factor[:, -1], variance - 1
