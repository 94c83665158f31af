"""A C function before it is printed: values, the memory that holds them, loops and branches.

Values form a graph. Equal ones are shared, and an operation on constants gives a constant. Only
loads, stores and blocks have an order.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .operations import BOOL, COMPARISONS, INDEX, Kind, constant_result, dtype_of, is_float, limits


@dataclasses.dataclass(eq=False)
class Memory:
    """A flat C array.

    Attributes:
        kind: the type of its elements, such as "float32".
        name: the C that reaches it, if it belongs to the caller. Otherwise the function owns it.
        scalar: whether that name is of a number, and not of an array.
        table: its values, if they are constant.
        block: where the function's own array is first needed.
        fixed: whether it is the caller's, and is only read.
        vector_shape: set if its elements are vector registers, to the shape of the JAX array in
            them. A constant index then counts vectors, and a variable index counts scalars.
    """

    kind: Kind
    size: int
    name: str | None = None
    scalar: bool = False
    table: np.ndarray | None = None
    block: "Block | None" = None
    vector_shape: tuple[int, ...] | None = None
    fixed: bool = False


def _operator(operation: str) -> Callable[["Value", Any], "Value"]:
    return lambda value, other: value.apply(operation, other)


@dataclasses.dataclass(eq=False, repr=False)
class Value:
    """A scalar or a vector that the function computes. Python's operators make new ones.

    `constant` is its value, if that is known now. Only a load has a `memory`.
    """

    program: "Program"
    operation: str
    args: tuple["Value", ...]
    kind: Kind
    block: "Block | None" = None
    constant: Any = None
    memory: Memory | None = None
    is_vector: bool = False

    def like(self, other: Any) -> "Value":
        """A plain number as a constant of this value's kind. A `Value` is returned as it is."""
        return other if isinstance(other, Value) else self.program.constant(other, self.kind)

    def apply(self, operation: str, *others: Any, kind: Kind | None = None) -> "Value":
        kind = kind or (BOOL if operation in COMPARISONS else self.kind)
        return self.program.value(operation, (self, *map(self.like, others)), kind)

    def is_load_of(self, memory: Memory, index: "Value") -> bool:
        return self.memory is memory and self.args[0] is index

    def cast(self, kind: Kind) -> "Value":
        made_from_bool = self.operation == "cast" and self.args[0].kind == BOOL
        source = self.args[0] if made_from_bool else self
        return source if kind == source.kind else source.apply("cast", kind=kind)

    def choose(self, chosen: Any, otherwise: Any) -> "Value":
        """`chosen` if this flag is true, and else `otherwise`. One may be a plain number."""
        typed = chosen if isinstance(chosen, Value) else otherwise
        if any(block.condition is self for block in self.program.block.outwards()):
            return typed.like(chosen)
        args = self, typed.like(chosen), typed.like(otherwise)
        return self.program.value("select", args, typed.kind)

    __add__ = __radd__ = _operator("+")
    __sub__ = _operator("-")
    __mul__ = _operator("*")
    __truediv__ = __floordiv__ = _operator("/")  # `//` is for indices, which are never negative
    __mod__ = _operator("%")
    __and__ = _operator("&")
    __or__ = _operator("|")
    __lt__ = _operator("<")
    __le__ = _operator("<=")

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other) - self

    def __gt__(self, other: Any) -> "Value":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Value":
        return self.like(other) <= self

    def __invert__(self) -> "Value":
        return self.apply("not")


Position = int | Value
Rule = Callable[..., Value]
"""Translates an elementwise primitive: it makes one element of the result from the operands'."""


@dataclasses.dataclass(eq=False)
class Store:
    memory: Memory
    index: Value
    value: Value
    block: "Block"


@dataclasses.dataclass(eq=False, repr=False)
class Block:
    """The function's body, a loop's if it has a `counter`, or a branch if it has a `condition`.

    Its `items` are its loads, stores and inner blocks, in order. A branch that `else_breaks` ends
    the loop around it when it is not taken.
    """

    parent: "Block | None" = None
    items: list["Value | Store | Block"] = dataclasses.field(default_factory=list)
    counter: Value | None = None
    count: int = 1
    condition: Value | None = None
    else_breaks: bool = False

    def outwards(self) -> Iterator["Block"]:
        """This block, and then those that hold it."""
        block = self
        while block is not None:
            yield block
            block = block.parent


