"""Several filters that start at different guesses, and one that goes over the recent rows again.

An extended Kalman filter linearises at its estimate, so what it learns while that is poor stays
wrong. The bank therefore keeps the rows of each stretch of the record. A spare filter replays them,
several for each new row, from a member's latest estimate of the parameters and of the states at the
stretch's start. When it has caught up it takes that member's place. Each replay is a damped
Gauss–Newton step towards the least output error.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.numerics import Scalar, indexed, select, stacked
from .belief import FilterState
from .factor import deviations, inverse, triangular, widened
from .filter import Filter, Row
from .unknowns import K

STRETCH = int(K("STRETCH", 1024))
_SPEED = int(K("SPEED", 8))  # the rows that are replayed for each new one
_FIRST_REPLAY = int(K("FIRST", 24))  # the noise is roughly known after so many rows
# A replay starts with this share of its member's information, which keeps it where the model is
# nearly linear. That much is counted twice.
_KEPT = K("KEPT", 0.05)
# A stretch is replayed if it has made some unknown this many times more precise.
_WORTH = K("WORTH", 3.0)
_NARROW = K("NARROW", 0.5)  # a member's first standard deviations, as a share of the ranges'
# In log-likelihood: how far behind a member is out of the running, and where a new one begins.
_HOPELESS, _HANDICAP = K("HOPELESS", 50.0), K("HANDICAP", 20.0)
_RENEWAL = int(K("RENEWAL", 8))  # a member is looked at once in so many rows
_NEVER = 1e6  # the count of replays for a member that has no anchor, as it is newer


class BankState(NamedTuple):
    """The members and the replay.

    Attributes:
        filters: The members, and last the spare.
        anchors: Each member at the start of the stretch.
        rows: Those of the stretch.
        filled: How many there are.
        cursor: How many of them the spare has taken, or −1 if it is idle.
        parent: The member whose place it will take.
        turn: 0 if the leader is replayed next, and 1 if another is.
        replays: How many replays each member has had in this stretch.
    """

    filters: FilterState
    anchors: FilterState
    rows: Row
    filled: Scalar
    cursor: Scalar
    parent: Scalar
    turn: Scalar
    replays: Float[Array, " members"]


def _index(number: Scalar) -> Array:
    return number.astype(jnp.int32)  # a state holds only floats


def _with(stack: Any, index: Array, one: Any) -> Any:
    update = jax.lax.dynamic_update_index_in_dim
    return jax.tree.map(lambda old, own: update(old, own, index, 0), stack, one)


def _at(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), stack)


class Bank:
    """The equations of a bank of this many filters."""

    def __init__(self, filter: Filter, members: int) -> None:
        self.filter, self.unknowns, self.members = filter, filter.unknowns, members

    def empty(self, initial: Mapping[str, Any], row: Row) -> BankState:
        dtype = row.first.dtype
        centre, prior = self.unknowns.prior(initial, dtype)

        def member(shares: Array) -> FilterState:
            mean, spread = self.unknowns.prior(initial, dtype, shares)
            return self.filter.at(mean, _NARROW * spread, prior)

        filters = jax.vmap(member)(self._shares(dtype))
        filters = jax.tree.map(lambda x: jnp.concatenate([x, x[:1]]), filters)
        anchors = stacked([self.filter.at(centre, prior, prior)] * self.members)
        rows = jax.tree.map(lambda x: jnp.zeros((STRETCH, *x.shape), dtype), row)
        zero = jnp.zeros((), dtype)
        return BankState(
            filters, anchors, rows, zero, zero - 1, zero, zero, jnp.zeros(self.members, dtype)
        )

    def members_of(self, state: BankState) -> FilterState:
        return indexed(state.filters, slice(-1))

    def for_new_trial(self, state: BankState, fresh: BankState) -> BankState:
        """Start every member's states afresh, with the leader's parameters."""
        best = _at(state.filters, jnp.argmax(state.filters.likelihood[:-1]))
        renewed = jax.vmap(lambda new: self.filter.for_new_trial(best, new))
        return fresh._replace(filters=renewed(fresh.filters), anchors=renewed(fresh.anchors))

    def taken(self, state: BankState, row: Row, guesses: Array, floors: Array) -> BankState:
        """Give a row to every member, and some earlier rows to the spare."""
        state = jax.lax.cond(state.filled == STRETCH, self._next_stretch, lambda x: x, state)
        newest, cursor = _index(state.filled), _index(state.cursor)
        rows = _with(state.rows, newest, row)

        def turn(number: Array, filters: FilterState) -> FilterState:
            replays = number >= self.members
            index = jnp.minimum(number, self.members)
            place = jnp.where(replays, cursor + number - self.members, newest)
            due = ~replays | ((cursor >= 0) & (place <= newest))
            known = jnp.where(replays, -1, guesses), floors
            return _with(
                filters,
                index,
                jax.lax.cond(
                    due,
                    lambda one: self.filter.taken(one, _at(rows, place), *known),
                    lambda one: one,
                    _at(filters, index),
                ),
            )

        filters = jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(self.members + _SPEED), turn, state.filters
        )
        cursor = jnp.where(state.cursor < 0, -1, state.cursor + _SPEED)
        state = state._replace(filters=filters, rows=rows, filled=state.filled + 1, cursor=cursor)
        state = self._ranked(state)
        replay = state._replace(rows=None)
        ends = (state.cursor < 0) | (state.cursor >= state.filled)
        in_time = (state.filled >= _FIRST_REPLAY) & (state.filled <= STRETCH)
        replay = jax.lax.cond(ends & in_time, self._next_replay, lambda x: x, replay)
        if self.unknowns.states:
            replay = jax.lax.cond(state.filled % _RENEWAL == 0, self._renewed, lambda x: x, replay)
        return replay._replace(rows=rows)

    def _shares(self, dtype: DTypeLike) -> Float[Array, "members unknowns"]:
        """A Latin hypercube. NumPy keeps the stream of `RandomState` the same in every version."""
        random = np.random.RandomState(0)
        places = [random.permutation(self.members) for _ in self.unknowns.each]
        return jnp.asarray((np.transpose(places) + 0.5) / self.members, dtype)

    def _ranked(self, state: BankState) -> BankState:
        """Count likelihoods from the leader's, and put a copy of it in place of a failed member."""
        filters = state.filters
        fine = jnp.isfinite(
            filters.mean.sum(axis=1)
            + filters.factor.sum(axis=(1, 2))
            + filters.likelihood
            + filters.covariance_slopes.sum(axis=(1, 2, 3))
            + filters.process.level.sum(axis=1)
            + filters.process.information.sum(axis=1)
            + filters.unseen.sum(axis=(1, 2))
        )
        likelihoods = jnp.where(fine, filters.likelihood, -jnp.inf)
        leader = jnp.argmax(likelihoods[:-1]).astype(jnp.int32)

        def mended(filters: FilterState) -> FilterState:
            best = _at(filters, leader)
            copy = best._replace(likelihood=best.likelihood - 1e3)
            return jax.vmap(lambda ok, one: select(ok, one, copy))(fine, filters)

        filters, top = (
            jax.lax.cond(fine.all(), lambda x: x, mended, filters),
            likelihoods[:-1].max(),
        )
        return state._replace(
            filters=filters._replace(likelihood=filters.likelihood - top),
            anchors=state.anchors._replace(likelihood=state.anchors.likelihood - top),
            cursor=jnp.where(fine[-1], state.cursor, -1),
        )

    def _next_replay(self, state: BankState) -> BankState:
        """Put the spare in its member's place if it has caught up, and start it on another."""
        filters, parent, spare = state.filters, _index(state.parent), indexed(state.filters, -1)
        old = _at(filters, parent)
        better = (state.cursor >= 0) & (spare.likelihood > old.likelihood - K("ACCEPT", 50))
        filters = _with(filters, parent, select(better, spare, old))

        # The leader has every other turn. The rest take theirs in order of likelihood.
        likelihoods = filters.likelihood[:-1]
        waiting = state.replays == state.replays.min()
        others_turn = state.turn > 0
        parent = jnp.argmax(jnp.where(waiting | ~others_turn, likelihoods, -jnp.inf)).astype(
            jnp.int32
        )
        member, anchor, c = _at(filters, parent), _at(state.anchors, parent), self.unknowns.moving
        worth = (_WORTH * deviations(member.factor[c:]) < deviations(anchor.factor[c:])).any()
        begins = (
            worth
            & (state.replays[parent] < _NEVER)
            & (state.filled * _SPEED / (_SPEED - 1) < STRETCH)
        )
        spare = jax.lax.cond(begins, self._rewound, lambda *_: spare, member, anchor)
        return state._replace(
            filters=_with(filters, jnp.int32(self.members), spare),
            cursor=jnp.where(begins, 0, -1).astype(state.cursor.dtype),
            parent=parent.astype(state.parent.dtype),
            turn=1 - state.turn,
            replays=state.replays + (np.arange(self.members) == parent),
        )

    def _rewound(self, member: FilterState, anchor: FilterState) -> FilterState:
        """The anchor, narrowed about what the member now makes of the starts and the parameters.

        The member's belief comes in as readings, so the likelihood pays for the narrowing.
        """
        c, rest = self.unknowns.moving, 1 - _KEPT
        start = anchor._replace(
            factor=anchor.factor / rest**0.5,
            unseen=anchor.unseen / rest,
            noise=member.noise,
            process=anchor.process._replace(level=member.process.level),
            speeds=member.speeds,
            rows=member.rows,
            likelihood=anchor.likelihood - (len(member.mean) - c) * math.log(_KEPT) / 2,
        )

        def told(state: FilterState, h: Array) -> tuple[FilterState, None]:
            h = jnp.concatenate([jnp.zeros(c, h.dtype), h])
            error = (h * (member.mean - state.mean)).sum()
            return state.measured(h, error, jnp.asarray(1 / _KEPT, h.dtype)), None

        return jax.lax.scan(told, start, inverse(member.factor[c:, c:]), reverse=True)[0]

    def _renewed(self, state: BankState) -> BankState:
        """Put a copy of the leader, with its states in doubt, in place of a hopeless member."""
        filters, n = state.filters, self.unknowns.states
        index = _index(state.filled / _RENEWAL) % self.members
        best, old = _at(filters, jnp.argmax(filters.likelihood[:-1])), _at(filters, index)
        periods = self.unknowns.periods(best.mean)[:n]
        turns = _at(self._shares(periods.dtype), index)[:n] - 0.5
        sizes = abs(best.mean[:n]) + deviations(best.factor[:n])
        new = best._replace(
            mean=best.mean.at[:n].add(turns * periods),
            factor=widened(best.factor, jnp.where(periods > 0, periods / 8, sizes)),
            likelihood=best.likelihood - _HANDICAP,
        )
        replayed = (state.cursor >= 0) & (state.parent == index)
        due = (old.likelihood < -_HOPELESS) & (old.copies_starts == 0) & ~replayed
        return state._replace(
            filters=_with(filters, index, select(due, new, old)),
            replays=jnp.where(due & (np.arange(self.members) == index), _NEVER, state.replays),
        )

    def _next_stretch(self, state: BankState) -> BankState:
        """Anchor every member at the present."""
        anchors = jax.lax.map(self._copied, self.members_of(state))
        filters = jax.tree.map(lambda old, new: old.at[:-1].set(new), state.filters, anchors)
        zero = jnp.zeros_like(state.filled)
        return BankState(
            filters, anchors, state.rows, zero, zero - 1, zero, zero, 0 * state.replays
        )

    def _copied(self, state: FilterState) -> FilterState:
        """Make the copy of the states equal to them."""
        n, moving = self.unknowns.states, self.unknowns.moving
        if not n:
            return state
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
            covariance_slopes=state.covariance_slopes[:, order][:, :, order],
            copies_starts=0 * state.copies_starts,
        )
