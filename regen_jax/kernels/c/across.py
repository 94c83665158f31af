"""Writing one run's program as C that computes several runs at once, one in each vector lane.

A value *varies* if it differs between runs. It is then a vector, and all else stays a scalar. A
branch whose condition varies is entered if any lane takes it, and its stores are masked.

Long loops are nearly all of the time, and often a small part of the text. So each becomes a
function, for the compiler to optimise, and the rest need not be. They share one struct, `m`.
"""

import collections
from collections.abc import Collection

from .liveness import Liveness, accesses_in
from .operations import BOOL, C_TYPES, COMPARISONS, Kind, dtype_of, is_float
from .printing import Printer
from .program import Block, Memory, Store, Value

_SHORTEST_LOOP = 32
_ARITHMETIC, _BITWISE = ("+", "-", "*", "/"), ("%", "&", "|", "^", "<<", ">>")


class LanePrinter(Printer):
    """Writes `lines`, which call `m->loops[0](m)` and so on for the bodies in `loops`.

    A variable that is a vector has a capital V, and such a member has `_lanes` in its name.

    Attributes:
        members: the length of each array of the struct, by its C type and its name.
        macros: the lines that place arrays within those.
        tables: the constant arrays, whose addresses are to be put in `m->tables`.
        functions: those that the lines call on vectors, each with its kind and its arguments.
    """

    def __init__(self, live: Liveness, own: Collection[Memory], flag_bits: int) -> None:
        """`own` is the caller's memory that has a lane for each run."""
        self.members: collections.Counter[tuple[str, str]] = collections.Counter()
        self.macros: list[str] = []
        self.tables: list[Memory] = []
        self.functions: set[tuple[str, Kind, int]] = set()
        self._varying, self._flag_bits = _varying(live, own), flag_bits
        self._masks: dict[Block, str] = {}
        self._loop: Block | None = None
        self._cuts: list[tuple[int, int, list[str]]] = []  # lines of a loop, and its variables
        self._variables: list[str] = []
        super().__init__(live)
        self.loops = [[*variables, *self.lines[a:b]] for a, b, variables in self._cuts]
        for number, (first, end, _) in reversed(list(enumerate(self._cuts))):
            self.lines[first:end] = [f"m->loops[{number}](m);"]

    def _type(self, x: Value | Memory) -> str:
        return f"{x.kind}_lanes" if x in self._varying else C_TYPES[x.kind]

    def _member(self, ctype: str) -> str:
        self.members[ctype, f"of_{ctype}"] += 1
        return f"m->of_{ctype}[{self.members[ctype, f'of_{ctype}'] - 1}]"

    def _named(self, ctype: str, text: str) -> str:
        name = self._member(ctype) if self._loop is None else self._local(ctype)
        self._line(f"{'' if self._loop is None else ctype} {name} = {text};")
        return name

    def _local(self, ctype: str) -> str:
        return self._name("V" if ctype.endswith("_lanes") else "v")

    def _variable(self, memory: Memory) -> str:
        assert memory.block is not None
        if self._loop is None or self._loop not in memory.block.outwards():
            return self._member(self._type(memory))
        name = self._local(ctype := self._type(memory))
        self._variables.append(f"{ctype} {name} = {{0}};")
        return name

    def _array(self, memory: Memory) -> str:
        if memory.table is None:
            # The macro is its place there, which is known only at the end.
            return f"m->work_{self._type(memory)}[AT{len(self._arrays)} + "
        self.tables.append(memory)
        return f"AS(const {C_TYPES[memory.kind]}, m->tables[{len(self.tables) - 1}])"

    def _declarations(self) -> list[str]:
        numbers = {memory: number for number, memory in enumerate(self._arrays)}
        for ctype in dict.fromkeys(map(self._type, self._spans)):
            own = self._offsets([x for x in self._spans if self._type(x) == ctype])
            self.members[ctype, f"work_{ctype}"] = max(at + x.size for x, at in own.items())
            self.macros += [f"#define AT{numbers[x]} {at}" for x, at in own.items()]
        return []

    def _indexed(self, array: str, memory: Memory, index: Value, text: str) -> str:
        """With an index that varies, this is the element for the lane `l`."""
        varies = index in self._varying
        text = f"({text})[l]" if varies else text
        element = f"{array}{text}]" if array.endswith("+ ") else f"{array}[{text}]"
        return f"{element}[l]" if varies and memory in self._varying else element

    def _inner(self, block: Block, heading: str) -> None:
        if self._loop is not None or block.counter is None or _turns(block) < _SHORTEST_LOOP:
            return super()._inner(block, heading)
        first, self._loop, self._variables = len(self.lines), block, []
        super()._inner(block, heading)
        self._cuts.append((first, len(self.lines), self._variables))
        self._loop = None

    def _test(self, block: Block, condition: Value) -> str:
        if condition not in self._varying:
            return super()._test(block, condition)
        outer = [self._masks[x] for x in block.outwards() if x in self._masks][:1]
        mask = " & ".join([*outer, self._expression(condition)])
        self._masks[block] = self._named("bool_lanes", mask)
        return f"ANY({self._masks[block]})"

    def _assignment(self, store: Store) -> str:
        if store.memory not in self._varying:
            return super()._assignment(store)
        value = self._spread(store.value, self._expression(store.value))
        place = self._element(store.memory, store.index, self._expression(store.index))
        mask = next((self._masks[x] for x in _between(store) if x in self._masks), None)
        if store.index in self._varying:
            return f"EACH_LANE {f'if ({mask}[l]) ' if mask else ''}{place} = ({value})[l];"
        return f"{place} = {self._blend(store.memory.kind, mask, value, place) if mask else value};"

    def _operation(self, value: Value, args: list[str]) -> str:
        if value not in self._varying and value.operation == "threefry":
            self.functions.add(("threefry", value.kind, 2))
            return f"threefry_{value.kind}({', '.join(map(self._spread, value.args, args))})[0]"
        if value not in self._varying and value.operation == "bits":
            union = f"union {{ {self._type(value.args[0])} old; {self._type(value)} new; }}"
            return f"({union}){{{args[0]}}}.new"
        if value not in self._varying:
            return super()._operation(value, args)
        operation, kind, given = value.operation, value.kind, value.args[-1].kind
        ctype = f"{kind}_lanes"
        if value.memory is not None:
            element = self._element(value.memory, value.args[0], args[0])
            if value.args[0] not in self._varying:
                return element
            return f"GATHER({ctype}, {'-!!' * (kind == BOOL)}{element})"
        if is_float(given) and operation in _ARITHMETIC:  # C spreads a scalar itself
            return f" {operation} ".join(args)
        a, *others = wide = list(map(self._spread, value.args, args))
        if operation in _ARITHMETIC or operation in _BITWISE:
            return f" {operation} ".join(wide)
        if operation in COMPARISONS:  # a true lane is -1, and so is less than a false one
            return self._as_flags(given, f" {operation} ".join(wide[:: -1 if given == BOOL else 1]))
        match operation:
            case "select" if value.args[0] in self._varying:
                return self._blend(kind, *wide)
            case "select":
                return "{} ? {} : {}".format(args[0], *others)
            case "cast" if given == BOOL:
                return self._blend(kind, a, f"SPREAD({ctype}, 1)", f"SPREAD({ctype}, 0)")
            case "cast":
                return f"CONVERT({a}, {ctype})"
            case "bits":
                return f"({ctype}){a}"
            case "negative" | "not":
                return f"{'-' if operation == 'negative' else '~'}{a}"
            case "fabs":
                return f"ABS({kind}_lanes, {self._mask_type(kind)}, {a})"
            case "isnan":
                return self._as_flags(given, f"{a} != {a}")
            case "isfinite":
                size = f"ABS({given}_lanes, {self._mask_type(given)}, {a})"
                return self._as_flags(given, f"{size} < INFINITY")
        self.functions.add((operation, kind, len(args)))
        return f"{operation}_{kind}({', '.join(wide)})"

    def _spread(self, value: Value, text: str) -> str:
        if value in self._varying:
            return text
        return f"SPREAD({value.kind}_lanes, {f'-{text}' if value.kind == BOOL else text})"

    def _bits(self, kind: Kind) -> int:
        return self._flag_bits if kind == BOOL else 8 * dtype_of(kind).itemsize

    def _mask_type(self, kind: Kind) -> str:
        return f"int{self._bits(kind)}_lanes"

    def _as_flags(self, given: Kind, comparison: str) -> str:
        if self._bits(given) == self._flag_bits:
            return f"(bool_lanes)({comparison})"
        return f"CONVERT({comparison}, bool_lanes)"

    def _blend(self, kind: Kind, mask: str, chosen: str, otherwise: str) -> str:
        if self._bits(kind) == self._flag_bits:
            return f"BLEND({kind}_lanes, {mask}, {chosen}, {otherwise})"
        return f"MIX({kind}_lanes, {self._mask_type(kind)}, {mask}, {chosen}, {otherwise})"


def _turns(block: Block) -> int:
    return block.count * max((_turns(x) for x in block.items if isinstance(x, Block)), default=1)


def _between(store: Store) -> list[Block]:
    """The blocks around a store that its memory outlives, the innermost first."""
    blocks = list(store.block.outwards())
    return blocks[: blocks.index(store.memory.block)] if store.memory.block in blocks else blocks


def _varying(live: Liveness, own: Collection[Memory]) -> set[Value | Memory]:
    """All that depends on the memory `own`, by its operands or by the branch that stores it."""
    users: dict[Value | Memory | None, list[Value | Memory]] = collections.defaultdict(list)
    for value in live.uses:
        for source in (*value.args, value.memory):
            users[source].append(value)
    for store in accesses_in(live.body):
        if isinstance(store, Store) and store in live.items:
            for source in (store.value, store.index, *(x.condition for x in _between(store))):
                users[source].append(store.memory)
    found: set[Value | Memory] = set(own)
    pending = list(found)
    while pending:
        fresh = set(users[pending.pop()]) - found
        found |= fresh
        pending += fresh
    return found
