"""The rewrite for a small job: a step's arithmetic as one kernel, a single loop over the runs.

That compiles in about half the time of the many kernels of `shared_values`, but may run slower.

XLA has no elementwise operation with several results. But `reduce_window` takes any function of
scalars, and with a window of one it calls that once for each run, with the initial values and that
run's operands. So the initial values can carry the scalars that all the runs share.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Graph, Node, value_of
from .jaxprs import bind, is_elementwise

# Earlier versions reorder the sums inside a reduction, which would undo a compensated sum.
HAS_ONE_KERNEL = jax.__version_info__ >= (0, 12)
# One of these would keep the whole kernel from being vectorised.
_LEFT_OUT = ("cos", "pow", "rem", "sin")


def in_one_kernel(graph: Graph, runs: int) -> list[Any]:
    """Evaluate the graph of a batch's loop body. An operation that is left out splits it."""
    inside = {node for node in graph.nodes if _fits_in_kernel(node.equation, runs)}
    results = {node for node, _ in graph.results}
    for level in graph.levels(lambda node, source: source in inside and node not in inside):
        for node in level:
            if node not in inside:
                node.values = bind(node.equation, list(map(value_of, node.inputs)))
        if kernel := [node for node in level if node in inside]:
            _compute(kernel, results, runs)
    return list(map(value_of, graph.results))


def _fits_in_kernel(equation: Any, runs: int) -> bool:
    """Whether it makes one real number for each run, from that run's numbers and shared ones."""
    name, avals = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    if not (is_elementwise(equation) or name == "broadcast_in_dim") or name in _LEFT_OUT:
        return False
    real = all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf" for aval in avals)
    return real and avals[-1].shape == (runs,) and all(x.shape in ((), (runs,)) for x in avals)


def _compute(nodes: list[Node], results: set[Node], runs: int) -> None:
    """Set the values of the nodes that are needed later, by one `reduce_window` over the runs."""
    members = set(nodes)
    given = {x: value_of(x) for node in nodes for x in node.inputs if x[0] not in members}
    vectors = _in_slots({x: v for x, v in given.items() if np.ndim(v)})
    scalars = _in_slots({x: v for x, v in given.items() if isinstance(v, jax.Array) and not v.ndim})
    needed = [node for node in nodes if node in results or node.users - members]
    outputs = _in_slots({node: node.equation.outvars[0].aval for node in needed})
    slots = list(vectors | scalars | outputs)
    if len(slots) == 1:  # XLA would take a lone one for an ordinary sum, whose order is free
        slots.append((slots[0][0], 1))
    zeros = {slot: np.zeros((), slot[0]) for slot in slots}

    def one_run(initial: dict[Any, Any], operands: dict[Any, Any]) -> dict[Any, Any]:
        values = given | {x: operands[slot] for slot, x in vectors.items()}
        values |= {x: initial[slot] for slot, x in scalars.items()}
        for node in nodes:
            args = [values[x] for x in node.inputs]
            is_broadcast = node.equation.primitive.name == "broadcast_in_dim"
            values[node, 0] = args[0] if is_broadcast else bind(node.equation, args)[0]
        return zeros | {slot: values[node, 0] for slot, node in outputs.items()}

    operands = {
        slot: given[vectors[slot]] if slot in vectors else jnp.zeros(runs, slot[0])
        for slot in zeros
    }
    initial = zeros | {slot: given[x] for slot, x in scalars.items()}
    found = jax.lax.reduce_window(operands, initial, one_run, (1,), (1,), "VALID")
    for slot, node in outputs.items():
        node.values = [found[slot]]


def _in_slots(arrays: dict[Any, Any]) -> dict[tuple[str, int], Any]:
    """Give each array's key a slot, such as ("float64", 2) for the third of that dtype.

    A slot of a reduction has an operand, an initial value and a result, all of one dtype.
    """
    counts, slots = collections.Counter(), {}
    for key, array in arrays.items():
        dtype = array.dtype.name
        slots[dtype, counts[dtype]] = key
        counts[dtype] += 1
    return slots
