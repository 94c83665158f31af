"""Walking a jaxpr, with its calls, branches and loops."""

import collections
import functools
import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from ..jaxprs import CALLS, all_equations, called, inner_jaxprs, opened, pruned
from . import arranging, elementwise, expansions, reducing
from .compensation import compensate
from .forwarding import forward_results
from .lanes import TensorsInLanes
from .liveness import Live
from .operations import BOOL, C_TYPES, is_float
from .printing import Printer
from .program import Memory, Position, Program, Value
from .refusals import NO_RANDOM_NUMBERS, refusal
from .tensors import Index, Tensor, Tensors
from .vectors import Vectors

# Arrays are written out up to the first of these sizes that keeps a function within the budget, in
# operations on scalars. That is about 12 kB on a Cortex-M4.
_UNROLLED, _BUDGET = (32, 16, 8, 4, 1), 2_000
_ARITHMETIC = frozenset((*elementwise.RULES, *reducing.RULES))
_MOST_TURNS = 1_000_000
_CALLS = CALLS | {"custom_vjp_call"}
_IDENTITIES = frozenset(
    """copy device_put name nonbatchable nondifferentiable nondifferentiable_backward
    optimization_barrier stop_gradient""".split()  # noqa: SIM905
)


class Body(NamedTuple):
    """A function's lines.

    Attributes:
        stack: the bytes that its own arrays take.
        used: the caller's memory that it reads or writes.
        remainders: the array that compensated sums need.
    """

    lines: list[str]
    stack: int
    used: list[Memory]
    remainders: Memory | None


def translated(
    traced: Any,
    inputs: Sequence[Any],
    outputs: Sequence[Memory | None],
    *,
    summed: Collection[Memory] = (),
    remainders: str = "remainders",
    unrolled: int | None = None,
    vectors: Vectors | None = None,
) -> Body:
    """The C that computes a closed jaxpr.

    Args:
        traced: The jaxpr.
        inputs: Each argument's `Memory`, or else its value.
        outputs: Where each result goes, or None if nowhere. These may be among the inputs.
        summed: The outputs whose running sums are to be compensated, if they are in float.
        remainders: The name of the array that this needs.
        unrolled: The size up to which arrays are written out. By default it suits the jaxpr.
        vectors: The registers to use, for one processor. The lines then need their `prelude`.
    """
    jaxpr, constants = opened(traced)
    jaxpr = pruned(jaxpr, [place is not None for place in outputs])
    program = Program(flushes=vectors is not None)
    if vectors is None:
        make = Tensors(program, unrolled or _affordable(jaxpr))
    else:
        make = TensorsInLanes(program, vectors)
    args = [
        make.held_in(given, var.aval.shape) if isinstance(given, Memory) else given
        for given, var in zip(inputs, jaxpr.invars, strict=True)
    ]
    make.assign([place for place in outputs if place], _Walk(make).through(jaxpr, constants, args))
    kept = compensate(program, summed, remainders) if summed else None
    forward_results(program.body)
    live = Live(program.body)
    printed, used = Printer(live), [memory for memory in live.memories if memory.name]
    return Body(printed.lines, printed.stack, used, kept)


def _affordable(jaxpr: Any) -> int:
    sizes = [
        max(var.aval.size for var in (*equation.invars, *equation.outvars))
        for equation in all_equations(jaxpr)
        if equation.primitive.name in _ARITHMETIC
    ]
    costs = {limit: sum(n if n <= limit else 2 for n in sizes) for limit in _UNROLLED}
    return next((limit for limit, cost in costs.items() if cost <= _BUDGET), _UNROLLED[-1])


