"""What the prediction errors say: each sensor's noise level, and how much to forget."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...core.numerics import MAX_COUNT, Scalar, divide, root
from ...information.noise import OUTLIER
from .states import LONGEST

# Too much weight on an early row does lasting harm, and too little does none. So the noise is first
# taken to be this many times the signal, and that guess loses this factor of its weight a row.
_FIRST_GUESS, _GUESS_FADES = 30.0, 10.0
_RECENT = 16.0  # rows in the short mean of the squared errors
_LOUD = 4.0  # if that is this many times the long mean, the errors are no noise
_CHANCE = 3.0  # the standard errors by which a mean of the errors may stray with no cause
_MAX_CORRELATION = 0.9  # an error with no noise in it looks perfectly correlated
# The memory's response to a trend. With no lag, it then strays by half of itself.
_RESPONSE = 0.7
_WANDERING = 0.25  # what a row adds to it, if the text says that a state wanders


class Sensor(NamedTuple):
    """Fading sums over one output's prediction errors, each scaled to the size of the noise.

    Attributes:
        freedom: The degrees of freedom in `squares`, and in the `products` of successive errors.
        rows: The same, unfaded.
        recent: The mean of the last few squares.
        peak: The size of the largest reading.
        brief: The mean of the last few errors, and `lasting` that of the last few hundred.
        calm: The mean square, with each error clipped, so that a jump barely raises it.
        jumped: 1 if the last two errors were both far beyond that, on the same side.
    """

    squares: Scalar
    products: Scalar
    freedom: Scalar
    rows: Scalar
    recent: Scalar
    previous: Scalar
    peak: Scalar
    brief: Scalar
    lasting: Scalar
    calm: Scalar
    jumped: Scalar

    @property
    def variance(self) -> Scalar:
        """That of the noise. Its floor keeps the weights of rows within what rounding allows."""
        size = jnp.where(self.peak > 0, self.peak, 1) ** 2
        guess, floor = _GUESS_FADES**-self.rows, max(1e-12, jnp.finfo(size.dtype).eps / 16)
        found = (self.squares + guess * _FIRST_GUESS**2 * size) / (self.freedom + guess)
        return jnp.maximum(found, floor * size)

    @property
    def independence(self) -> Scalar:
        """How many independent errors one is worth, by their correlation at lag one."""
        correlation = jnp.clip(divide(self.products, self.squares), 0, _MAX_CORRELATION)
        return (1 - correlation) / (1 + correlation)

    def bias(self, chance: float = _CHANCE) -> Scalar:
        """The square of the errors' recent mean, less that of `chance` of its standard errors."""
        white = divide(self.squares - self.products, self.freedom)
        brief, lasting = (
            mean**2 - chance**2 * white / (2 * rows)
            for mean, rows in [(self.brief, _RECENT), (self.lasting, _RECENT**2)]
        )
        return jnp.maximum(jnp.maximum(brief, lasting), 0)

    def after(
        self, error: Scalar, share: Scalar, trend: Scalar, rate: Scalar
    ) -> tuple["Sensor", Scalar]:
        """Add an error, of which a `share` is the sensor's own noise, and give the evidence of lag.

        That is the error as a normal deviate, and is positive if it has the sign of the `trend`.
        """
        share = jnp.where(self.peak > 0, share, 0)
        kept = jnp.exp(-share * jnp.maximum(rate, 1 / MAX_COUNT))
        squares, count = kept * self.squares + share * error**2, kept * self.freedom + share
        mean = divide(squares, count)
        level = _CHANCE**2 * self.calm
        settled = (self.freedom > _RECENT) & (level > 0)
        far = (jnp.minimum(error**2, self.previous**2) > level) & (error * self.previous > 0)
        calm = self.calm + divide(share * (jnp.minimum(error**2, level) - self.calm), count)
        after = Sensor(
            squares,
            kept * self.products + share * error * self.previous,
            count,
            jnp.minimum(self.rows + share, -jnp.log10(jnp.finfo(error.dtype).tiny) / 2),
            self.recent + (jnp.minimum(error**2, OUTLIER**2 * mean) - self.recent) / _RECENT,
            error,
            self.peak,
            self.brief + (error - self.brief) / _RECENT,
            self.lasting + (error - self.lasting) / _RECENT**2,
            jnp.where(settled, calm, mean),
            (settled & far).astype(error.dtype),
        )
        # The long mean shows a jump at once, and the short one shows what is left of it later.
        rounding = (_RECENT * jnp.finfo(error.dtype).eps * self.peak) ** 2
        deviate = divide(error, root(jnp.minimum(mean, after.recent) + rounding))
        lag = trend * jnp.clip(deviate, -OUTLIER, OUTLIER) * root(after.independence)
        return after, jnp.where(after.recent > _LOUD * (mean + rounding), OUTLIER, lag)


class Memory(NamedTuple):
    """How many rows are remembered, and how many there have been, beyond the least memory.

    Each row adds one. But while x̂ lags, its errors have the sign of its earlier corrections, and
    each such error takes some away. The two balance where the lag is about one standard error.
    """

    rows: Scalar
    age: Scalar

    def rate(self, fastest: Scalar) -> Scalar:
        """The rate of forgetting a row. It is 0 while the memory is over half of the age."""
        return jnp.maximum(_rate(self.rows, fastest) - _rate(self.age / 2, fastest), 0)

    def shortfall(self, fastest: Scalar) -> Scalar:
        """From 0 while nothing is forgotten, to 1 when the memory is far shorter than the age."""
        return divide(self.rate(fastest), _rate(self.rows, fastest))

    def after(self, lag: Scalar, fastest: Scalar, wanders: bool) -> "Memory":
        """Take in a row. `lag` is a standard normal deviate, unless x̂ lags."""
        age = jnp.minimum(self.age + 1, LONGEST)
        shortened = _RESPONSE * lag * root(self.rows + divide(jnp.ones_like(lag), fastest))
        rows = self.rows + (_WANDERING if wanders else 1) - shortened
        # Not `clip`, whose derivative is lost if XLA computes `rows` twice and rounds it two ways.
        return Memory(jnp.where(rows < 0, 0, jnp.where(rows > age, age, rows)), age)

    def is_spent(self, fastest: Scalar) -> Bool[Array, ""]:
        """Whether x̂ has lagged so much that the memory is at its least, well after the start."""
        return (self.rows == 0) & (self.age * fastest > 2)


def _rate(rows: Scalar, fastest: Scalar) -> Scalar:
    """1/(rows + the least memory)."""
    return fastest / (1 + fastest * rows)
