"""Which parts of a program affect the caller's memory, and how often each value is used."""

import collections
from collections.abc import Iterator

from .program import Block, Memory, Store, Value


def accesses_in(item: Value | Store | Block) -> Iterator[Value | Store]:
    """The loads and stores of a statement, in order, with those of inner blocks."""
    if isinstance(item, Block):
        for inner in item.items:
            yield from accesses_in(inner)
    else:
        yield item


def stores_in(item: Value | Store | Block) -> list[Store]:
    return [access for access in accesses_in(item) if isinstance(access, Store)]


def may_coincide(a: Value, b: Value) -> bool:
    """Whether two indices can be equal."""
    return a is b or a.constant is None or b.constant is None


class Liveness:
    """The live part of a program: all that its stores to the caller's memory depend on.

    Attributes:
        uses: how often each value is used.
        items: the live stores and blocks.
        inherited: for each block, the values of its parent that are used within it.
        memories: each live array, and whether it is ever indexed by a variable.
    """

    def __init__(self, body: Block) -> None:
        self.body = body
        self.uses: collections.Counter[Value] = collections.Counter()
        self.items: set[Store | Block] = set()
        self.inherited: dict[Block, list[Value]] = collections.defaultdict(list)
        self.memories: dict[Memory, bool] = {}
        self._unread: dict[Memory, list[Store]] = collections.defaultdict(list)
        self._pending: list[Value] = []
        for store in stores_in(body):
            if store.memory.name is None:
                self._unread[store.memory].append(store)
            else:
                self._keep(store)
        while self._pending:
            self._visit(self._pending.pop())

    def _keep(self, store: Store) -> None:
        self.items.add(store)
        self._touch(store.memory, store.index)
        self._use(store.index, store.block)
        self._use(store.value, store.block)
        for block in store.block.outwards():
            if block not in self.items and block.condition is not None:
                self._use(block.condition, block.parent)
            self.items.add(block)

    def _touch(self, memory: Memory, index: Value) -> None:
        self.memories[memory] = self.memories.get(memory, False) or index.constant is None

    def _use(self, value: Value, user: Block | None) -> None:
        if value.block is None or user is None:
            return
        if value.block is not user:
            inner = next(block for block in user.outwards() if block.parent is value.block)
            self.inherited[inner].append(value)
        if not self.uses[value]:
            self._pending.append(value)
        self.uses[value] += 1

    def _visit(self, value: Value) -> None:
        for arg in value.args:
            self._use(arg, value.block)
        if (memory := value.memory) is not None:
            self._touch(memory, value.args[0])
            stores, self._unread[memory] = self._unread[memory], []
            for store in stores:
                if may_coincide(store.index, value.args[0]):
                    self._keep(store)
                else:
                    self._unread[memory].append(store)
