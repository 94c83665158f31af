"""A loop body as a graph, with its calls inlined and each distinct computation in it once."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from .jaxprs import CALLS, called, is_elementwise, is_numeric
from .sameness import constant_key, operation_key

_COMMUTATIVE = ("add", "add_any", "mul")


@dataclasses.dataclass(eq=False)
class Node:
    """An equation, or with none a given value.

    Attributes:
        cost: of working it out from the stored values before it.
        stage: how many barriers must come before it is known.
    """

    equation: Any = None
    inputs: tuple[tuple["Node", int], ...] = ()
    values: Sequence[Any] | None = None
    users: set["Node"] = dataclasses.field(default_factory=set)
    stored: bool = False
    cost: int = 0
    stage: int = 0

    @functools.cached_property
    def fusible(self) -> bool:
        """Whether it is arithmetic across the runs, which XLA would copy into its users."""
        if (equation := self.equation) is None:
            return False
        if not (is_elementwise(equation) or equation.primitive.name == "broadcast_in_dim"):
            return False
        result = equation.outvars[0].aval
        return result.size > 1 and is_numeric(result.dtype)


Output = tuple[Node, int]


def graph_of(body: Any, args: Sequence[Any]) -> tuple[list[Node], list[Output]]:
    """The equations that a closed jaxpr's results need, in order, and those results."""
    known: dict[Any, Node] = {}
    given = [(Node(values=[value]), 0) for value in (*body.consts, *args)]
    results = _read(body.jaxpr, given, known)
    return _live(list(known.values()), results), results


def _read(jaxpr: Any, args: Sequence[Output], known: dict[Any, Node]) -> list[Output]:
    """Add the equations to `known`, each distinct computation once."""
    outputs = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def constant(value: Any, aval: Any) -> Output:
        return known.setdefault(constant_key(value, aval), Node(values=[value])), 0

    def output(atom: Any) -> Output:
        return constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else outputs[atom]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, tuple(map(output, equation.invars))
        if name in CALLS:
            callee, constants = called(equation)
            given = [constant(value, jax.typeof(value)) for value in constants]
            results = _read(callee, [*given, *inputs], known)
        else:
            operands = frozenset(inputs) if name in _COMMUTATIVE else inputs
            node = known.setdefault((operation_key(equation), operands), Node(equation, inputs))
            results = [(node, index) for index in range(len(equation.outvars))]
        outputs.update(zip(equation.outvars, results, strict=True))
    return list(map(output, jaxpr.outvars))


def _live(nodes: list[Node], results: list[Output]) -> list[Node]:
    needed = {node for node, _ in results}
    for node in reversed(nodes):
        for source, _ in node.inputs if node in needed else ():
            needed.add(source)
            source.users.add(node)
    return [node for node in nodes if node in needed and node.equation is not None]
