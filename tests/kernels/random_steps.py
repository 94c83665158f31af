"""Random loop bodies, for testing anything that transforms or compiles them.

Two right programs may round differently, and a comparison or a cast would turn that into a large
difference. So values are of four kinds, and only the last may be rounded:

- flag and integer;
- exact: a small multiple of 1/4, a signed zero, an infinity or NaN;
- smooth: a float of about 1 or less, which is never compared or cast. Gradients go through these.

XLA drops `+ 0` wherever it sees it, so an operation that adds two values makes its zeros positive.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

FLAG, INTEGER, EXACT, SMOOTH = KINDS = "flag", "integer", "exact", "smooth"
_SPECIAL = (0.0, -0.0, -0.0, np.nan, np.inf, -np.inf)


def _snapped(x):
    return jnp.clip(jnp.round(4 * x) / 4, -8, 8)


def _unsigned_zeros(x):
    return jnp.where(x == 0, 0, x)


def _hidden(x):
    """XLA turns a sum of negations into a negation, and of copies into a product: both give -0."""
    return jax.lax.optimization_barrier(x)


def _finite(x):
    return jnp.where(jnp.isfinite(x), x, 1)


def _neighbours(flag, like):
    """0 or 1, from two constants that differ in their last bit."""
    low = like.dtype.type(1 / 1024)
    high = np.nextafter(low, like.dtype.type(1))
    return (jnp.where(flag, low, high) > low).astype(like.dtype)


def _bits(x, dtype):
    """The bits of a NaN are not defined."""
    return jax.lax.bitcast_convert_type(_finite(x), dtype)


def _vector(x, size):
    return x[0] if x.ndim == 2 else jnp.broadcast_to(x, (size,))


def _matrix(x, size):
    return jnp.broadcast_to(x, (size, size))


@jax.custom_jvp
def _with_own_jvp(x):
    return jnp.sin(x)


_with_own_jvp.defjvp(lambda xs, dxs: (_with_own_jvp(xs[0]), dxs[0] * xs[0] / 2))


@jax.custom_vjp
def _with_own_vjp(x):
    return jnp.tanh(x)


_with_own_vjp.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g * jnp.cos(x),))


def _nested(size, a, b):
    weights = np.linspace(0.1, 0.9, size, dtype=a.dtype)
    return jax.jit(lambda x: jax.jit(jnp.subtract)(x * weights, b) / 2)(a)


def _inner_loop(_, a, b):
    return jax.lax.fori_loop(0, 2, lambda _, x: jnp.sin(x + b), a * b)


def _branch(_, flag, a):
    return jax.lax.cond(flag.any(), jnp.sin, lambda x: x * x, a)


def _arrangements(kind):
    """Operations that only move values about."""
    moves = {
        "first": lambda n, a: a[0] if a.ndim else a,
        "last": lambda n, a: a[..., -1] if a.ndim else a,
        "transpose": lambda n, a: a.T,
        "flip": lambda n, a: jnp.flip(a),
        "roll": lambda n, a: jnp.roll(a.reshape(-1), 1).reshape(a.shape),
        "stride": lambda n, a: jax.lax.slice(_matrix(a, n).reshape(-1), [0], [n * n], [n + 1]),
        "pad": lambda n, a: jnp.pad(_matrix(a, n)[1:, :-1], ((0, 1), (1, 0)), constant_values=1),
        "column": lambda n, a: _matrix(_vector(a, n)[:, None], n),
        "split": lambda n, a: jnp.concatenate(jnp.split(_matrix(a, n), [1], 1)[::-1], 1),
        "stack": lambda n, a: jnp.stack(jnp.unstack(_matrix(a, n))[::-1], axis=1),
    }
    return {f"{kind} {name}": (kind, [kind], move) for name, move in moves.items()} | {
        f"{kind} where": (kind, [FLAG, kind, kind], lambda n, p, a, b: jnp.where(p, a, b)),
        f"{kind} take": (kind, [kind, INTEGER], lambda n, a, i: _vector(a, n)[i % n]),
        f"{kind} put": (
            kind,
            [kind, INTEGER, kind],
            lambda n, a, i, b: _vector(a, n).at[i.max() % n].set(_vector(b, n)[0]),
        ),
    }


def _last_axis(x):
    return -1 if x.ndim else None


# The kind of each result, the kinds of its operands, and a function of the size and the operands.
OPERATIONS = {
    "less": (FLAG, [EXACT, EXACT], lambda n, a, b: a < b),
    "equal": (FLAG, [EXACT, EXACT], lambda n, a, b: a == b),
    "at least": (FLAG, [INTEGER, INTEGER], lambda n, a, b: a >= b),
    "finite": (FLAG, [EXACT], lambda n, a: jnp.isfinite(a)),
    "logic": (FLAG, [FLAG, FLAG], lambda n, a, b: (a & ~b) | a.all() ^ b.any(_last_axis(b))),
    "integer arithmetic": (INTEGER, [INTEGER, INTEGER], lambda n, a, b: a * b - b + a),
    "integer division": (INTEGER, [INTEGER, INTEGER], lambda n, a, b: a // (b % 5 + 1)),
    "shifts": (INTEGER, [INTEGER, INTEGER], lambda n, a, b: (a << 3) ^ (b >> 1)),
    "integer sum": (INTEGER, [INTEGER], lambda n, a: a.sum(_last_axis(a), a.dtype)),
    "close integers": (INTEGER, [INTEGER], lambda n, a: (a ^ 1700000000) - (a ^ 1700000003)),
    "count": (INTEGER, [FLAG], lambda n, a: a.astype("int32") + jnp.arange(n, dtype="int32")),
    "truncate": (INTEGER, [EXACT], lambda n, a: _finite(a).astype("int32")),
    "argmax": (INTEGER, [EXACT], lambda n, a: jnp.argmax(_finite(a)).astype("int32")),
    "bits": (INTEGER, [EXACT], lambda n, a: _bits(a.astype("float32"), "int32")),
    "bytes": (INTEGER, [EXACT], lambda n, a: _bits(a, "uint8").sum(-1, "int32")),
    "add": (EXACT, [EXACT, EXACT], lambda n, a, b: _unsigned_zeros(_snapped(a + b))),
    "subtract": (EXACT, [EXACT, EXACT], lambda n, a, b: _unsigned_zeros(_snapped(a - b))),
    "multiply": (EXACT, [EXACT, EXACT], lambda n, a, b: _snapped(a * b)),
    "negate": (EXACT, [EXACT], lambda n, a: -a),
    "maximum": (EXACT, [EXACT, EXACT], lambda n, a, b: _unsigned_zeros(jnp.maximum(a, b))),
    "least": (EXACT, [EXACT], lambda n, a: _unsigned_zeros(_finite(a).min(_last_axis(a)))),
    "sum": (EXACT, [EXACT], lambda n, a: _snapped(_hidden(a).sum(_last_axis(a)))),
    "product": (EXACT, [EXACT], lambda n, a: _snapped(_vector(a, n).prod())),
    "zeros": (EXACT, [FLAG, EXACT], lambda n, p, a: jnp.where(p, 0.0, -0.0).astype(a.dtype)),
    "nan": (EXACT, [FLAG, EXACT], lambda n, p, a: jnp.where(p, np.nan, a)),
    "close floats": (EXACT, [FLAG, EXACT], lambda n, p, a: _neighbours(p, a)),
    "float": (EXACT, [INTEGER, EXACT], lambda n, i, a: (i % 7).astype(a.dtype)),
    "mean": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: (a + b) / 2),
    "difference": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: (a - b) * 0.5 + (b - a) * 0.25),
    "times": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: a * b),
    "ratio": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: a / (1 + b**2)),
    "functions": (SMOOTH, [SMOOTH], lambda n, a: jnp.exp(-a * a) * jnp.log1p(jnp.sqrt(1 + a * a))),
    "shared": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: (y := jnp.cos(a)) * b - y.mean() / 2),
    "scaled": (SMOOTH, [SMOOTH, EXACT], lambda n, a, b: jnp.tanh(a * _finite(b) / 4)),
    "average": (SMOOTH, [SMOOTH], lambda n, a: a.mean(0 if a.ndim else None)),
    "matmul": (SMOOTH, [SMOOTH, SMOOTH], lambda n, a, b: _matrix(a, n) @ _vector(b, n) / n),
    "identity": (SMOOTH, [SMOOTH], lambda n, a: (a + jnp.eye(n, dtype=a.dtype)) / 2),
    "own jvp": (SMOOTH, [SMOOTH], lambda n, a: _with_own_jvp(a)),
    "own vjp": (SMOOTH, [SMOOTH], lambda n, a: _with_own_vjp(a)),
    "checkpoint": (SMOOTH, [SMOOTH], lambda n, a: jax.checkpoint(lambda x: x * jnp.sin(x))(a)),
    "nested jit": (SMOOTH, [SMOOTH, SMOOTH], _nested),
    "inner loop": (SMOOTH, [SMOOTH, SMOOTH], _inner_loop),
    "branch": (SMOOTH, [FLAG, SMOOTH], _branch),
    **_arrangements(EXACT),
    **_arrangements(SMOOTH),
}
DIFFERENTIABLE = tuple(name for name, (kind, _, _) in OPERATIONS.items() if kind == SMOOTH)
# C has no translation of a bitcast between dtypes of different widths.
IN_C = tuple(name for name in OPERATIONS if name != "bytes")


class Instruction(NamedTuple):
    """`picks` chooses each operand, counting back from the newest value of its kind."""

    operation: str
    picks: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Step:
    """A function from a state to the next one, and to all the values that it made on the way.

    A state has a scalar, a vector and a matrix of each kind.
    """

    size: int
    instructions: tuple[Instruction, ...]

    def __call__(self, state):
        values = {kind: list(state[kind]) for kind in KINDS}
        for operation, picks in self.instructions:
            kind, operands, function = OPERATIONS[operation]
            chosen = zip((values[operand] for operand in operands), picks, strict=False)
            args = [pool[-1 - pick % len(pool)] for pool, pick in chosen]
            values[kind].append(function(self.size, *args))
        after = {
            kind: [pool[-3].ravel()[0], _vector(pool[-2], self.size), _matrix(pool[-1], self.size)]
            for kind, pool in values.items()
        }
        return after, {kind: pool[3:] for kind, pool in values.items()}

    def starts(self, lanes, dtype, seed):
        """A batch of states. In the first, every exact value is -0."""
        rng = np.random.default_rng(seed)

        def exact(shape):
            ordinary = rng.integers(-12, 13, shape) / 4
            values = np.where(rng.random(shape) < 0.25, rng.choice(_SPECIAL, shape), ordinary)
            values[0] = -0.0
            return values.astype(dtype)

        draws = {
            FLAG: lambda shape: rng.random(shape) < 0.5,
            INTEGER: lambda shape: rng.integers(-9, 10, shape, "int32"),
            EXACT: exact,
            SMOOTH: lambda shape: rng.uniform(-1, 1, shape).astype(dtype),
        }
        shapes = (lanes,), (lanes, self.size), (lanes, self.size, self.size)
        return {kind: list(map(draw, shapes)) for kind, draw in draws.items()}


def every_derivative(size, names=DIFFERENTIABLE):
    """A step with each smooth operation, applied to the state's matrix and then to its vector.

    So none is handed a scalar, on which a rearrangement would do nothing.
    """
    instructions = []
    for made, name in enumerate(names):
        kinds, smooth = OPERATIONS[name][1], iter([made, made + 1])
        picks = tuple(next(smooth) if kind == SMOOTH else 1 for kind in kinds)
        instructions.append(Instruction(name, picks))
    return Step(size, tuple(instructions))


def weighted_sum(arrays):
    """A loss that weighs each element differently, so that one out of place changes it."""
    random = np.random.default_rng(0)
    return sum((x * random.uniform(0.5, 1.5, x.shape).astype(x.dtype)).mean() for x in arrays)


@st.composite
def steps(draw, operations=tuple(OPERATIONS), length=16):
    """Steps of `length` different operations, from those named."""
    picks = st.tuples(*[st.integers(0, 3)] * 3)
    names = draw(st.permutations(operations))[:length]
    return Step(draw(st.integers(2, 3)), tuple(Instruction(name, draw(picks)) for name in names))
