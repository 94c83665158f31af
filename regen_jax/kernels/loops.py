"""Applying the rewrites to every loop of a function."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from ..core.numerics import Tree
from .graph import graph_of
from .in_turn import hides_large_batch, with_calls_in_turn
from .jaxprs import CALLS, CONTROL, can_rewrite, traced, with_equations, with_inner_jaxprs
from .one_kernel import HAS_ONE_KERNEL, in_one_kernel
from .parts import in_parts, most_steps, work_outside_loops
from .scalars import on_scalars
from .stages import in_stages
from .switch import rewrites_are_on

Rewrite = Callable[..., list[Any]]
Flat = Callable[[list[Any]], list[Any]]

# Operations outside the loops, over all the runs. These take a few hundredths of a second.
_MOST_WORK_IN_TURN = 30_000_000
# One kernel of up to this many operations runs at most a fifth slower than stages do, and a longer
# one three times slower. Either is used while a call loses only tenths of a second by it.
_LONGEST_KERNEL = 900
_MOST_WORK_IN_ONE_KERNEL, _MOST_STEPS_IN_A_LONG_KERNEL = 4_000_000_000, 1_000_000

_log = logging.getLogger(__name__)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def batched(
    one_run: Callable[[Any], Tree], runs: float = math.inf, calls: int = 1
) -> Callable[[Any], Tree]:
    """`jax.vmap(one_run)`, made faster on a CPU. Differentiate inside it, and not through it.

    Even with the rewrites off, LAPACK gets one matrix at a time, as a batch can deadlock.

    Args:
        one_run: a function of one run's arrays.
        runs: how many a call of the whole program does. For a few, it is made quicker to compile.
        calls: how often that program is to be called.
    """

    def all_runs(lanes: Any) -> Tree:
        rewriting = rewrites_are_on()
        if not on_cpu():
            return jax.vmap(one_run)(lanes)
        closed, shapes = traced(one_run, jax.tree.map(_one_lane, lanes))
        given = jax.tree.leaves(lanes)
        if rewriting:
            results = _with_rewrites(closed, given, runs, calls)
        else:
            results = _together(None, _as_function(closed))(given)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return all_runs


def _with_rewrites(closed: Any, lanes: list[Any], runs: float, calls: int) -> list[Any]:
    steps = runs * most_steps(closed.jaxpr)

    def in_kernels(body: Any, *args: Any) -> list[Any]:
        if _suits_one_kernel(len(graph_of(body, args)[0]), steps, calls):
            return in_one_kernel(len(lanes[0]), body, *args)
        return in_stages(body, *args)

    together = functools.partial(_together, in_kernels)
    few = runs * work_outside_loops(closed.jaxpr) <= _MOST_WORK_IN_TURN and not closed.effects
    closed = _walk(on_scalars, closed)
    if few:
        return in_parts(closed, lanes, together, _in_turn)
    return together(_as_function(closed))(lanes)


def _suits_one_kernel(operations: int, steps: float, calls: int) -> bool:
    if operations <= _LONGEST_KERNEL:
        return HAS_ONE_KERNEL and operations * steps <= _MOST_WORK_IN_ONE_KERNEL
    return HAS_ONE_KERNEL and steps * calls <= _MOST_STEPS_IN_A_LONG_KERNEL


def _one_lane(lanes: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(lanes)
    return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype, weak_type=aval.weak_type)


def _as_function(closed: Any) -> Flat:
    return lambda given: core.jaxpr_as_fun(closed)(*given)


def _together(rewrite: Rewrite | None, one_run: Flat) -> Flat:
    def all_runs(lanes: list[Any]) -> list[Any]:
        # Under jit it is one equation, which later traces pass on without reading it.
        closed = jax.make_jaxpr(jax.jit(jax.vmap(one_run)))(lanes)
        if hides_large_batch(closed.jaxpr):
            return _in_turn(one_run)(lanes)
        if rewrite is not None:
            closed = _walk(rewrite, closed)
        return _as_function(with_calls_in_turn(closed))(lanes)

    return all_runs


def _in_turn(one_run: Flat) -> Flat:
    def safely(given: list[Any]) -> list[Any]:
        return _as_function(with_calls_in_turn(jax.make_jaxpr(jax.jit(one_run))(given)))(given)

    return lambda lanes: jax.lax.map(safely, lanes)


def _walk(rewrite: Rewrite, jaxpr: Any) -> Any:
    """The jaxpr, open or closed, with the body of each scan in it rewritten."""

    # A jaxpr that is called from several places is rewritten once, and stays shared.
    @functools.cache
    def walked(jaxpr: Any) -> Any:
        return with_equations(jaxpr, entered)

    @functools.cache
    def rewritten(body: Any) -> Any:
        return _rewritten(rewrite, walked(body))

    def entered(equation: Any) -> Any:
        if (name := equation.primitive.name) not in CALLS and name not in CONTROL:
            return equation
        return with_inner_jaxprs(equation, rewritten if name == "scan" else walked)

    return walked(jaxpr)


def _rewritten(rewrite: Rewrite, body: Any) -> Any:
    def new_body(*args: Any) -> list[Any]:
        results = zip(rewrite(body, *args), body.out_avals, strict=True)
        return [_with_weak_type(result, aval.weak_type) for result, aval in results]

    # The original is always right, only slower, so no failure here need stop a study.
    try:
        if not can_rewrite(body.jaxpr):
            return body
        new = jax.make_jaxpr(new_body)(*body.in_avals)
        if (found := _types(new)) != (expected := _types(body)):
            raise TypeError(f"the results became {found}, from {expected}")
    except Exception:
        _log.debug("%s failed, so a loop is left as it was", rewrite, exc_info=True)
        return body
    return new


def _with_weak_type(value: Any, weak: bool) -> Any:
    """Weak types make no difference within a jaxpr, but do to the caller's later arithmetic."""
    if (aval := jax.typeof(value)).weak_type == weak:
        return value
    convert = core.primitives.convert_element_type_p
    return convert.bind(value, new_dtype=aval.dtype, weak_type=weak, sharding=None)


def _types(body: Any) -> list[tuple[Any, ...]]:
    return [(aval.shape, aval.dtype, aval.weak_type) for aval in body.out_avals]