@functools.cache
def _parameters_of(rule: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(rule).parameters.values()
    return [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]


def _with_parameters(rule: Callable[..., Any], params: dict[str, Any]) -> Callable[..., Any]:
    return functools.partial(rule, **{name: params[name] for name in _parameters_of(rule)})


class _Walk:
    def __init__(self, make: Tensors) -> None:
        self.make, self.program = make, make.program
        self.calls: list[Any] = []
        self.masks: dict[Tensor, Tensor] = {}  # the flags from which numbers have been made

    def through(self, jaxpr: Any, constants: Sequence[Any], args: Sequence[Any]) -> list[Tensor]:
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        uses = collections.Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
        values: dict[Any, Any] = dict(zip(jaxpr.constvars, constants, strict=True))

        def define(variables: Sequence[Any], tensors: Sequence[Any]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                shared = uses[var] > 1 and isinstance(tensor, Tensor)
                values[var] = self.make.ready(tensor) if shared else tensor

        def read(atom: Any) -> Tensor:
            value = atom.val if isinstance(atom, core.Literal) else values[atom]
            if isinstance(value, Tensor):
                return value
            aval: Any = atom.aval
            return self.make.constant(value, aval.dtype.name)

        define(jaxpr.invars, args)
        for equation in jaxpr.eqns:
            self.calls.append(equation)
            self._check_kinds(equation)
            define(equation.outvars, self._applied(equation, list(map(read, equation.invars))))
            self.calls.pop()
        return list(map(read, jaxpr.outvars))

    def _check_kinds(self, equation: Any) -> None:
        for var in (*equation.invars, *equation.outvars):
            kind = str(getattr(var.aval, "dtype", var.aval))
            if kind not in C_TYPES:
                cause = NO_RANDOM_NUMBERS if kind.startswith("key") else f"it works on {kind}"
                raise refusal(self.calls, cause)

    def _applied(self, equation: Any, args: list[Tensor]) -> Sequence[Tensor]:
        make, name, params = self.make, equation.primitive.name, equation.params
        shapes = [var.aval.shape for var in equation.outvars]
        if name in _IDENTITIES:
            return args
        if name in _CALLS:
            return self.through(*called(equation), args)
        if name in ("split", "unstack"):
            return arranging.split(make, shapes, args[0], params["axis"])
        if name == "cond":
            return self._branched(equation, *args)
        if name == "scan":
            return self._scanned(equation, args)
        if name == "while":
            return self._repeated(params, args)
        if name in expansions.RULES:
            return self._expanded(_with_parameters(expansions.RULES[name], params), args)
        if name == "call_hi_primitive":  # these know their own expansion
            return self._expanded(functools.partial(equation.primitive.to_lojax, **params), args)
        # `x.at[i].apply(f)` is a scatter that holds f.
        if len(shapes) != 1 or (name == "scatter" and inner_jaxprs(equation)):
            raise refusal(self.calls)
        return [self._single(name, params, args, shapes[0], equation.outvars[0].aval.dtype.name)]

    def _single(self, name: str, params: Any, args: list[Tensor], shape: Any, kind: str) -> Tensor:
        make = self.make
        masked = name == "mul" and all(x.shape == shape and x.kind == kind for x in args)
        for mask, other in (args, args[::-1]) if masked else ():
            if mask in self.masks:  # as in XLA, a false flag gives 0 even beside NaN
                cases = [self.masks[mask], make.constant(0, kind), other]
                return self._single("select_n", {}, cases, shape, kind)
        if rule := elementwise.rule_for(name, params, kind):
            args = [x if x.shape == shape else make.ready(x) for x in args]
            result = make.combined(name, shape, kind, lambda i: [_spread(x, i) for x in args], rule)
            if name == "convert_element_type" and args[0].kind == BOOL and args[0].ready:
                self.masks[result] = args[0]
            return result
        if rule := arranging.RULES.get(name) or reducing.RULES.get(name):
            return _with_parameters(rule, params)(make, shape, *args)
        match name:
            case "iota":
                axis = params["dimension"]
                return Tensor(shape, kind, lambda i: self.program.index(i[axis]).cast(kind))
            case "dot_general":
                return reducing.product(make, shape, *args[:2], kind, params["dimension_numbers"])  # pyright: ignore[reportCallIssue]
            case "bitcast_convert_type":
                return arranging.bitcast(make, shape, args[0], kind)
            case "platform_index":
                options = params["platforms"]
                suits = [platforms is None or "cpu" in platforms for platforms in options]
                return make.constant(suits.index(True), kind)
        raise refusal(self.calls)

    def _expanded(self, function: Callable[..., Any], args: list[Tensor]) -> list[Tensor]:
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.kind) for x in args))
        return self.through(*opened(traced), args)

    def _branched(self, equation: Any, chooser: Tensor, *given: Tensor) -> list[Tensor]:
        make, branches = self.make, equation.params["branches"]
        which = chooser.at(())
        if which.operation == "cast" and which.args[0].kind == BOOL and len(branches) == 2:
            conditions = [~which.args[0], which.args[0]]
        else:
            which = elementwise.clamped(which, 0, len(branches) - 1)
            conditions = [which.apply("==", number) for number in range(len(branches))]
        if which.constant is not None:
            return self.through(*opened(branches[which.constant]), given)
        args, avals = list(map(make.ready, given)), [var.aval for var in equation.outvars]
        results = [make.allocated(aval.dtype.name, aval.shape) for aval in avals]
        for condition, branch in zip(conditions, branches, strict=True):
            with self.program.branch(condition):
                for memory, tensor in zip(
                    results, self.through(*opened(branch), args), strict=True
                ):
                    make.write(memory, tensor)
        return [make.held_in(m, aval.shape) for m, aval in zip(results, avals, strict=True)]

    def _scanned(self, equation: Any, given: list[Tensor]) -> list[Tensor]:
        make, length = self.make, equation.params["length"]
        body, constants = opened(equation.params["jaxpr"])
        # Versions of JAX count these differently, but the shapes tell.
        carried = _alike(equation.outvars, body.outvars)
        fixed = _alike(equation.invars, body.invars) - carried
        shared, sliced = (
            list(map(make.ready, x)) for x in (given[:fixed], given[fixed + carried :])
        )
        carry = [make.copied(x) for x in given[fixed : fixed + carried]]
        avals = [var.aval for var in equation.outvars[carried:]]
        stacked = [self.program.allocate(aval.dtype.name, aval.size) for aval in avals]
        if length:
            with self.program.loop(length) as turn:
                turn = length - 1 - turn if equation.params["reverse"] else turn
                rows = [self._row(x, turn) for x in sliced]
                results = self.through(body, constants, [*shared, *carry, *rows])
                for memory, row in zip(stacked, results[carried:], strict=True):
                    make.write(memory, row, offset=turn * row.size)
                make.assign([x.memory for x in carry if x.memory], results[:carried])
        return carry + [make.held_in(m, aval.shape) for m, aval in zip(stacked, avals, strict=True)]

    def _repeated(self, params: Any, given: list[Tensor]) -> list[Tensor]:
        """A `while` whose test holds a counter below a limit, as a loop of that many turns."""
        make, tested, fixed = self.make, params["cond_nconsts"], params["body_nconsts"]
        shared, starts = list(map(make.ready, given[: tested + fixed])), given[tested + fixed :]
        firsts = [x.at(()).constant if x.shape == () and x.ready else None for x in starts]
        carry = list(map(make.copied, starts))
        with self.program.loop(2):
            loop = self.program.block
            (test,) = self.through(*opened(params["cond_jaxpr"]), [*shared[:tested], *carry])
            with self.program.branch(goes_on := test.at(())):
                after = self.through(*opened(params["body_jaxpr"]), [*shared[tested:], *carry])
                bounds = [
                    _most_turns(goes_on, old.memory, first, new.at(()))
                    for old, first, new in zip(carry, firsts, after, strict=True)
                    if first is not None
                ]
                make.assign([x.memory for x in carry if x.memory], after)
        if (turns := min(bounds, default=math.inf)) > _MOST_TURNS:
            raise refusal(self.calls)
        loop.count = int(turns)
        return carry

    def _row(self, x: Tensor, number: Position) -> Tensor:
        return self.make.view(x, x.shape[1:], lambda index: (number, *index))


def _most_turns(test: Value, counter: Memory | None, first: Any, after: Value) -> float:
    """If the counter goes up by 1 from `first`, and the test fails once it passes a constant."""
    if test.operation == "&":
        return min(_most_turns(part, counter, first, after) for part in test.args)
    if test.operation not in ("<", "<=") or after.operation != "+" or is_float(after.kind):
        return math.inf
    (tested, limit), steps = test.args, {(arg.memory, arg.constant) for arg in after.args}
    counts = steps == {(counter, None), (None, 1)}
    if not counts or tested.memory is not counter or limit.constant is None:
        return math.inf
    return max(int(limit.constant) - int(first) + (test.operation == "<="), 0)


def _alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _spread(x: Tensor, index: Index) -> Any:
    """An operand may be a scalar, or have axes of length 1."""
    return x.at(tuple(0 if n == 1 else k for k, n in zip(index, x.shape, strict=False)))
