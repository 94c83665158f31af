"""Applying the rewrites to every loop of a function."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from ..core.numerics import Tree
from .in_turn import hides_large_batch, with_calls_in_turn
from .jaxprs import CALLS, CONTROL, can_rewrite, with_equations, with_inner_jaxprs
from .scalars import on_scalars
from .stages import in_stages
from .switch import rewrites_are_on

Rewrite = Callable[..., list[Any]]

_log = logging.getLogger(__name__)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def batched(one_run: Callable[[Any], Tree]) -> Callable[[Any], Tree]:
    """`jax.vmap(one_run)`, made faster on a CPU. Differentiate inside it, and not through it.

    Even with the rewrites off, LAPACK gets one matrix at a time, as a batch can deadlock.
    """

    def all_runs(lanes: Any) -> Tree:
        rewriting = rewrites_are_on()
        if not on_cpu():
            return jax.vmap(one_run)(lanes)
        each = _changed(functools.partial(_walk, on_scalars), one_run) if rewriting else one_run
        closed, shapes = jax.make_jaxpr(jax.vmap(each), return_shape=True)(lanes)
        if hides_large_batch(closed.jaxpr):
            return jax.lax.map(_changed(with_calls_in_turn, one_run), lanes)
        if rewriting:
            closed = _walk(in_stages, closed)
        return _evaluated(with_calls_in_turn(closed), shapes, lanes)

    return all_runs


def _changed(
    change: Callable[[Any], Any], function: Callable[[Any], Tree]
) -> Callable[[Any], Tree]:
    """The function, with a change made to its jaxpr."""

    def changed(argument: Any) -> Tree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
        return _evaluated(change(closed), shapes, argument)

    return changed


def _evaluated(closed: Any, shapes: Tree, argument: Any) -> Tree:
    results = core.jaxpr_as_fun(closed)(*jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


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
        _log.debug("%s failed, so a loop is left as it was", rewrite.__name__, exc_info=True)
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
