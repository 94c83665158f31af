"""Walking a jaxpr, with its calls, branches and loops."""

import collections
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ..jaxprs import CALLS, all_equations, called, inner_jaxprs, opened, pruned
from . import arranging, elementwise, expansions, reducing
from .compensation import compensate
from .forwarding import forward_results
from .liveness import Live
from .operations import BOOL, C_TYPES
from .printing import Printer
from .program import Memory, Position, Program
from .refusals import refusal
from .tensors import Index, Tensor, Tensors

# Arrays are written out up to the first of these sizes that keeps a function within the budget, in
# operations on scalars. That is about 12 kB on a Cortex-M4.
_UNROLLED, _BUDGET = (32, 16, 8, 4, 1), 2_000
_CALLS = CALLS | {"custom_vjp_call"}
_IDENTITIES = frozenset(
    """copy device_put name nonbatchable nondifferentiable nondifferentiable_backward
    optimization_barrier stop_gradient""".split()  # noqa: SIM905
)


class Body(NamedTuple):
    """A function's lines, the caller's memory that they use, and the array of `compensate`."""

    lines: list[str]
    used: list[Memory]
    remainders: Memory | None


def translated(
    traced: Any,
    inputs: Sequence[Memory | np.ndarray],
    outputs: Sequence[Memory | None],
    *,
    remainders: str | None = None,
    unrolled: int | None = None,
) -> Body:
    """The C that computes a closed jaxpr.

    Args:
        traced: The jaxpr.
        inputs: Where each argument is, or else its value.
        outputs: Where each result goes, or None if nowhere. These may be among the inputs.
        remainders: The name of a float array, if running sums are to be compensated.
        unrolled: The size up to which arrays are written out. By default it suits the jaxpr.
    """
    jaxpr, constants = opened(traced)
    jaxpr, program = pruned(jaxpr, [place is not None for place in outputs]), Program()
    make = Tensors(program, unrolled or _affordable(jaxpr))
    args = [
        make.held_in(given, var.aval.shape)
        if isinstance(given, Memory)
        else make.constant(given, var.aval.dtype.name)
        for given, var in zip(inputs, jaxpr.invars, strict=True)
    ]
    make.assign([place for place in outputs if place], _Walk(make).through(jaxpr, constants, args))
    kept = None if remainders is None else compensate(program, remainders)
    forward_results(program.body)
    live = Live(program.body)
    return Body(Printer(live).lines, [memory for memory in live.memories if memory.name], kept)


def _affordable(jaxpr: Any) -> int:
    sizes = [
        max(var.aval.size for var in (*equation.invars, *equation.outvars))
        for equation in all_equations(jaxpr)
        if equation.primitive.name in elementwise.RULES | reducing.RULES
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

    def through(self, jaxpr: Any, constants: Sequence[Any], args: Sequence[Tensor]) -> list[Tensor]:
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        uses = collections.Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
        values: dict[Any, Any] = dict(zip(jaxpr.constvars, constants, strict=True))

        def define(variables: Sequence[Any], tensors: Sequence[Tensor]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                values[var] = self.make.ready(tensor) if uses[var] > 1 else tensor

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
                cause = None if "random" in equation.primitive.name else f"it works on {kind}"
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
        if rule := elementwise.rule_for(name, params, kind):
            args = [x if x.shape == shape else make.ready(x) for x in args]
            return make.computed(shape, kind, lambda i: rule(*(_spread(x, i) for x in args)))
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
        results = [self.program.allocate(aval.dtype.name, aval.size) for aval in avals]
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

    def _row(self, x: Tensor, number: Position) -> Tensor:
        return self.make.view(x, x.shape[1:], lambda index: (number, *index))


def _alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _spread(x: Tensor, index: Index) -> Any:
    """An operand may be a scalar, or have axes of length 1."""
    return x.at(tuple(0 if n == 1 else k for k, n in zip(index, x.shape, strict=False)))
