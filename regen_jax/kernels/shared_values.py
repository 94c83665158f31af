"""The rewrite that makes XLA compute a shared value once.

On a CPU, XLA gives each result of a loop body its own *kernel*, a loop over the runs, and copies
into it all the arithmetic that leads to that result. So every state would compute all four
Runge–Kutta stages again. We choose the values that are worth storing, and make them the results of
conditionals that are always taken. No supported version of XLA copies anything out of those.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .graph import Graph, Node
from .jaxprs import COSTLY, bind, is_elementwise, is_numeric

# Storing a value and reading it back costs about as much as this many additions.
_STORE = 8
# A longer chain of additions is cut by a store, to bound the size of a kernel.
_LONGEST = 100


def with_shared_values_stored(graph: Graph, args: Sequence[Any]) -> list[Any]:
    """Evaluate the graph of a batch's loop body on its `args`. This sets the nodes' `values`."""
    # The conditionals test a float that XLA cannot know: the first element of some argument.
    # An argument with one axis is preferred, as its element costs the least to take out.
    floats = [x for x in args if jnp.issubdtype(x.dtype, jnp.floating) and x.ndim and x.size]
    floats.sort(key=lambda x: x.ndim == 1)
    copied = set(filter(_would_be_copied, graph.nodes))
    stored = _worth_storing(graph, copied) if floats else set()
    outside: dict[Node, Any] = {}  # what has been computed outside the conditionals
    # Each level gets one conditional, so a stored node goes in a later level than its operands.
    for level in graph.levels(must_wait=lambda node, _: node in stored):
        if group := [node for node in level if node in stored]:
            _store(group, floats[-1][(0,) * floats[-1].ndim])
        for node in level:
            if node not in copied:
                node.values = _computed(node, outside)
    return [_computed(node, outside)[index] for node, index in graph.results]


def _would_be_copied(node: Node) -> bool:
    """Whether it is arithmetic across the runs, which XLA copies into each kernel that uses it."""
    if not (is_elementwise(node.equation) or node.equation.primitive.name == "broadcast_in_dim"):
        return False
    result = node.equation.outvars[0].aval
    return result.size > 1 and is_numeric(result.dtype)


def _worth_storing(graph: Graph, copied: set[Node]) -> set[Node]:
    """The nodes that cost more to compute again for each user than to store."""
    results, stored = {node for node, _ in graph.results}, set()
    costs: dict[Node, int] = {}  # in additions, from the nearest stored values
    for node in filter(copied.__contains__, graph.nodes):
        name = node.equation.primitive.name
        own = 0 if name == "broadcast_in_dim" else _STORE + 1 if name in COSTLY else 1
        costs[node] = own + sum(costs.get(x, 0) for x, _ in set(node.inputs) if x not in stored)
        repeats = len(node.users) + (node in results) - 1
        if costs[node] * repeats > _STORE or costs[node] > _LONGEST:
            stored.add(node)
    # A value whose users all end up in one kernel stays in a register there, and needs no store.
    kernels: dict[Node, set[Node]] = {}
    for node in reversed(graph.nodes):
        reached = set().union(*(kernels[user] for user in node.users), {node} & results)
        if len(reached) <= 1 and costs.get(node, 0) <= _LONGEST:
            stored.discard(node)
        kernels[node] = reached if node in copied and node not in stored else {node}
    return stored


def _store(nodes: list[Node], x: Any) -> None:
    """Compute the nodes' values inside one conditional on the float `x`."""

    def compute() -> list[Any]:
        inside: dict[Node, Any] = {}
        return [_computed(node, inside)[0] for node in nodes]

    def never() -> list[Any]:
        avals = (node.equation.outvars[0].aval for node in nodes)
        return [jnp.zeros(aval.shape, aval.dtype) for aval in avals]

    always = (x >= 0) | ~(x > 1)  # true of NaN too, but XLA cannot see that
    for node, value in zip(nodes, jax.lax.cond(always, compute, never), strict=True):
        node.values = [value]


def _computed(target: Node, memo: dict[Node, Any]) -> Sequence[Any]:
    """The node's results, from the nearest nodes that have values or are in `memo`."""

    def values(node: Node) -> Any:
        return memo.get(node) if node.values is None else node.values

    pending = [target]  # a chain can be too long for recursion
    while pending:
        if values(node := pending.pop()) is not None:
            continue
        if missing := [source for source, _ in node.inputs if values(source) is None]:
            pending += [node, *reversed(missing)]
        else:
            memo[node] = bind(node.equation, [values(source)[at] for source, at in node.inputs])
    return values(target)
