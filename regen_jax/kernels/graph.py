"""A loop body as a graph of operations, from which each rewrite builds a new body.

Calls are inlined, unused operations are dropped, and repeats of an operation become one node.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .jaxprs import CALLS, called, is_numeric

_COMMUTATIVE = ("add", "add_any", "mul")


@dataclasses.dataclass(eq=False)
class Node:
    """An operation of the graph or, with no `equation`, an argument or a constant.

    `values` are its results in the new body, once a rewrite has computed them.
    """

    equation: Any = None
    inputs: tuple["Output", ...] = ()
    values: Sequence[Any] | None = None
    users: set["Node"] = dataclasses.field(default_factory=set)


Output = tuple[Node, int]
"""A node, and the number of one of its results."""


class Graph(NamedTuple):
    """The operations, each after those that it uses, and the body's results."""

    nodes: list[Node]
    results: list[Output]

    def levels(self, must_wait: Callable[[Node, Node], bool]) -> list[list[Node]]:
        """The nodes in groups. Each is in a later group than a source that it `must_wait` for."""
        level, groups = collections.defaultdict(int), collections.defaultdict(list)
        for node in self.nodes:
            after = (level[source] + must_wait(node, source) for source, _ in node.inputs)
            level[node] = max(after, default=0)
            groups[level[node]].append(node)
        return [groups[number] for number in sorted(groups)]


def value_of(output: Output) -> Any:
    node, index = output
    assert node.values is not None
    return node.values[index]


def graph_of(jaxpr: Any, args: Sequence[Any]) -> Graph:
    """The graph of an open jaxpr. `args` are the values of its constants, then of its inputs."""
    known: dict[Hashable, Node] = {}
    results = _add_nodes(jaxpr, [(Node(values=[value]), 0) for value in args], known)
    needed = {node for node, _ in results}
    for node in reversed(known.values()):
        for source, _ in node.inputs if node in needed else ():
            needed.add(source)
            source.users.add(node)
    nodes = [node for node in known.values() if node in needed and node.equation is not None]
    return Graph(nodes, results)


def _add_nodes(jaxpr: Any, args: Sequence[Output], known: dict[Hashable, Node]) -> list[Output]:
    """Add the jaxpr's operations to `known`, unless they are there, and return its results."""
    outputs = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def constant(value: Any) -> Output:
        return known.setdefault(_constant_key(value), Node(values=[value])), 0

    def output(atom: Any) -> Output:
        aval: Any = atom.aval
        if isinstance(atom, core.Literal):
            return constant(np.asarray(atom.val, aval.dtype))
        return outputs[atom]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, tuple(map(output, equation.invars))
        if name in CALLS:
            callee, constants = called(equation)
            results = _add_nodes(callee, [*map(constant, constants), *inputs], known)
        else:
            params = _parameter_key(tuple(equation.params.items()))
            operands = frozenset(inputs) if name in _COMMUTATIVE else inputs
            key = equation.primitive, params, equation.ctx, operands
            node = known.setdefault(key, Node(equation, inputs))
            results = [(node, index) for index in range(len(equation.outvars))]
        outputs.update(zip(equation.outvars, results, strict=True))
    return list(map(output, jaxpr.outvars))


def _constant_key(value: Any) -> Hashable:
    """A key that two constants share only if they have the same bits."""
    aval = jax.typeof(value)
    if isinstance(value, jax.Array) or not is_numeric(aval.dtype):
        return id(value)  # it may be traced, or on a device
    return np.asarray(value, aval.dtype).tobytes(), aval.dtype, aval.shape, aval.weak_type


def _parameter_key(value: Any) -> Hashable:
    """A key that two parameters share only if they are the same. To Python, 1 == 1.0 == True."""
    kind = type(value)
    if isinstance(value, tuple):
        return kind, tuple(map(_parameter_key, value))
    if isinstance(value, float | complex | np.generic):
        return kind, np.asarray(value).tobytes()  # as 0.0 == -0.0
    # The equality of these packages' dtypes, shardings and jaxprs can be trusted.
    trusted = kind.__module__.partition(".")[0] in ("jax", "jaxlib", "numpy")
    if kind in (bool, int, str, bytes) or (trusted and isinstance(value, Hashable)):
        return kind, value
    return id(value)
