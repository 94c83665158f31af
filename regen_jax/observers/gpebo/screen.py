"""What the readings say with no model: which are gross outliers, and whether any has moved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.numerics import MAX_COUNT, divide, select, squarable, zeros_like

# A reading is wild if it jumps by this many times the largest change so far, and by this share of
# the largest reading. Until there have been enough changes, it must be many times that reading.
_JUMP, _LEAST_JUMP, _ENOUGH, _GROSS = 10.0, 0.01, 8, 30.0
# A wild reading is believed after this many in a row, or far more of one gross code, like −9999.
_DOUBTED, _CODES = 3, 1000
_SURPRISE = 2.0  # an input's change that is this many times its largest may explain any jump
_RECENT = 16  # readings in the short mean
SETTLED = 64
"""The readings that it takes to tell a signal that moves from noise about a level."""
# Over the variance of the noise, the most that a still signal's variance may be, the square of its
# short mean's deviation, and that of one reading's.
_SPREAD, _DRIFT, _LEAP = 3.0, 1.5, 36.0


class Screen(NamedTuple):
    """Statistics of each output's readings, less the wild ones.

    Attributes:
        others: How many have differed from the `first`, and `rest` is the size of the largest.
        change: The largest difference of successive ones, and `roughness` their mean square.
        spread: Their variance about their `mean`. `recent` is the mean of the last few.
        wild: The latest wild reading, and `doubt` how much of the patience with those is used up.
    """

    rows: Float[Array, " m"]
    first: Float[Array, " m"]
    last: Float[Array, " m"]
    others: Float[Array, " m"]
    rest: Float[Array, " m"]
    change: Float[Array, " m"]
    roughness: Float[Array, " m"]
    mean: Float[Array, " m"]
    recent: Float[Array, " m"]
    spread: Float[Array, " m"]
    wild: Float[Array, " m"]
    doubt: Float[Array, " m"]

    @classmethod
    def empty(cls, like: Float[Array, " m"]) -> "Screen":
        return cls(*[jnp.zeros_like(like)] * len(cls._fields))

    @property
    def peak(self) -> Float[Array, " m"]:
        """The size of the largest reading."""
        return jnp.maximum(abs(self.first), self.rest)

    def after(
        self, readings: Float[Array, " m"], excused: Bool[Array, ""]
    ) -> tuple["Screen", Bool[Array, " m"], Bool[Array, ""]]:
        """Take in a row. If it is `excused`, no jump in it is wild.

        Returns:
            The new state, which readings are wild, and whether a first one has turned out to be.
        """
        present = squarable(readings)
        value = jnp.where(present, readings, self.last)
        jump, peak = abs(value - self.last), self.peak
        gross = (jump > _GROSS * peak) & (peak > 0)
        sudden = (self.others >= _ENOUGH) & (jump > _JUMP * self.change + _LEAST_JUMP * peak)
        doubt = self.doubt + jnp.where(gross & (value == self.wild), 1 / _CODES, 1 / _DOUBTED)
        wild = (gross | sudden) & (doubt < 1.01) & ~excused

        count, begun = jnp.minimum(self.rows + 1, MAX_COUNT), self.rows > 0
        differs, deviation = begun & (value != self.first), value - self.mean
        after = Screen(
            count,
            jnp.where(begun, self.first, value),
            value,
            jnp.minimum(self.others + differs, _ENOUGH),
            jnp.maximum(self.rest, differs * abs(value)),
            jnp.maximum(self.change, begun * jump),
            self.roughness + divide(jump**2 - self.roughness, self.rows),
            self.mean + deviation / count,
            self.recent + (value - self.recent) / jnp.minimum(count, _RECENT),
            (self.spread + deviation**2 / count) * (1 - 1 / count),
            *zeros_like((self.wild, self.doubt)),
        )
        doubting = self._replace(wild=value, doubt=doubt)
        after = select(present, select(wild, doubting, after), self)
        misled = (after.others == 3) & (abs(after.first) > _GROSS * after.rest) & (after.rest > 0)
        misled &= self.others == 2
        return select(misled, zeros_like(after), after), wild, misled.any()

    def is_still(self, noise: Float[Array, " m"]) -> Bool[Array, ""]:
        """Whether each output has been only noise, of at most this variance, about one level."""
        noise = jnp.minimum(noise, self.roughness / 2)
        still = (self.spread < _SPREAD * noise) & ((self.last - self.mean) ** 2 < _LEAP * noise)
        return (still & ((self.recent - self.mean) ** 2 < _DRIFT * noise)).all()


class Drive(NamedTuple):
    """Each input's largest change, and for how many more rows a far larger one excuses a jump."""

    change: Float[Array, " inputs"]
    excuses: Float[Array, ""]

    def after(self, change: Float[Array, " inputs"]) -> "Drive":
        surprise = (abs(change) > _SURPRISE * self.change).any()
        excuses = jnp.where(surprise, _DOUBTED, jnp.maximum(self.excuses - 1, 0))
        return Drive(jnp.maximum(self.change, abs(change)), excuses)
