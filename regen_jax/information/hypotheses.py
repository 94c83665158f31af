"""Multiple-model estimation of a θ that may change: filters weighted by how well they predict.

The standing hypotheses are random walks at fixed rates, of which the first is a constant. A large
residual starts challengers, as copies of the best hypothesis: one in which each parameter has just
jumped, one in which all have, and one in which the noise has changed. A challenger that wins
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

from ..core.numerics import Scalar, divide, indexed, root, scan_stacked, select, updated_if
from ..core.regression import Estimate, Rows
from .hypothesis import Hypothesis, Row, copies, residual_of
from .noise import OUTLIER, Noise
from .powers import ColumnPowers
from .quantisation import QuantisationDetector, QuantisationStep
from .triangle import Triangle

_DRIFTS = math.log(0.5)  # the log-prior that θ drifts from the start
_CHANGES = math.log(1e-4)  # the log-prior that a change comes at a given row
_HOPELESS = -1e3  # the log-probability of an idle challenger
_SURPRISING = 3.0  # a residual of this many deviations starts challengers
_CLEAR_LEAD = 4.0  # a challenger takes over with this lead in log-probability
_ROOM = 4.0  # the variance of a jump, over that which would just explain the residual
_OUTGROWN = 40.0  # a jump is sized again if a later squared residual is this many times greater
# At the usual size of ψ, a jump adds to w at most w's usual power, or this many squared residuals.
_LARGE_RESIDUAL = 10.0
# A hypothesis with less than this share of the best one's weight does not enter the estimate.
_IGNORED = 0.01
# Nor does one move θ̂ until it is this many times as likely as the constant. It widens the error.
_DOUBT = 2.0
# A drifting hypothesis has its variance multiplied by this, as θ̂ lags behind a steady drift.
_LAG = 1.5


class RowReport(NamedTuple):
    """How a row looked to the best hypothesis.

    Attributes:
        surprise: its residual, in standard deviations.
        directions: its regressor, each column with the earlier ones regressed out.
        telling: whether its residual is more than a quantised output could cause.
        jumped: whether a jump has just been accepted.
    """

    surprise: Scalar
    directions: Float[Array, " q"]
    telling: Bool[Array, ""]
    jumped: Bool[Array, ""]


class Hypotheses(eqx.Module):
    """The bank of filters. `each` stacks one for each drift rate, q + 1 jumps and a new noise."""

    each: Hypothesis
    levels: ColumnPowers
    quanta: QuantisationDetector
    rates: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def empty(cls, like: Rows, rates: tuple[float, ...]) -> "Hypotheses":
        q, standing, zero = like.parameters, len(rates), jnp.zeros((), like.output.dtype)
        weights = [0.0, *[_DRIFTS] * (standing - 1), *[_HOPELESS] * (q + 2)]
        factor, noise = Triangle.empty(like), Noise(zero, zero, zero, zero, zero)
        owed = jnp.zeros(q, zero.dtype)
        one = Hypothesis(factor, noise, zero, zero, owed, waits=zero, room=zero, jumped=zero)
        each = copies(one, len(weights))._replace(
            weight=jnp.array(weights, zero.dtype),
            rate=jnp.array([*range(standing), *[0] * (q + 2)], zero.dtype),
        )
        return cls(each, ColumnPowers.empty(like), QuantisationDetector.empty(like), rates)

    def added(self, rows: Rows, steps: Scalar) -> "Hypotheses":
        """Take in a sample that comes this many usual steps after the last."""
        # Each drift adds variance, which is owed until its column is excited. `rate` is an index.
        rates = jnp.array(self.rates, steps.dtype)[self.each.rate.astype(jnp.int32)]
        owed = self.each.owed + divide(steps * rates[:, None], self.levels.regressor)
        own, quanta = self._with(self.each._replace(owed=owed)).with_outputs(rows)
        return scan_stacked(lambda x, given: x.with_row(*given), own, (rows.augmented, quanta))[0]

    def with_outputs(self, rows: Rows) -> tuple["Hypotheses", QuantisationStep]:
        """Begin a sample. Gives the quantisation step of each of its rows, for `with_row`."""
        quanta, each = self.quanta.after(rows)
        return Hypotheses(self.each, self.levels, quanta, self.rates), each

    def with_row(
        self,
        values: Float[Array, " q+1"],
        quantum: QuantisationStep,
        evidence: Scalar | float = 0.0,
        trust: Scalar | float = 1.0,
    ) -> tuple["Hypotheses", RowReport]:
        """Take in a row: start challengers, update and weigh all the filters, and pick a winner.

        Args:
            values: [ψ | w].
            quantum: The quantisation step of w.
            evidence: The least log-likelihood ratio for which a jump is accepted.
            trust: What the row's likelihood counts for, where the noise is correlated.
        """
        best, levels = self._best(), self.levels.with_row(values, self._outputs)
        swept = best.factor.with_row(values)[1]
        residual = residual_of(swept)
        rounding = _rounding_variance(levels.output + values[-1] ** 2)
        floor = jnp.maximum(rounding, quantum.proven**2 / 12)
        deviation = root(jnp.maximum(best.noise.variance, floor))
        # A residual below `hidden` may be only quantisation. `Row` describes the other facts.
        measures, hidden = (swept.weight > 0) & (values != 0).any(), quantum.hides(deviation)
        # A jump that explains the rows must go on being weighed, until it is accepted.
        unseen = jnp.where(best.jumped > 0, 0, hidden)
        # Behind a filter, a quantised plant at rest seems free of noise.
        row = Row(values, floor, measures, unseen, may_fall=~levels.any_at_rest() & (hidden == 0))
        tests, surprise = row.tests(residual), best.noise.surprise(residual, floor)

        steady = indexed(self.each, jnp.argmax(self.each.weight[: len(self.rates)]))
        each, jumps = updated_if(
            (jnp.abs(surprise) > _SURPRISING) | (steady.noise.has_fallen & row.may_fall),
            lambda _: self._with_challengers(best, steady, levels, row, residual),
            (self.each, jnp.zeros_like(self.each.owed)),
        )
        # The Kalman filters' time update, and then their measurement update.
        released = each.owed * levels.excited() * tests
        steps = released + jumps
        factor = updated_if(
            (steps > 0).any(), lambda old: jax.vmap(Triangle.widened)(old, steps), each.factor
        )
        each = each._replace(factor=factor, owed=each.owed - released)
        each, density, missed = jax.vmap(lambda one: one.tested(row, self._outputs))(each)
        # A row that the best predicts to within a quantisation step is no evidence for it. But it
        # counts against those that missed it, and those that expected θ to have moved.
        loss = jnp.where(missed, jnp.minimum(density - density[jnp.argmax(self._votes())], 0), 0)
        expected = (each.owed * levels.excited() * values[:-1] ** 2).sum(axis=1) * deviation**2
        loss -= jnp.log1p(divide(expected, unseen**2)) / 2
        gain = jnp.where(best.noise.samples > 0, trust * jnp.where(tests, density, loss), 0)
        each = each._replace(weight=each.weight + gain)

        # An outlier says nothing of the signals' sizes either.
        passed_over = (tests & (jnp.abs(surprise) > OUTLIER)) | (values == 0).all()
        own = Hypotheses(each, select(passed_over, self.levels, levels), self.quanta, self.rates)
        own, jumped = own._settled(jnp.maximum(evidence + _CHANGES, _CLEAR_LEAD))
        telling = tests & (jnp.abs(residual) >= quantum.reach(deviation))
        return own, RowReport(surprise, swept.directions, telling, jumped)

    def after_a_jump(self, slight: Bool[Array, ""], share: Scalar) -> "Hypotheses":
        """The bank once θ is known to have jumped, by this share of the noise if `slight`."""
        best, levels = self._best(), self.levels
        variance = jnp.maximum(best.noise.variance, _rounding_variance(levels.output))
        size = jnp.where(slight, share, jnp.maximum(levels.output / variance, _LARGE_RESIDUAL))
        jumps, variances = best.jumps(levels, divide(size, levels.regressor), self._outputs)
        jumps = jumps._replace(factor=jax.vmap(Triangle.widened)(jumps.factor, variances))
        others = copies(best._replace(weight=best.weight + _HOPELESS), len(self.rates) + 1)
        each = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b, a[:1]]), others, jumps)
        zeros = jnp.zeros_like(each.weight)
        return self._with(each._replace(rate=self.each.rate, waits=zeros, jumped=zeros))

    def estimate(self) -> Estimate:
        """The weighted mean of the filters, which favours the constant, with their spread."""
        each, votes = self.each, self._votes()
        chances = jnp.exp(votes - votes.max())[:, None]
        shares = _normalised(chances - _IGNORED)
        doubt = _DOUBT * chances[0] * (np.arange(votes.size) > 0)[:, None]
        found = jax.vmap(Triangle.solution)(each.factor)
        determined = (found.determined | (shares == 0)).all(axis=0)
        theta = (_normalised(chances - _IGNORED - doubt) * found.theta).sum(axis=0)
        scale = each.noise.variance * jnp.where(each.rate > 0, _LAG, 1).astype(theta.dtype)
        own = scale[:, None] * (found.spread + each.owed)
        variance = (shares * (own + (found.theta - theta) ** 2)).sum(axis=0)
        identified = determined & (each.noise.samples[0] > 0)
        stderr = jnp.where(identified, root(variance), jnp.inf)
        return Estimate(jnp.where(determined, theta, 0), stderr, identified)

    def information(self) -> Triangle:
        """The best hypothesis, as least squares on some rows with its level of noise."""
        factor, noise, *_ = self._best()
        count = noise.samples + factor.solution().rank
        return Triangle(factor.pivots, factor.energy, noise.variance * noise.samples, count)

    @property
    def _outputs(self) -> int:
        return self.quanta.least.size

    def _with(self, each: Hypothesis) -> "Hypotheses":
        return Hypotheses(each, self.levels, self.quanta, self.rates)

    def _votes(self) -> Float[Array, " hypotheses"]:
        """The log-probabilities, with none for a challenger that is still waiting."""
        return jnp.where(self.each.waits > 0, 2 * _HOPELESS, self.each.weight)

    def _best(self) -> Hypothesis:
        return indexed(self.each, jnp.argmax(self._votes()))

    def _with_challengers(
        self, best: Hypothesis, steady: Hypothesis, levels: ColumnPowers, row: Row, residual: Scalar
    ) -> tuple[Hypothesis, Float[Array, "hypotheses q"]]:
        """Start the challengers that this residual calls for. Also gives their jumps' variances.

        `steady` is the best of the standing hypotheses.
        """
        surprise = best.noise.surprise(residual, row.floor)
        old, standing, square = self.each, len(self.rates), residual**2
        surprised = row.tests(residual) & (jnp.abs(surprise) > _SURPRISING)
        sizes = jnp.minimum(
            _ROOM * divide(square, levels.recent[:-1]),
            divide(jnp.maximum(levels.output, _LARGE_RESIDUAL * square), levels.regressor),
        )
        unit = jnp.maximum(best.noise.variance, row.floor)
        parent = best._replace(weight=best.weight + _CHANGES, room=square)
        jumps, variances = parent.jumps(levels, sizes / unit, self._outputs)
        # Louder noise is the rival of a jump, so it must not build on one.
        level = jnp.maximum(jnp.where(surprised, square / _ROOM, steady.noise.recent), row.floor)
        noise = steady.with_noise(level, row.floor, self._outputs)
        # A fast drift passes for louder noise too, so this challenger has at most the middle rate.
        rate = jnp.where(surprised, jnp.minimum(steady.rate, standing // 2), steady.rate)
        noise = noise._replace(weight=steady.weight + _CHANGES, rate=rate)
        new = jax.tree.map(
            lambda kept, a, b: jnp.concatenate([kept[:standing], a, b[None]]), old, jumps, noise
        )
        place = np.arange(old.weight.size)
        is_jump, is_noise = (place >= standing) & (place < place[-1]), place == place[-1]
        fallen = steady.noise.has_fallen & row.may_fall
        called = surprised & (is_jump | is_noise) | is_noise & fallen
        # A challenger replaces a less likely one. The first outlier of a run gives jumps a bonus,
        # and replaces any that has lost, lest those started by chance keep out a real event's.
        event = is_jump & (jnp.abs(surprise) > OUTLIER) & (best.noise.glitch == 0)
        started = called & (new.weight - event * (_CHANGES + _CLEAR_LEAD) > old.weight)
        started |= surprised & event & (old.waits == 0) & (old.weight < best.weight)
        # But a jump that still explains the rows keeps what it has learnt from them.
        explains = jax.vmap(lambda one: one.expects(row))(old) & (old.weight > new.weight)
        started &= ~(is_jump & (old.jumped > 0) & explains)
        # Louder noise always replaces a noise challenger that is not clearly louder than before.
        started |= surprised & is_noise & (old.noise.variance < 2 * steady.noise.variance)
        each = jax.vmap(select)(started, new, old)
        # The first row of a jump may happen to show little of it.
        outgrown = surprised & is_jump & (each.waits > 0) & (square > _OUTGROWN * each.room)
        each = each._replace(room=jnp.where(outgrown, square, each.room))
        return each, (started | outgrown)[:, None] * jnp.pad(variances, ((standing, 1), (0, 0)))

    def _settled(self, lead_for_a_jump: Array) -> tuple["Hypotheses", Bool[Array, ""]]:
        """Let a clear winner take over and restart the losers. Says if a jump was accepted."""
        each, votes, place = self.each, self._votes(), np.arange(self.each.weight.size)
        standing, leader = place < len(self.rates), jnp.argmax(votes)
        jumped = each.jumped[leader]
        # A jump has to beat louder noise too.
        rivals = standing | ((place == place[-1]) & (jumped > 0))
        lead = votes.max() - jnp.where(rivals, each.weight, -jnp.inf).max()
        won = lead > jnp.where(jumped > 0, lead_for_a_jump, _CLEAR_LEAD)

        source = indexed(each, jnp.where(won, leader, jnp.argmax(votes[: len(self.rates)])))
        offered = source.weight + jnp.where(place == source.rate, 0, _CHANGES).astype(votes.dtype)
        anew = copies(source, place.size)._replace(weight=offered, rate=each.rate)
        each = jax.vmap(select)(standing & (offered > each.weight), anew, each)
        weight = jnp.where(won & (place == leader), _HOPELESS, each.weight - votes.max())
        accepted = won & (jumped > 0)
        each = each._replace(
            weight=jnp.maximum(weight, _HOPELESS), jumped=jnp.where(accepted, 0, each.jumped)
        )
        return self._with(each), accepted


def _normalised(sizes: Array) -> Array:
    sizes = jnp.maximum(sizes, 0)
    return sizes / sizes.sum()


def _rounding_variance(power: Scalar) -> Scalar:
    """The least variance that the noise on an output of this power is taken to have."""
    info = jnp.finfo(power.dtype)
    return jnp.maximum(float(info.eps) ** 1.25 * power, float(info.tiny) ** 0.9)
