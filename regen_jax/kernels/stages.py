"""Making XLA compute a shared value once.

Its CPU compiler gives each result of a loop body a kernel of its own, and copies into that kernel
all the cheap arithmetic that leads to it: each state would work out all four Runge–Kutta stages.
So we choose the values that are worth storing, and make them results of conditionals that are
always taken. A conditional is the one barrier that every supported version of XLA honours.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .graph import Node, graph_of
from .jaxprs import COSTLY, bind

# Storing a value and reading it back costs about as much as this many additions.
_STORE = 8
# A longer chain is cut, to bound the size of a kernel.
_LONGEST = 100


def in_stages(body: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr, with its shared values stored."""
    nodes, results = graph_of(body, args)
    floats = [x for x in args if jnp.issubdtype(x.dtype, jnp.floating) and x.ndim and x.size]
    floats.sort(key=lambda x: x.ndim == 1)
    if floats:
        _choose_stored(nodes, {node for node, _ in results})
    stages = collections.defaultdict(list)
    for node in nodes:
        node.stage = node.stored + max((source.stage for source, _ in node.inputs), default=0)
        stages[node.stage].append(node)

    outside: dict[Node, Any] = {}
    for _, members in sorted(stages.items()):
        if stored := [node for node in members if node.stored]:
            _store(stored, floats[-1][(0,) * floats[-1].ndim])
        for node in members:
            if not node.fusible:
                node.values = _computed(node, outside)
    return [_computed(node, outside)[index] for node, index in results]


def _choose_stored(nodes: list[Node], results: set[Node]) -> None:
    for node in (node for node in nodes if node.fusible):
        name = node.equation.primitive.name
        own = 0 if name == "broadcast_in_dim" else _STORE + 1 if name in COSTLY else 1
        node.cost = own + sum(source.cost for source, _ in set(node.inputs) if not source.stored)
        repeats = len(node.users) + (node in results) - 1
        node.stored = node.cost * repeats > _STORE or node.cost > _LONGEST
    # A value whose users all end up in one kernel stays in a register there.
    kernels: dict[Node, set[Node]] = {}
    for node in reversed(nodes):
        reached = set().union(*(kernels[user] for user in node.users), {node} & results)
        node.stored &= len(reached) > 1 or node.cost > _LONGEST
        kernels[node] = reached if node.fusible and not node.stored else {node}


def _store(nodes: list[Node], x: Any) -> None:
    """`x` is any float that the compiler cannot know."""

    def compute() -> list[Any]:
        inside: dict[Node, Any] = {}
        return [_computed(node, inside)[0] for node in nodes]

    def never() -> list[Any]:
        avals = (node.equation.outvars[0].aval for node in nodes)
        return [jnp.zeros(aval.shape, aval.dtype) for aval in avals]

    # True of any float, NaN included. XLA cannot see that.
    for node, value in zip(nodes, jax.lax.cond((x >= 0) | ~(x > 1), compute, never), strict=True):
        node.values = [value]


def _computed(target: Node, memo: dict[Node, Any]) -> Sequence[Any]:
    """Depth first, without recursion: where nothing is stored a chain can have any length."""

    def values(node: Node) -> Any:
        return memo.get(node) if node.values is None else node.values

    pending = [target]
    while pending:
        if values(node := pending.pop()) is not None:
            continue
        if missing := [source for source, _ in node.inputs if values(source) is None]:
            pending += [node, *reversed(missing)]
        else:
            memo[node] = bind(node.equation, [values(source)[at] for source, at in node.inputs])
    return values(target)
