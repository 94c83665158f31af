"""Writing a program as C.

A value is written just before the statement that needs it, which keeps few alive at once. Arrays
that are never alive together share their place on the stack.
"""

import collections
import itertools
import textwrap

from .liveness import Liveness, may_coincide, stores_in
from .operations import (
    BOOL,
    C_TYPES,
    INDEX,
    LIBM,
    Kind,
    dtype_of,
    is_float,
    literal,
    scalar_expression,
)
from .program import Block, Memory, Store, Value
from .vectors import BYTES, vector_expression, vector_type

_INDENT, _LONGEST_INLINED = "    ", 48


class Printer:
    """Writes `lines`, the function without its braces, and counts `stack`, its arrays' bytes."""

    def __init__(self, live: Liveness) -> None:
        self._live = live
        self._texts: dict[Value, str] = {}
        self._arrays: dict[Memory, str] = {}
        self._scalars: dict[tuple[Memory, int], str] = {}
        self._numbers = collections.defaultdict(itertools.count)
        # A span is a statement's first and last line. These are of each open block's present
        # statement, and of the statements that use each array.
        self._statement: dict[Block | None, list[int]] = {}
        self._spans: dict[Memory, list[list[int]]] = collections.defaultdict(list)
        self.lines: list[str] = []
        self._depth, self.stack = 1, 0
        self._block(live.body)
        self.lines[:0] = [_INDENT + line for line in self._declarations()]

    def _name(self, letter: str) -> str:
        return f"{letter}{next(self._numbers[letter])}"

    def _line(self, text: str) -> None:
        self.lines.append(_INDENT * self._depth + text)

    def _block(self, block: Block) -> None:
        loads: dict[Memory | None, list[Value]] = collections.defaultdict(list)
        for item in block.items:
            if isinstance(item, Value):
                loads[item.memory] += [item] if self._live.uses[item] else []
            elif item in self._live.items:
                span = self._statement[block] = [len(self.lines)]
                text = self._assignment(item) if isinstance(item, Store) else self._heading(item)
                # What has been loaded for later must be read before it is overwritten.
                for store in filter(self._live.items.__contains__, stores_in(item)):
                    loads[store.memory] = [x for x in loads[store.memory] if x not in self._texts]
                    for load in loads[store.memory]:
                        if may_coincide(load.args[0], store.index):
                            self._expression(load, named=True)
                if isinstance(item, Block):
                    self._inner(item, text)
                else:
                    self._line(text)
                span.append(len(self.lines))

    def _inner(self, block: Block, heading: str) -> None:
        self._line(heading)
        self._depth += 1
        self._block(block)
        self._depth -= 1
        self._line("} else break;" if block.else_breaks else "}")

    def _assignment(self, store: Store) -> str:
        value, index = _unbracketed(self._expression(store.value)), self._expression(store.index)
        return f"{self._element(store.memory, store.index, index)} = {value};"

    def _heading(self, block: Block) -> str:
        """The line that opens a block. The outer values that it uses are written before it."""
        for value in self._live.inherited[block]:
            self._expression(value, named=True)
        if block.counter is None:
            assert block.condition is not None
            return f"if ({self._test(block, block.condition)}) {{"
        i = self._texts[block.counter] = f"i{self._depth}"
        return f"for (int32_t {i} = 0; {i} < {block.count}; ++{i}) {{"

    def _test(self, block: Block, condition: Value) -> str:
        return _unbracketed(self._expression(condition))

    def _expression(self, wanted: Value, named: bool = False) -> str:
        """The C for a value, after any lines that it needs. `named` puts it in a variable."""
        pending = [wanted]  # a chain can be too long for recursion
        while pending:
            value = pending[-1]
            if value not in self._texts:
                if missing := [arg for arg in value.args if arg not in self._texts]:
                    pending += reversed(missing)
                    continue
                self._texts[value] = self._written(value, named and value is wanted)
            pending.pop()
        return self._texts[wanted]

    def _written(self, value: Value, named: bool) -> str:
        """The C for a value whose operands have theirs: an expression, or a new variable."""
        if value.constant is not None:
            text = literal(value.constant, value.kind)
            return f"({text})" if text[0] in "-(" else text
        text = self._operation(value, [self._texts[arg] for arg in value.args])
        # Compilers see through an integer's expression, and warn of tests that it makes needless.
        plain = is_float(value.kind) or value.kind in (BOOL, INDEX)
        if plain and not named and self._live.uses[value] == 1 and len(text) <= _LONGEST_INLINED:
            is_call = text.startswith(f"{value.operation}(") or value.operation in LIBM
            return text if value.memory is not None or is_call else f"({text})"
        return self._named(self._type(value), text)

    def _operation(self, value: Value, args: list[str]) -> str:
        if value.memory is not None:
            return self._element(value.memory, value.args[0], args[0])
        if value.is_vector or value.operation == "lane":
            return vector_expression(value, args)
        if value.operation == "bits":
            source = self._named(self._type(value.args[0]), _unbracketed(args[0]))
            self._line(f"{self._type(value)} {(name := self._name('v'))};")
            self._line(f"memcpy(&{name}, &{source}, sizeof {name});")
            return name
        if value.operation in ("&", "|"):
            args.sort(key=len)  # a variable goes first, so that C may skip the longer operand
        return scalar_expression(value.operation, args, value.args[-1].kind, value.kind)

    def _type(self, x: Value | Memory) -> str:
        is_vector = x.is_vector if isinstance(x, Value) else x.vector_shape is not None
        return vector_type(x.kind) if is_vector else C_TYPES[x.kind]

    def _named(self, ctype: str, text: str) -> str:
        self._line(f"const {ctype} {(name := self._name('v'))} = {text};")
        return name

    def _variable(self, memory: Memory) -> str:
        return self._name("s")

    def _array(self, memory: Memory) -> str:
        return self._name("a" if memory.table is None else "table")

    def _element(self, memory: Memory, index: Value, text: str) -> str:
        """The C for an element. A local array with only constant indices becomes variables."""
        if memory.name is not None:
            return memory.name if memory.scalar else self._indexed(memory.name, memory, index, text)
        if not self._live.memories[memory]:
            key = memory, int(index.constant)
            if key not in self._scalars:
                self._scalars[key] = self._variable(memory)
            return self._scalars[key]
        if memory not in self._arrays:
            self._arrays[memory] = self._array(memory)
        if memory.table is None:
            self._spans[memory].append(self._statement[memory.block])
        return self._indexed(self._arrays[memory], memory, index, text)

    def _indexed(self, array: str, memory: Memory, index: Value, text: str) -> str:
        if memory.vector_shape is not None and index.constant is None:
            return f"{'FLAG' if memory.kind == BOOL else 'REAL'}_AT({array}, {_unbracketed(text)})"
        return f"{array}[{_unbracketed(text)}]"

    def _declarations(self) -> list[str]:
        lines = []
        for memory, name in self._arrays.items():
            if memory.table is not None:
                values = ", ".join(literal(value, memory.kind) for value in memory.table)
                lines.append(f"static const {C_TYPES[memory.kind]} {name}[{memory.size}] = {{")
                lines += [*(_INDENT + line for line in textwrap.wrap(values, 90)), "};"]
        for kind, is_vector in dict.fromkeys(map(_element_type, self._spans)):
            own = self._offsets([x for x in self._spans if _element_type(x) == (kind, is_vector)])
            size = max(start + memory.size for memory, start in own.items())
            self.stack += size * (BYTES if is_vector else dtype_of(kind).itemsize)
            ctype = self._type(next(iter(own)))
            work = f"work_{ctype if is_vector else kind}"
            lines.append(f"{ctype} {work}[{size}];")
            for memory, start in own.items():
                lines.append(f"{ctype} *const {self._arrays[memory]} = {work} + {start};")
        for (memory, _), name in self._scalars.items():
            zero = literal(0, memory.kind) if memory.vector_shape is None else "{0}"
            lines.append(f"{self._type(memory)} {name} = {zero};")
        return lines

    def _offsets(self, arrays: list[Memory]) -> dict[Memory, int]:
        """Place arrays of one type, largest first, at the lowest offset free for all their life."""
        first = {memory: self._spans[memory][0][0] for memory in arrays}
        last = {memory: self._spans[memory][-1][1] for memory in arrays}
        offsets: dict[Memory, int] = {}
        for memory in sorted(arrays, key=lambda memory: -memory.size):
            start = 0
            for other in sorted(offsets, key=offsets.__getitem__):
                alive = first[other] < last[memory] and first[memory] < last[other]
                if alive and offsets[other] < start + memory.size:
                    start = max(start, offsets[other] + other.size)
            offsets[memory] = start
        return {memory: offsets[memory] for memory in arrays}


def _element_type(memory: Memory) -> tuple[Kind, bool]:
    return memory.kind, memory.vector_shape is not None


def _unbracketed(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text