class Program:
    """Builds the function. New values and statements go into the present `block`.

    `flushes_subnormals` says that the processor will take subnormal numbers for 0. `for_runs`, a
    value goes before the loops in which it would not change, and 0 × NaN stays NaN, to fail a run.
    """

    def __init__(self, flushes_subnormals: bool = False, for_runs: bool = False) -> None:
        self.flushes_subnormals, self.for_runs = flushes_subnormals, for_runs
        self.body = self.block = Block()
        self._known: dict[Any, Value] = {}
        self._stores: dict[Memory, int] = {}  # how many so far, as a store makes loads stale

    def constant(self, number: Any, kind: Kind) -> Value:
        number = np.asarray(number).astype(dtype_of(kind))[()]
        key = kind, number.tobytes()
        if key not in self._known:
            self._known[key] = Value(self, "constant", (), kind, constant=number)
        return self._known[key]

    def index(self, position: Position) -> Value:
        if isinstance(position, Value):
            return position
        if position not in self._known:  # most constants are indices, and `constant` is slow
            self._known[position] = self.constant(position, INDEX)
        return self._known[position]

    def value(self, operation: str, args: tuple[Value, ...], kind: Kind) -> Value:
        """The result of an operation, as a constant or in a simpler form where it has one."""
        if operation != "select" and all(arg.constant is not None for arg in args):
            number = constant_result(operation, [arg.constant for arg in args], kind)
            if number is not None:
                return self.constant(number, kind)
        return _simplified(operation, args) or self.unsimplified(operation, args, kind)

    def unsimplified(self, operation: str, args: tuple[Value, ...], kind: Kind) -> Value:
        """The result of exactly this operation. One that is already in scope is used again."""
        key = operation, args, kind
        known = self._known.get(key)
        if known is None or all(known.block is not x for x in self.block.outwards()):
            self._known[key] = known = Value(
                self, operation, args, kind, self.home([x.block for x in args])
            )
            of_vectors = operation != "lane" and any(arg.is_vector for arg in args)
            known.is_vector = operation == "pack" or of_vectors
        return known

    def home(self, taken: Sequence[Block | None]) -> Block:
        """The block for what is made from things in these blocks."""
        home = block = self.block
        while self.for_runs and block.parent is not None and block not in taken:
            home, block = home if block.counter is None else block.parent, block.parent
        return home

    def allocate(self, kind: Kind, size: int) -> Memory:
        return Memory(kind, size, block=self.block)

    def load(self, memory: Memory, position: Position) -> Value:
        index = self.index(position)
        if memory.table is not None and index.constant is not None:
            return self.constant(memory.table[index.constant], memory.kind)
        # Not shared between blocks, as a loop may store something else before it comes round.
        block = self.home([index.block]) if memory.fixed else self.block
        key = memory, index, self._stores.get(memory), block
        if key not in self._known:
            is_vector = memory.vector_shape is not None and index.constant is not None
            load = Value(self, "load", (index,), memory.kind, block, None, memory, is_vector)
            self._known[key] = load
            block.items.append(load)
        return self._known[key]

    def store(self, memory: Memory, position: Position, value: Value) -> None:
        self._stores[memory] = self._stores.get(memory, 0) + 1
        self.block.items.append(Store(memory, self.index(position), value, self.block))

    @contextlib.contextmanager
    def within(self, block: Block) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        self.block = outer

    @contextlib.contextmanager
    def loop(self, count: int) -> Iterator[Position]:
        """Build the body of a loop, given its counter."""
        if count == 1:
            yield 0
            return
        block = Block(self.block, count=count)
        block.counter = Value(self, "counter", (), INDEX, block)
        with self.within(block):
            yield block.counter
        self.block.items.append(block)

    @contextlib.contextmanager
    def branch(self, condition: Value) -> Iterator[None]:
        """Build the body of an `if`. It is inlined if always true, and dropped if always false."""
        if condition.constant:
            yield
            return
        block = Block(self.block, condition=condition)
        with self.within(block):
            yield
        if condition.constant is None:
            self.block.items.append(block)


def _simplified(operation: str, args: tuple[Value, ...]) -> Value | None:
    """A simpler value that equals the operation's result, or None."""
    if operation == "select":
        return _simplified_choice(*args)
    if operation == "not" and args[0].operation == "not":
        return args[0].args[0]
    if len(args) != 2:
        return None
    a, b = args
    if operation in COMPARISONS:
        known = None if is_float(a.kind) else _known_comparison(operation, a, b)
        return None if known is None else a.program.constant(known, BOOL)
    if operation in ("+", "*", "&", "|") and a.constant is not None:
        a, b = b, a
    if a.kind == BOOL and operation in ("&", "|"):
        if b.constant is not None:
            return a if b.constant == (operation == "&") else b
        return a if a is b else None
    if b.constant == 0 and operation == "*" and not (a.program.for_runs and is_float(a.kind)):
        # x * 0 is 0 even if x is NaN. Else the zeros of triangular factors would double the work.
        return b
    identity = {"+": 0, "-": 0, "*": 1, "/": 1, "<<": 0, ">>": 0}
    return a if operation in identity and b.constant == identity[operation] else None


def _simplified_choice(flag: Value, chosen: Value, otherwise: Value) -> Value | None:
    if flag.constant is not None:
        return chosen if flag.constant else otherwise
    if flag.operation == "not":
        return flag.args[0].choose(otherwise, chosen)
    if chosen is otherwise:
        return chosen
    if chosen.kind == BOOL:
        return flag & chosen | ~flag & otherwise
    arms = _in_arm(chosen, flag, 1), _in_arm(otherwise, flag, 2)
    return None if arms == (chosen, otherwise) else flag.choose(*arms)


def _in_arm(value: Value, flag: Value, arm: int) -> Value:
    """Simplify one arm of a choice, in which the flag is known. Arm 1 is where it is true.

    This undoes the second `where` with which JAX code guards the gradient of a quotient or a root.
    """
    if value.operation == "select" and value.args[0] is flag:
        return value.args[arm]
    if value.operation in ("/", "sqrt") and is_float(value.kind):
        *others, last = value.args
        if last.operation == "select" and last.args[0] is flag:
            return value.program.value(value.operation, (*others, last.args[arm]), value.kind)
    return value


def _known_comparison(operation: str, a: Value, b: Value) -> bool | None:
    """The result of comparing two integers, if it never varies. Compilers would warn of that."""
    least, greatest = limits(a.kind)
    if a is b:
        return operation in ("<=", "==")
    if operation == "<" and (b.constant == least or a.constant == greatest):
        return False
    if operation == "<=" and (a.constant == least or b.constant == greatest):
        return True
    return None
