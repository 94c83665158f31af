"""Least squares under several accounts of how θ has changed, each weighted by its predictions.

The standing hypotheses are random walks at fixed rates, of which the first is a constant. A
surprising row founds challengers, as copies of the best hypothesis: one in which each parameter has
just jumped, one in which all have, and one in which the noise has changed. A challenger that wins
clearly takes the place of the standing hypothesis that it came from.

A hypothesis that falls far behind starts again from the best, as in Viterbi's algorithm. Nothing is
averaged into a factor, so that the constant one stays exact least squares.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.numerics import Scalar, Tree, divide, root, select
from ..core.regression import Estimate, Rows
from .givens import Swept
from .levels import Levels, Steps
from .noise import OUTLIER, Noise
from .triangle import Triangle

# Logarithms of chances: that θ drifts from the start, and that at a given row its rate changes, it
# jumps, or the noise changes.
_DRIFTS, _SWITCHES, _JUMPS, _NOISE_CHANGES = (math.log(x) for x in (0.5, 1e-4, 1e-4, 1e-6))
_HOPELESS = -1e3
# A challenger takes over with this lead, and is founded by a residual of this many deviations.
_CLEAR_LEAD, _SURPRISING = 4.0, 3.0
# In samples. A challenger has no say until it is older than this.
_LONGEST_GLITCH = 2
# The variance of a jump, over that which would just explain the residual.
_ROOM, _OUTGROWN = 9.0, 50.0
# Unless the residual is larger, a jump changes w by no more than w's own size.
_LARGE_RESIDUAL = 100.0
# A hypothesis with less than this share of the best one's weight does not enter the estimate.
_IGNORED = 0.01
# A drift that keeps its direction leaves more error than a random walk that predicts as well.
_LAG = 1.5
# A repeated output is taken for quantised once the noise is known from this many rows.
_NOISE_KNOWN = 16


class Hypothesis(NamedTuple):
    """One account of the data. Variances of θ are in units of the noise's.

    Attributes:
        weight: the logarithm of its chance, less that of the best.
        rate: the index of its drift rate.
        owed: the variance of changes that wait for their column to be excited again. Until then
            noise could only push those parameters about.
        age: rows since it was founded, counted until it has a say.
        room: the squared residual for which its jump was sized.
        jumped: 1 if it has a jump that no standing hypothesis has taken over.
    """

    factor: Triangle
    noise: Noise
    weight: Scalar
    rate: Scalar
    owed: Float[Array, " q"]
    age: Scalar
    room: Scalar
    jumped: Scalar


class Seen(NamedTuple):
    """What a row showed to the best hypothesis.

    Attributes:
        surprise: its residual, in standard deviations.
        directions: its regressor, each column with the earlier ones regressed out.
        telling: whether it says anything of a change. A gap does not, nor a row in a new direction,
            nor a quantised value that stays where it was expected.
        jumped: whether a jump has just been accepted.
    """

    surprise: Scalar
    directions: Float[Array, " q"]
    telling: Bool[Array, ""]
    jumped: Bool[Array, ""]


class Hypotheses(eqx.Module):
    """`each` is stacked: one for each of `rates`, q + 1 jumps, and last the change of noise."""

    each: Hypothesis
    levels: Levels
    steps: Steps
    rates: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def empty(cls, like: Rows, rates: tuple[float, ...]) -> "Hypotheses":
        zero = jnp.zeros((), like.output.dtype)
        return cls.of(like, rates, Triangle.empty(like), Noise.empty(zero), Levels.empty(like))

    @classmethod
    def of(
        cls, like: Rows, rates: tuple[float, ...], factor: Triangle, noise: Noise, levels: Levels
    ) -> "Hypotheses":
        """All starting from the same knowledge."""
        q, standing, zero = like.parameters, len(rates), jnp.zeros((), like.output.dtype)
        weights = [0.0, *[_DRIFTS] * (standing - 1), *[_HOPELESS] * (q + 2)]
        age = zero + _LONGEST_GLITCH * like.output.size + 1
        one = Hypothesis(factor, noise, zero, zero, jnp.zeros(q, zero.dtype), age, zero, zero)
        each = _copies(one, len(weights))._replace(
            weight=jnp.array(weights, zero.dtype),
            rate=jnp.array([*range(standing), *[0] * (q + 2)], zero.dtype),
        )
        return cls(each, levels, Steps.empty(like), rates)

    def added(self, rows: Rows, steps: Scalar) -> "Hypotheses":
        """Take in a sample that comes this many usual steps after the last."""
        own, quanta = self.drifted(steps).with_outputs(rows)
        return over_rows(lambda own, given: own.with_row(*given), own, (rows.augmented, quanta))[0]

    def drifted(self, steps: Scalar) -> "Hypotheses":
        rates = jnp.array(self.rates, steps.dtype)[self.each.rate.astype(jnp.int32)]
        owed = self.each.owed + divide(steps * rates[:, None], self.levels.regressor)
        return self._with(self.each._replace(owed=owed))

    def with_outputs(self, rows: Rows) -> tuple["Hypotheses", Float[Array, " m"]]:
        """Before a sample's rows. Gives the `quantum` of each, for `with_row`."""
        steps, quanta = self.steps.after(rows)
        return Hypotheses(self.each, self.levels, steps, self.rates), quanta

    def with_row(
        self,
        row: Float[Array, " q+1"],
        quantum: Scalar,
        evidence: Scalar | None = None,
        trust: Scalar | float = 1.0,
    ) -> tuple["Hypotheses", Seen]:
        """Take in [ψ | w].

        Args:
            row: The row.
            quantum: The output's, if it has repeated its value, or else 0.
            evidence: The log-likelihood ratio that it takes to accept a jump.
            trust: What a row's likelihood counts for, where the noise is correlated.
        """
        best, levels = self.best(), self.levels.with_row(row, self.steps.last.size)
        floor = _rounding(levels, row)
        swept = best.factor.with_row(row)[1]
        residual, variance = _residual(swept), jnp.maximum(best.noise.variance, floor)
        surprise = best.noise.surprise(residual, floor)
        stuck = jnp.abs(residual) < jnp.minimum(0.75 * quantum, OUTLIER * root(variance))
        stuck &= best.noise.samples >= _NOISE_KNOWN
        telling = (swept.weight > 0) & (row != 0).any() & ~stuck
        surprised = telling & (jnp.abs(surprise) > _SURPRISING)
        # A plant at rest can seem free of noise, if its sensor is quantised.
        may_fall = ~levels.any_at_rest()

        sizes = jnp.minimum(
            _ROOM * divide(residual**2, levels.recent[:-1]),
            divide(jnp.maximum(levels.output, _LARGE_RESIDUAL * residual**2), levels.regressor),
        )
        jumps, at_once = _jumps(best, levels, sizes / variance)
        jumps = jumps._replace(weight=jumps.weight + _JUMPS, room=jnp.full_like(row, residual**2))
        level = jnp.maximum(jnp.where(surprised, residual**2, best.noise.recent), floor)
        founded = jnp.append(
            jnp.full(row.size, surprised), surprised | (best.noise.has_fallen & may_fall)
        )
        outlier = telling & (jnp.abs(surprise) > OUTLIER)
        # Challengers that chance has founded must not keep out those of a real event.
        favour = jnp.where(outlier & (best.noise.glitch == 0), -_JUMPS - _CLEAR_LEAD, 0)
        each, founded = self._founded(jumps, _other_noise(best, level, variance), founded, favour)
        # The first row of a jump may happen to show little of it.
        young = surprised & (each.age <= _LONGEST_GLITCH * self.steps.last.size)
        more = young & (residual**2 > _OUTGROWN * each.room)
        each = each._replace(room=jnp.where(more, residual**2, each.room))
        at_once = (founded | more)[:, None] * jnp.pad(at_once, ((len(self.rates), 1), (0, 0)))

        released = each.owed * levels.excited() * telling
        factor = jax.vmap(Triangle.widened)(each.factor, released + at_once)
        each = each._replace(factor=factor, owed=each.owed - released)
        glitch = _LONGEST_GLITCH * self.steps.last.size
        each, density = jax.vmap(lambda one: _tested(one, row, floor, telling, may_fall, glitch))(each)
        counted = telling & (best.noise.samples > 0)
        each = each._replace(weight=each.weight + jnp.where(counted, trust * density, 0))

        # An outlier says nothing of the signals' sizes either.
        levels = select(outlier | (row == 0).all(), self.levels, levels)
        lead = _CLEAR_LEAD if evidence is None else jnp.maximum(evidence + _JUMPS, _CLEAR_LEAD)
        own, jumped = Hypotheses(each, levels, self.steps, self.rates)._settled(lead)
        return own, Seen(surprise, jnp.stack(swept.directions), telling, jumped)

    def after_a_jump(self) -> "Hypotheses":
        """When θ is known to have just jumped, by any amount and in any of its parameters."""
        best, levels = self.best(), self.levels
        variance = jnp.maximum(best.noise.variance, _rounding(levels, levels.usual[:1] * 0))
        size = jnp.maximum(levels.output / variance, _LARGE_RESIDUAL)
        jumps, at_once = _jumps(best, levels, divide(size, levels.regressor))
        factor = jax.vmap(Triangle.widened)(jumps.factor, at_once)
        others = _copies(best._replace(weight=best.weight + _HOPELESS), len(self.rates) + 1)
        jumps = jumps._replace(factor=factor, age=jnp.full_like(jumps.age, best.age))
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b, a[:1]]), others, jumps)
        return self._with(each._replace(jumped=jnp.zeros_like(each.jumped)))

    def best(self) -> Hypothesis:
        return _picked(self.each, _first_greatest(self._say()))

    def estimate(self) -> Estimate:
        """The weighted mean. Its error includes how far the hypotheses differ."""
        each, say = self.each, self._say()
        shares = jnp.maximum(jnp.exp(say - say.max()) - _IGNORED, 0)[:, None]
        shares /= shares.sum()
        found = jax.vmap(Triangle.solution)(each.factor)
        determined = (found.determined | (shares == 0)).all(axis=0)
        theta = (shares * found.theta).sum(axis=0)
        scale = each.noise.variance * jnp.where(each.rate > 0, _LAG, 1)
        own = scale[:, None] * (found.spread + each.owed)
        variance = (shares * (own + (found.theta - theta) ** 2)).sum(axis=0)
        identified = determined & (each.noise.samples[0] > 0)
        stderr = jnp.where(identified, root(variance), jnp.inf)
        return Estimate(jnp.where(determined, theta, 0), stderr, identified)

    def _with(self, each: Hypothesis) -> "Hypotheses":
        return Hypotheses(each, self.levels, self.steps, self.rates)

    def _say(self) -> Float[Array, " hypotheses"]:
        """The weights, but none for a challenger that may yet prove to be a glitch."""
        grown = self.each.age > _LONGEST_GLITCH * self.steps.last.size
        return jnp.where(grown, self.each.weight, 2 * _HOPELESS)

    def _founded(
        self, jumps: Hypothesis, noise: Hypothesis, called: Bool[Array, " q+2"], favour: Scalar
    ) -> tuple[Hypothesis, Bool[Array, " hypotheses"]]:
        """With the new challengers that are called for, and likelier than the old ones."""
        standing = len(self.rates)
        new = jax.tree.map(
            lambda old, a, b: jnp.concatenate([old[:standing], a, b[None]]), self.each, jumps, noise
        )
        founded = jnp.pad(called, (standing, 0)) & (new.weight + favour > self.each.weight)
        return jax.vmap(select)(founded, new, self.each), founded

    def _settled(self, lead_for_a_jump: Scalar | float) -> tuple["Hypotheses", Bool[Array, ""]]:
        """After a challenger that leads clearly has taken over, and stragglers have started anew."""
        each, say, index = self.each, self._say(), np.arange(len(self.each.weight))
        standing, leading = index < len(self.rates), _first_greatest(say)
        leader = _picked(each._replace(factor=None), leading)
        # A jump has to beat louder noise too.
        rivals = standing | ((index == index[-1]) & (each.jumped < leader.jumped))
        lead = leader.weight - jnp.where(rivals, each.weight, -jnp.inf).max()
        won = lead > jnp.where(leader.jumped > 0, lead_for_a_jump, _CLEAR_LEAD)

        chosen = jnp.where(won, leading, _first_greatest(jnp.where(standing, say, -jnp.inf)))
        source = _picked(each, chosen)
        offered = source.weight + jnp.where(index == source.rate, 0, _SWITCHES).astype(say.dtype)
        anew = _copies(source, index.size)._replace(weight=offered, rate=each.rate)
        each = jax.vmap(select)(standing & (offered > each.weight), anew, each)
        weight = jnp.where(won & leading, _HOPELESS, each.weight - say.max())
        jumped = jnp.where(won & (leader.jumped > 0), 0, each.jumped)
        each = each._replace(weight=jnp.maximum(weight, _HOPELESS), jumped=jumped)
        return self._with(each), won & (leader.jumped > 0)


