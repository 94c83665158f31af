"""Several filters that start at different guesses, and one that goes over the recent rows again.

An extended Kalman filter linearises at its estimate, so what it learns while that is poor stays
wrong. The bank therefore keeps the rows of each stretch of the record. A spare filter replays them,
several for each new row, from a member's latest estimate of the parameters and of the states at the
stretch's start. When it has caught up it takes that member's place. Each replay is a damped
Gauss–Newton step towards the least output error.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar, indexed, only_if, select, stacked
from .belief import FilterState
from .factor import deviations, inverse, triangular, widened
from .filter import Filter, Row

_STRETCH = 1024  # the most rows that are kept
_SPEED = 8  # the rows that are replayed for each new one
_FIRST_REPLAY = 24  # the noise is roughly known after so many rows
# A replay starts with this share of its member's information, which keeps it where the model is
# nearly linear. That much is counted twice.
_KEPT = 0.05
_WORTH = 3.0  # a stretch is replayed if it has made some unknown this many times more precise
_NARROW = 0.5  # a member's first standard deviations, as a share of the ranges'
# In log-likelihood: how far behind a member is out of the running, and where a new one begins.
_HOPELESS, _HANDICAP = 50.0, 20.0
# A member is looked at once in so many rows. The first few come round soonest, and get new states.
# Each of the others has a turn in between, and gets new parameters too.
_RENEWAL, _QUICK = 12, 3


class BankState(NamedTuple):
    """The members and the replay.

    Attributes:
        filters: The members, and last the spare.
        anchors: Each member when the stretch began, or when the member did if that was later.
        births: The row of the stretch at which that was.
        replays: How many replays it has had since.
        rows: Those of the stretch.
        filled: How many there are.
        cursor: The next of them for the spare, or −1 if it is idle.
        parent: The member whose place it will take.
        turn: 0 if the leader is replayed next, and 1 if another is.
    """

    filters: FilterState
    anchors: FilterState
    births: Float[Array, " members"]
    replays: Float[Array, " members"]
    rows: Any
    filled: Scalar
    cursor: Scalar
    parent: Scalar
    turn: Scalar


def _at(stack: Any, index: Any) -> Any:
    index = jnp.asarray(index, jnp.int32)  # a state holds only floats
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), stack)


def _with(stack: Any, index: Any, one: Any) -> Any:
    update, index = jax.lax.dynamic_update_index_in_dim, jnp.asarray(index, jnp.int32)
    return jax.tree.map(lambda old, own: update(old, own, index, 0), stack, one)


class Bank:
    """The equations of a bank of this many filters. Its methods are those of a `Filter`."""

    def __init__(self, one: Filter, members: int) -> None:
        self.filter, self.unknowns, self.members = one, one.unknowns, members

    def empty(self, row: Row) -> BankState:
        zero, each = jnp.zeros_like(row.first), jnp.zeros(self.members, row.first.dtype)
        filters = jax.vmap(self._guessed)(self._shares(zero.dtype)[np.r_[: self.members, 0]])
        anchors = stacked([self._unknowing(zero.dtype)] * self.members)
        rows = jax.tree.map(lambda x: jnp.zeros((_STRETCH, *x.shape), x.dtype), row)
        return BankState(filters, anchors, each, each, rows, zero, zero - 1, zero, zero)

    def members_of(self, state: BankState) -> FilterState:
        return indexed(state.filters, slice(-1))

    def for_new_trial(self, state: BankState, fresh: BankState) -> BankState:
        best = self._leader(state.filters)
        renewed = jax.vmap(lambda new: self.filter.for_new_trial(best, new))
        return fresh._replace(filters=renewed(fresh.filters), anchors=renewed(fresh.anchors))

    def taken(self, state: BankState, row: Row, guesses: Array, floors: Array) -> BankState:
        """Give a row to every member, and some earlier rows to the spare."""
        rows, state = state.rows, state._replace(rows=None)  # so that no branch copies them
        state = only_if(state.filled == _STRETCH, self._next_stretch, state)
        rows = _with(rows, state.filled, row)

        def turn(filters: FilterState, number: Array) -> tuple[FilterState, None]:
            replays, index = number >= self.members, jnp.minimum(number, self.members)
            place = jnp.where(replays, state.cursor + (number - self.members), state.filled)

            def taken(filters: FilterState) -> FilterState:
                known = jnp.where(replays, -1, guesses), floors
                one = self.filter.taken(_at(filters, index), _at(rows, place), *known)
                return _with(filters, index, one)

            due = ~replays | ((state.cursor >= 0) & (place <= state.filled))
            return only_if(due, taken, filters), None

        turns = jnp.arange(self.members + _SPEED, dtype=jnp.int32)
        state = state._replace(
            filters=jax.lax.scan(turn, state.filters, turns)[0],
            filled=state.filled + 1,
            cursor=jnp.where(state.cursor < 0, -1, state.cursor + _SPEED),
        )
        state = self._ranked(state)
        ends = (state.cursor < 0) | (state.cursor >= state.filled)
        state = only_if(ends & (state.filled >= _FIRST_REPLAY), self._next_replay, state)
        return only_if(state.filled % _RENEWAL == 0, self._renewed, state)._replace(rows=rows)

    def _shares(self, dtype: DTypeLike) -> Float[Array, "members unknowns"]:
        """A Latin hypercube. NumPy keeps the stream of `RandomState` the same in every version."""
        random = np.random.RandomState(0)
        places = [random.permutation(self.members) for _ in range(self.unknowns.size)]
        return jnp.asarray((np.transpose(places) + 0.5) / self.members, dtype)

    def _unknowing(self, dtype: DTypeLike) -> FilterState:
        """A filter that knows only the ranges."""
        centre, prior = self.unknowns.prior(dtype)
        return self.filter.at(centre, prior, prior)

    def _guessed(self, shares: Array) -> FilterState:
        """A filter at one guess within the ranges."""
        mean, spread = self.unknowns.prior(shares.dtype, shares)
        prior = self.unknowns.prior(shares.dtype)[1]
        return self.filter.at(mean, _NARROW * spread, prior)

    def _leader(self, filters: FilterState) -> FilterState:
        return _at(filters, jnp.argmax(filters.likelihood[:-1]))

    def _ranked(self, state: BankState) -> BankState:
        """Count likelihoods from the leader's, and put a copy of it in place of a failed member."""
        sums = (x.reshape(len(x), -1).sum(axis=1) for x in jax.tree.leaves(state.filters))
        fine = jnp.isfinite(sum(sums))
        likelihoods = jnp.where(fine, state.filters.likelihood, -jnp.inf)

        def mended(filters: FilterState) -> FilterState:
            best = self._leader(filters._replace(likelihood=likelihoods))
            copy = best._replace(likelihood=best.likelihood - 2 * _HOPELESS)
            return jax.vmap(lambda ok, one: select(ok, one, copy))(fine, filters)

        filters, top = only_if(~fine.all(), mended, state.filters), likelihoods[:-1].max()
        return state._replace(
            filters=filters._replace(likelihood=filters.likelihood - top),
            anchors=state.anchors._replace(likelihood=state.anchors.likelihood - top),
            cursor=jnp.where(fine[-1], state.cursor, -1),
        )

    def _next_replay(self, state: BankState) -> BankState:
        """Put the spare in its member's place if it has caught up, and start it on another."""
        spare, old = indexed(state.filters, -1), _at(state.filters, state.parent)
        usable = (state.cursor >= 0) & (spare.likelihood > old.likelihood - _HOPELESS)
        filters = _with(state.filters, state.parent, select(usable, spare, old))

        # The leader has every other turn. The rest take theirs in order of likelihood.
        waiting = (state.turn == 0) | (state.replays == state.replays.min())
        parent = jnp.argmax(jnp.where(waiting, filters.likelihood[:-1], -jnp.inf))
        member, anchor, birth = _at((filters, state.anchors, state.births), parent)
        after, before = (deviations(x.factor[self.unknowns.moving :]) for x in (member, anchor))
        in_time = state.filled + (state.filled - birth) / (_SPEED - 1) < _STRETCH
        begins = (_WORTH * after < before).any() & in_time & (birth + _FIRST_REPLAY <= state.filled)
        spare = only_if(begins, lambda _: self._rewound(member, anchor), spare)
        return state._replace(
            filters=_with(filters, self.members, spare),
            cursor=jnp.where(begins, birth, -1),
            parent=parent.astype(birth.dtype),
            turn=1 - state.turn,
            replays=state.replays + (np.arange(self.members) == parent),
        )

    def _rewound(self, member: FilterState, anchor: FilterState) -> FilterState:
        """The anchor, narrowed about what the member now makes of the starts and the parameters.

        The member's belief comes in as readings, so the likelihood pays for the narrowing.
        """
        moving, rest = self.unknowns.moving, 1 - _KEPT
        start = anchor._replace(
            factor=anchor.factor / rest**0.5,
            unseen=anchor.unseen / rest,
            noise=member.noise,
            process=anchor.process._replace(level=member.process.level),
            speeds=member.speeds,
            rows=member.rows,
            likelihood=anchor.likelihood - (len(member.mean) - moving) * math.log(_KEPT) / 2,
            origin=member.mean,
        )

        def told(state: FilterState, h: Array) -> tuple[FilterState, None]:
            h = jnp.concatenate([jnp.zeros(moving, h.dtype), h])
            error = (h * (member.mean - state.mean)).sum()
            return state.measured(h, error, jnp.asarray(1 / _KEPT, h.dtype)), None

        # A member that has come a long way is surer than it should be.
        way = _KEPT**0.5 / 2 * abs(member.mean - member.origin)[moving:]
        rows = inverse(widened(member.factor[moving:, moving:], way))
        return jax.lax.scan(told, start, rows, reverse=True)[0]

    def _renewed(self, state: BankState) -> BankState:
        """Replace a hopeless member by the leader, with its states or all its unknowns in doubt."""
        unknowns, best = self.unknowns, self._leader(state.filters)
        rounds, index = jnp.divmod(state.filled / _RENEWAL, _QUICK + 1)
        # Beside a state that wanders, quite other parameters can fit a short stretch better.
        afresh = (index == _QUICK) & (not unknowns.model.wanders)
        index = jnp.where(index == _QUICK, _QUICK + rounds % max(self.members - _QUICK, 1), index)
        index = index % self.members
        old, shares = _at((state.filters, self._shares(index.dtype)), index)
        turned = index > 0  # the first keeps the leader's angles, and is the likelier for that
        n, periods = unknowns.states, unknowns.periods(best.mean)[: unknowns.states]
        sizes = abs(best.mean[:n]) + deviations(best.factor[:n])
        kept = (np.arange(unknowns.size) < unknowns.moving + unknowns.copies) | ~afresh

        def renewed(new: FilterState) -> FilterState:
            factor = jnp.where(kept[:, None] & kept, best.factor, ~kept[:, None] * new.factor)
            one = best._replace(
                mean=jnp.where(kept, best.mean, new.mean)
                .at[:n]
                .add((shares[:n] - 0.5) * periods * turned),
                factor=widened(factor, jnp.where(periods > 0, periods / 8, sizes)) if n else factor,
                unseen=jnp.where(kept[:, None], best.unseen, new.unseen),
                process=best.process._replace(information=0 * best.process.information),
                likelihood=best.likelihood
                - jnp.where(afresh | turned & periods.any(), _HOPELESS, _HANDICAP),
            )
            return self._copied(one)

        def replaced(state: BankState) -> BankState:
            pair = stacked([self._guessed(shares), self._unknowing(shares.dtype)])
            one, anchor = (indexed(jax.lax.map(renewed, pair), k) for k in range(2))
            own = one, anchor, state.filled, state.replays.min()
            filters, anchors, births, replays = _with(state[:4], index, own)
            return state._replace(filters=filters, anchors=anchors, births=births, replays=replays)

        replayed = (state.cursor >= 0) & (state.parent == index)
        due = (old.likelihood < -_HOPELESS) & (old.copies_starts == 0) & ~replayed
        return only_if(due, replaced, state)

    def _next_stretch(self, state: BankState) -> BankState:
        """Anchor every member at the present."""
        anchors, zero = jax.lax.map(self._copied, self.members_of(state)), 0 * state.filled
        filters = jax.tree.map(lambda old, new: old.at[:-1].set(new), state.filters, anchors)
        each = 0 * state.births
        return BankState(filters, anchors, each, each, None, zero, zero - 1, zero, zero)

    def _copied(self, state: FilterState) -> FilterState:
        """Make the copy of the states equal to them."""
        n, moving = self.unknowns.states, self.unknowns.moving
        if not n:
            return state._replace(copies_starts=0 * state.copies_starts)
        order = np.r_[:moving, :n, moving + n : self.unknowns.size]
        rows, front = state.factor[order], moving + n
        # A little noise keeps the factor invertible where the parameters fix a state.
        added = jnp.diag(0.003 * deviations(state.factor[:moving]))[order[:front]]
        block = triangular(jnp.concatenate([rows[:front, :front], added], axis=1))
        return state._replace(
            mean=state.mean[order],
            factor=rows.at[:front, :front].set(block),
            unseen=state.unseen[order],
            mean_slopes=state.mean_slopes[:, order],
            covariance_slopes=tuple(x[order][:, order] for x in state.covariance_slopes),
            copies_starts=0 * state.copies_starts,
            origin=state.mean[order],
        )
