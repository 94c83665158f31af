"""Runs that need what C lacks, such as an eigenvalue or a long sort, but not in their loops.

XLA does all that comes before the first loop, and what else is the same in every run.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..batching import batched
from ..c.operations import Kind
from ..jaxprs import evaluated, has_loop, opened, pruned
from .native import NativeRuns


class DrawnByXla:
    """Is made and called as `NativeRuns` is, for a jaxpr whose last argument alone varies."""

    def __init__(self, traced: Any, real: Kind) -> None:
        jaxpr, constants = opened(traced)
        jaxpr = pruned(jaxpr)
        before, rest, varying, made = [], [], {jaxpr.invars[-1]}, set()
        for equation in jaxpr.eqns:
            given = set(_variables(equation.invars))
            varying.update(equation.outvars if given & varying else ())
            later = has_loop(equation) or given & made or (rest and given & varying)
            (rest if later else before).append(equation)
            made.update(equation.outvars if later else ())
        read = [*(x for equation in rest for x in equation.invars), *jaxpr.outvars]
        read = [x for x in _variables([jaxpr.invars[-1], *read]) if x not in made]
        shared, own = [x for x in read if x not in varying], [x for x in read if x in varying]

        def start(wanted: list[Any], *args: Any) -> list[Any]:
            return evaluated(before, [*jaxpr.constvars, *jaxpr.invars], [*constants, *args], wanted)

        def finish(*args: Any) -> list[Any]:
            return evaluated(rest, [*shared, *own], args, jaxpr.outvars)

        @jax.jit
        def draws(args: Sequence[Any], indices: Any) -> tuple[list[Any], list[Any]]:
            each = batched(functools.partial(start, own, *args))(indices)
            return start(shared, *args, indices[0]), each

        later = jax.make_jaxpr(finish)(*(x.aval for x in (*shared, *own)))
        self._draws, self._native = draws, NativeRuns(later, real, varying=len(own))

    def __call__(
        self, shared: Sequence[Any], own: Sequence[Any], count: int, threads: int
    ) -> list[np.ndarray]:
        shared, own = self._draws(shared, *own)
        return self._native(shared, own, count, threads)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, core.Literal)))
