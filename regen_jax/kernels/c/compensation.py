"""Kahan's compensated summation, for the running sums in a state of float32.

After n samples, least squares moves θ̂ by about 1/n of a residual. In float that soon falls below
the last digit, and the estimate stops improving while its standard error goes on shrinking. So each
addition that takes a part of the state to its own next value keeps its rounding error, the
*remainder*, and adds that in at the next sample.
"""

import collections
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

from .liveness import Liveness, stores_in
from .operations import BOOL
from .program import Memory, Program, Store, Value
from .tensors import flattened

Place = Value | Memory


def compensate(program: Program, fields: Collection[Memory], name: str) -> Memory | None:
    """Compensate the sums in these fields. Returns the remainders, which must start as zeros."""
    sums = _running_sums(Liveness(program.body), fields)
    if not sums:
        return None
    remainders = Memory("float32", 0, name)
    for block in dict.fromkeys(total.block for total in sums):
        assert block is not None
        items, block.items, seen = block.items, [], set()
        with program.within(block):
            for item in items:
                # Beside the first statement that needs the sum, while its terms are at hand.
                stored = [x for store in stores_in(item) for x in (store.value, store.index)]
                needed = _reachable(stored, lambda value: value.args, seen)
                block.items.append(item)
                for total in needed:
                    if total in sums and total.block is block:
                        _compensated(total, *sums[total], remainders)
    return remainders


def _compensated(total: Value, old: Value, adopted: Value | None, remainders: Memory) -> None:
    """Make `total`, which is `old` plus a term, add its last remainder and store its new one."""
    program, term = total.program, total.args[total.args[0] is old]
    around = list(program.block.outwards())[::-1]
    # The turns of a `while` add to one sum, and its bound may be far above their usual number.
    whiles = [block.parent for block in around if block.else_breaks]
    loops = [block for block in around if block.counter is not None and block not in whiles]
    counts = [block.count for block in loops]
    slot = remainders.size + flattened([block.counter or 0 for block in loops], counts)
    remainders.size += math.prod(counts)
    kept = program.load(remainders, slot)
    if adopted is None:  # the sum may have been restarted, and the remainder would then swamp it
        kept = (old + kept).apply("==", old).choose(kept, 0)
    term = term + kept
    total.args = old, term
    remainder = term - (total - old)
    program.store(remainders, slot, remainder if adopted is None else adopted.choose(remainder, 0))


def _running_sums(
    live: Liveness, fields: Collection[Memory]
) -> dict[Value, tuple[Value, Value | None]]:
    """Find each addition that accumulates. It maps to the sum so far, and `_becomes_state`."""
    stores: dict[Memory, list[Store]] = collections.defaultdict(list)
    for store in filter(live.items.__contains__, stores_in(live.body)):
        stores[store.memory].append(store)

    def sources(place: Place) -> Iterable[Place]:
        """The values and arrays that `place` copies, chooses from, or adds up."""
        if isinstance(place, Memory):
            return [store.value for store in stores[place] if place.name is None]
        if place.memory is not None:
            return [place.memory]
        passed = {"select": slice(1, 3), "+": slice(2), "-": slice(1)}
        return place.args[passed.get(place.operation, slice(0))]

    sums = {}
    for field in [memory for memory in stores if memory in fields and memory.kind == "float32"]:
        before = _reachable([store.value for store in stores[field]], sources, set())
        users: dict[Place, list[Place]] = collections.defaultdict(list)
        for place in before:
            for source in sources(place):
                users[source].append(place)
        between = _reachable([field], users.__getitem__, set())
        for place in between:
            if isinstance(place, Value) and place.operation == "+" and place.kind == field.kind:
                old = [arg for arg in place.args if arg in between]
                if len(old) == 1:
                    sums[place] = old[0], _becomes_state(place, old[0], stores[field])
    return sums


def _becomes_state(total: Value, old: Value, stores: list[Store]) -> Value | None:
    """The condition under which `total` replaces `old` in the state, or None if it is unclear."""
    for store in stores:
        new = store.value
        if not old.is_load_of(store.memory, store.index):
            continue
        if new is total:
            return total.program.constant(True, BOOL)
        if new.operation == "select" and new.block is total.block and total in new.args:
            with total.program.within(store.block):
                return new.args[0] if new.args[1] is total else ~new.args[0]
    return None


def _reachable(starts: Iterable[Any], onward: Callable[[Any], Iterable[Any]], seen: set) -> dict:
    """The places that `onward` leads to, depth first, without those in `seen`, which they join."""
    found, pending = {}, list(starts)
    while pending:
        if (place := pending.pop()) not in seen:
            seen.add(place)
            found[place] = None
            pending += onward(place)
    return found
