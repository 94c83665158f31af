"""Letting a branch write its results straight to the caller's memory.

A branch that leaves part of the state alone would otherwise copy it out, and then back.
"""

import collections

from .liveness import Liveness, accesses_in, may_coincide
from .program import Block, Memory, Store, Value


def forward_results(body: Block) -> None:
    """Move each final store to the caller's memory into the branches that compute its value."""
    live, order = Liveness(body), {item: number for number, item in enumerate(accesses_in(body))}
    loads: dict[Memory | None, list[Value]] = collections.defaultdict(list)
    stores: dict[tuple[Memory, Value], list[Store]] = collections.defaultdict(list)
    for item in order:
        if isinstance(item, Store):
            stores[item.memory, item.index].append(item)
        elif live.uses[item]:
            loads[item.memory].append(item)

    def readers(memory: Memory, index: Value) -> list[Value]:
        return [load for load in loads[memory] if may_coincide(load.args[0], index)]

    for final in [item for item in body.items if isinstance(item, Store) and item.memory.name]:
        result, source = final.value, final.value.memory
        # The result must be in a local variable that nothing else reads.
        if source is None or source.name or source.table is not None or live.memories[source]:
            continue
        if live.uses[result] > 1 or readers(source, result.args[0]) != [result]:
            continue
        writes, old = stores[source, result.args[0]], readers(final.memory, final.index)
        changes = [x for x in writes if not x.value.is_load_of(final.memory, final.index)]
        # The caller's old value must not be read after a branch has overwritten it.
        in_branches = all(x.block.parent is body and x.block.condition for x in writes)
        if in_branches and all(order[load] < order[store] for load in old for store in changes):
            body.items.remove(final)
            for store in changes:
                store.memory, store.index = final.memory, final.index