def over_rows(take, start, rows):
    """`jax.lax.scan`, with no loop for a single output."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(take, start, rows)
    end, seen = take(start, jax.tree.map(lambda x: x[0], rows))
    return end, jax.tree.map(lambda x: x[None], seen)


def _jumps(
    parent: Hypothesis, levels: Levels, variances: Float[Array, " q"]
) -> tuple[Hypothesis, Float[Array, "q+1 q"]]:
    """In each parameter alone, and in all. Also gives the variances that are not left owing."""
    q, activity = variances.size, levels.activity()
    # Of two columns that explain a residual, suspect the one that is at its usual size.
    alone = 2 * jnp.log(jnp.maximum(activity, 1e-3)) - math.log(q)
    each = _copies(parent._replace(age=0 * parent.age, jumped=1 + 0 * parent.jumped), q + 1)
    together = variances * levels.excited()
    owed = each.owed + jnp.pad((variances - together)[None], ((q, 0), (0, 0)))
    each = each._replace(weight=each.weight + jnp.pad(alone, (0, 1)), owed=owed)
    return each, jnp.concatenate([jnp.diag(variances), together[None]])


def _other_noise(parent: Hypothesis, level: Scalar, before: Scalar) -> Hypothesis:
    return _rescaled(parent, level / before)._replace(
        noise=Noise.changed_to(level), weight=parent.weight + _NOISE_CHANGES, age=0 * parent.age
    )


def _rescaled(one: Hypothesis, ratio: Scalar) -> Hypothesis:
    """With the same covariance of θ, for noise of `ratio` times the variance."""
    return one._replace(factor=one.factor.faded(ratio), owed=one.owed / ratio)


def _tested(
    one: Hypothesis,
    row: Float[Array, " q+1"],
    floor: Scalar,
    telling: Bool[Array, ""],
    may_fall: Bool[Array, ""],
    longest_glitch: int,
) -> tuple[Hypothesis, Scalar]:
    """After the row, with the logarithm of the density that it gave to it."""
    factor, swept = one.factor.with_row(row)
    residual, noise = _residual(swept), one.noise
    outlier = telling & (jnp.abs(noise.surprise(residual, floor)) > OUTLIER)
    stretch = jnp.log(jnp.maximum(swept.weight, jnp.finfo(row.dtype).tiny)) / 2
    density = noise.log_density(residual, floor, longest_glitch) + stretch
    learnt = select(telling, noise.after(residual, outlier, may_fall), noise)
    age = jnp.minimum(one.age + (row != 0).any(), longest_glitch + 1)
    one = one._replace(factor=select(outlier, one.factor, factor), noise=learnt, age=age)
    # What was learnt at the old level of noise must not depend on the first guess of the new one.
    ratio = jnp.maximum(learnt.variance, floor) / jnp.maximum(noise.variance, floor)
    return _rescaled(one, jnp.where(noise.settling > 0, ratio, 1)), density


def _residual(swept: Swept) -> Scalar:
    return root(swept.weight) * swept.rest[0]


def _rounding(levels: Levels, row: Float[Array, " columns"]) -> Scalar:
    """The least variance that noise is taken to have."""
    info = jnp.finfo(row.dtype)
    return jnp.maximum(float(info.eps) ** 1.25 * (levels.output + row[-1] ** 2), float(info.tiny) ** 0.9)


def _copies(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _first_greatest(values: Float[Array, " n"]) -> Bool[Array, " n"]:
    return np.arange(values.size) == jnp.argmax(values)


def _picked(stacked: Tree, chosen: Bool[Array, " n"]) -> Tree:
    index = jnp.argmax(chosen)
    return jax.tree.map(lambda x: x[index], stacked)
