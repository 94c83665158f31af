"""Which parts of a program affect the caller's memory, and how often each value is used."""

import collections
from collections.abc import Iterator

from .program import Block, Memory, Store, Value


def stores_in(item: Value | Store | Block) -> Iterator[Store]:
    if isinstance(item, Store):
        yield item
    elif isinstance(item, Block):
        for inner in item.items:
            yield from stores_in(inner)


def may_coincide(a: Value, b: Value) -> bool:
    """Whether two indices can be equal."""
    return a is b or a.constant is None or b.constant is None


class Live:
    """All that is needed, in an order that is the same each time.

    Attributes:
        uses: of each value.
        items: the stores and the blocks.
        inherited: for each block, the values of its parent that are used within it.
        memories: for each, whether it is ever indexed by a variable.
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
