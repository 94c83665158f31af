"""All of a step's arithmetic as one kernel, which compiles in about half the time of its stages.

XLA has no elementwise operation with several results. But `reduce_window` takes any function of
scalars, and with a window of one it calls that once for each run, with the initial values and that
run's operands. The initial values carry the scalars that all the runs share.

A long step runs slower this way than in `stages`, so this is for small jobs.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Node, Output, graph_of
from .jaxprs import bind, is_elementwise

# Earlier versions reorder the sums inside a reduction, which would undo a compensated one.
HAS_ONE_KERNEL = jax.__version_info__ >= (0, 12)
# One of these would keep the whole kernel from being vectorised.
_LEFT_OUT = ("cos", "pow", "rem", "sin")

Slot = tuple[np.dtype, int]


def in_one_kernel(lanes: int, body: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr. Any other operation between two of the runs' splits the kernel."""
    nodes, results = graph_of(body, args)
    inside = {node for node in nodes if _is_across_runs(node.equation, lanes)}
    stages = collections.defaultdict(list)
    for node in nodes:
        waits = (x.stage + (x in inside and node not in inside) for x, _ in node.inputs)
        node.stage = max(waits, default=0)
        stages[node.stage].append(node)

    wanted = {node for node, _ in results}
    for _, members in sorted(stages.items()):
        for node in members:
            if node not in inside:
                node.values = bind(node.equation, list(map(_value, node.inputs)))
        if kernel := [node for node in members if node in inside]:
            _compute(kernel, wanted, lanes)
    return list(map(_value, results))


def _is_across_runs(equation: Any, lanes: int) -> bool:
    name, avals = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    if not (is_elementwise(equation) or name == "broadcast_in_dim") or name in _LEFT_OUT:
        return False
    real = all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biuf" for aval in avals)
    return real and avals[-1].shape == (lanes,) and all(x.shape in ((), (lanes,)) for x in avals)


def _value(output: Output) -> Any:
    node, index = output
    assert node.values is not None
    return node.values[index]


def _compute(nodes: list[Node], wanted: set[Node], lanes: int) -> None:
    members = set(nodes)
    outputs = [node for node in nodes if node in wanted or node.users - members]
    given = {x: _value(x) for node in nodes for x in node.inputs if x[0] not in members}
    vectors = [x for x, value in given.items() if np.ndim(value)]
    scalars = [x for x, value in given.items() if isinstance(value, jax.Array) and not value.ndim]

    def one_run(own: list[Any], shared: list[Any]) -> list[Any]:
        values = given | dict(zip([*vectors, *scalars], [*own, *shared], strict=True))
        for node in nodes:
            operands = [values[x] for x in node.inputs]
            spread = node.equation.primitive.name == "broadcast_in_dim"
            values[node, 0] = operands[0] if spread else bind(node.equation, operands)[0]
        return [values[node, 0] for node in outputs]

    avals = [node.equation.outvars[0].aval for node in outputs]
    found = _mapped(one_run, [given[x] for x in vectors], [given[x] for x in scalars], avals, lanes)
    for node, value in zip(outputs, found, strict=True):
        node.values = [value]


def _mapped(
    one_run: Callable[..., list[Any]],
    vectors: list[Any],
    scalars: list[Any],
    results: list[Any],
    lanes: int,
) -> list[Any]:
    """Each slot of a reduction has an operand, an initial value and a result, all of one dtype."""
    own, shared, made = _slots(vectors), _slots(scalars), _slots(results)
    slots = list(dict.fromkeys([*own, *shared, *made]))
    if len(slots) == 1:  # XLA would take a lone one for an ordinary sum, whose order is free
        slots.append((slots[0][0], 1))

    def filled(places: list[Slot], values: list[Any], blank: Callable[[Any], Any]) -> list[Any]:
        known = dict(zip(places, values, strict=True))
        return [known[slot] if slot in known else blank(slot[0]) for slot in slots]

    def picked(places: list[Slot], values: Sequence[Any]) -> list[Any]:
        return [values[slots.index(slot)] for slot in places]

    def zero(dtype: np.dtype) -> np.ndarray:
        return np.zeros((), dtype)

    def reducer(initial: list[Any], operands: list[Any]) -> list[Any]:
        return filled(made, one_run(picked(own, operands), picked(shared, initial)), zero)

    operands = filled(own, vectors, lambda dtype: jnp.zeros(lanes, dtype))
    initial = filled(shared, scalars, zero)
    return picked(made, jax.lax.reduce_window(operands, initial, reducer, (1,), (1,), "VALID"))


def _slots(values: Sequence[Any]) -> list[Slot]:
    counts: collections.Counter[np.dtype] = collections.Counter()
    slots = []
    for value in values:
        slots.append((value.dtype, counts[value.dtype]))
        counts[value.dtype] += 1
    return slots
