"""How the results of a user's function depend on its argument, as read from its trace."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import ArrayLike, PyTree

from ..kernels.jaxprs import all_equations, inner_jaxprs

# A table this long may be a record of noise. A shorter one is a schedule.
_LONG_TABLE = 16
_GENERATORS = ("random_", "rng_", "threefry")
_BRANCHES = ("sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge")


class Dependence(enum.IntEnum):
    """How a result depends on an argument, from the weakest kind to the least regular.

    Attributes:
        BRANCHING: through a comparison or a rounding, so that the result may jump.
        RANDOM: through a hash, a random generator, a long table or a call back into Python.
    """

    NONE = 0
    CONTINUOUS = 1
    BRANCHING = 2
    RANDOM = 3


def dependence(function: Callable[[Any], PyTree], argument: ArrayLike) -> PyTree:
    """Give the `Dependence` of each array that the function returns. In doubt, the higher one."""
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
    found = _propagated(traced, [Dependence.CONTINUOUS])
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def strongest(function: Callable[[Any], PyTree], argument: ArrayLike) -> Dependence:
    """Give the highest `Dependence` among the function's results."""
    return max(jax.tree.leaves(dependence(function, argument)), default=Dependence.NONE)


def _propagated(traced: Any, given: list[Dependence]) -> list[Dependence]:
    """Carry the dependence of a jaxpr's inputs through to its outputs."""
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, given, strict=True))

    def of(atoms: Any) -> list[Dependence]:
        none = Dependence.NONE
        return [known.get(atom, none) if isinstance(atom, core.Var) else none for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = of(equation.invars)
        if not any(inputs):
            continue
        if equation.primitive.name == "jit":
            outputs = _propagated(equation.params["jaxpr"], inputs)
        else:
            inner = [found for body in inner_jaxprs(equation) for found in all_equations(body)]
            outputs = [max(*inputs, *map(_kind, [equation, *inner]))] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return of(jaxpr.outvars)


def _kind(equation: Any) -> Dependence:
    """How one operation makes its result depend on its operands."""
    name, operand = equation.primitive.name, equation.invars and equation.invars[0].aval
    table = name in ("gather", "dynamic_slice") and operand.size >= _LONG_TABLE
    hashed = name == "xor" and operand.dtype != bool
    if table or hashed or name.startswith(_GENERATORS) or "callback" in equation.params:
        return Dependence.RANDOM
    whole = any(jnp.issubdtype(x.aval.dtype, jnp.integer) for x in equation.outvars)
    return Dependence.BRANCHING if whole or name in _BRANCHES else Dependence.CONTINUOUS
