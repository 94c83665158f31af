"""Translating a jaxpr one equation at a time, with its calls, branches and loops."""

import collections
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
from jax.extend import core

from ..jaxprs import CALLS, called, inner_jaxprs, opened
from . import elementwise, expansions, indexing, keys, reductions
from .operations import BOOL, C_TYPES, INDEX, Kind, is_float, limits
from .program import Block, Memory, Rule, Value
from .refusals import NO_RANDOM_NUMBERS, refusal
from .tensors import Builder, Tensor

_MOST_ITERATIONS = 1_000_000
_LONGEST_SORT = 512  # it compares every pair
_signature = functools.cache(inspect.getfullargspec)
_CALLS = CALLS | {"custom_vjp_call"}
_IDENTITIES = frozenset(
    """copy device_put name nonbatchable nondifferentiable nondifferentiable_backward
    optimization_barrier stop_gradient""".split()  # noqa: SIM905
)


def _with_parameters(rule: Callable[..., Any], params: dict[str, Any]) -> Callable[..., Any]:
    """Give a rule those parameters of an equation that it names as keyword-only arguments."""
    return functools.partial(rule, **{name: params[name] for name in _signature(rule).kwonlyargs})


class Translator:
    """Adds the equations of jaxprs to one program.

    Attributes:
        rules: for floats, in place of the usual ones.
        unbounded: whether a `while` may take any number of turns.
        draws: whether there is a function for JAX's random numbers.
    """

    def __init__(
        self, build: Builder, rules: dict[str, Rule], unbounded: bool, draws: bool = False
    ) -> None:
        self.build, self.program = build, build.program
        self.rules, self.unbounded, self.draws = rules, unbounded, draws
        self.calls: list[Any] = []  # the equations that we are inside, for a refusal to cite
        self.masks: dict[Tensor, Tensor] = {}  # for each cast of flags to numbers, the flags

    def function(
        self, jaxpr: Any, constants: Any, inputs: Sequence[Any], outputs: Sequence[Memory | None]
    ) -> None:
        """Translate an open jaxpr, from the caller's memory to the caller's memory."""
        args = [
            self.build.from_memory(given, var.aval.shape) if isinstance(given, Memory) else given
            for given, var in zip(inputs, jaxpr.invars, strict=True)
        ]
        self.build.assign([x for x in outputs if x], self.through(jaxpr, constants, args))

    def through(self, jaxpr: Any, constants: Sequence[Any], args: Sequence[Any]) -> list[Tensor]:
        """Translate an open jaxpr, and return its results."""
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        uses = collections.Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
        values: dict[Any, Any] = dict(zip(jaxpr.constvars, constants, strict=True))

        def define(variables: Sequence[Any], tensors: Sequence[Any]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                shared = uses[var] > 1 and isinstance(tensor, Tensor)
                values[var] = self.build.reusable(tensor) if shared else tensor
                if isinstance(tensor, Tensor):
                    self.build.made_here(values[var])

        def read(atom: Any) -> Tensor:
            value = atom.val if isinstance(atom, core.Literal) else values[atom]
            if isinstance(value, Tensor):
                return value
            is_key = keys.name_of(getattr(atom.aval, "dtype", None)) == keys.KEY
            tensor = self.build.constant(keys.as_words(value) if is_key else value, _kind(atom))
            self.build.homes[tensor] = self.program.body
            return tensor

        define(jaxpr.invars, args)
        for equation in jaxpr.eqns:
            self.calls.append(equation)
            self._check_kinds(equation)
            operands = list(map(read, equation.invars))
            with self.program.within(self._home(equation, operands)):
                define(equation.outvars, self._applied(equation, operands))
            self.calls.pop()
        return list(map(read, jaxpr.outvars))

    def _home(self, equation: Any, operands: Sequence[Tensor]) -> Block:
        """Where to translate it: before the loops in which it is the same, if it has no loop."""
        if inner_jaxprs(equation):
            return self.program.block
        return self.program.home([self.build.homes.get(x) for x in operands])

    def _check_kinds(self, equation: Any) -> None:
        for var in (*equation.invars, *equation.outvars):
            kind = keys.name_of(getattr(var.aval, "dtype", var.aval))
            if kind not in C_TYPES and not (self.draws and kind == keys.KEY):
                cause = NO_RANDOM_NUMBERS if kind.startswith("key") else f"it works on {kind}"
                raise refusal(self.calls, cause)

    def _applied(self, equation: Any, args: list[Tensor]) -> Sequence[Tensor]:
        build, name, params = self.build, equation.primitive.name, equation.params
        shapes = [var.aval.shape for var in equation.outvars]
        if name in _IDENTITIES:
            return args
        if name in _CALLS:
            return self.through(*called(equation), args)
        args = [build.copied(x) if x.patch else x for x in args]
        if name in ("split", "unstack"):
            return indexing.split(build, shapes, args[0], params["axis"])
        if name == "cond":
            return self._cond(equation, *args)
        if name == "scan":
            return self._scan(equation, args)
        if name == "while":
            return self._while(params, args)
        if name == "sort" and shapes[0][params["dimension"]] > _LONGEST_SORT:
            raise refusal(self.calls, f"C sorts at most {_LONGEST_SORT} values")
        if name in keys.RULES:
            with equation.ctx.manager:  # other schemes count their draws otherwise
                usual = jax.config.values["jax_threefry_partitionable"]
            if not usual or params.get("num_streams", 1) != 1:
                raise refusal(self.calls)
            return [_with_parameters(keys.RULES[name], params)(build, shapes[0], *args)]
        same_width = name == "bitcast_convert_type" and args[0].shape == shapes[0]
        if name in expansions.RULES and name not in self.rules and not same_width:
            return self._expanded(_with_parameters(expansions.RULES[name], params), args)
        if name in ("maybe_set", "select_if_vmap"):  # Equinox's, which are simple with no vmap
            plain = functools.partial(equation.primitive.impl, **params)
            return self._expanded(plain if name == "maybe_set" else lambda _, x, __: x, args)
        if name == "call_hi_primitive":  # these know their own expansion
            return self._expanded(functools.partial(equation.primitive.to_lojax, **params), args)
        # `x.at[i].apply(f)` is a scatter that holds f.
        if len(shapes) != 1 or (name == "scatter" and inner_jaxprs(equation)):
            raise refusal(self.calls)
        return [self._array(name, params, args, shapes[0], _kind(equation.outvars[0]))]

    def _array(self, name: str, params: Any, args: list[Tensor], shape: Any, kind: str) -> Tensor:
        """Translate a primitive with one result, of this shape and kind."""
        build = self.build
        masked = name == "mul" and all(x.shape == shape and x.kind == kind for x in args)
        for mask, other in (args, args[::-1]) if masked else ():
            if mask in self.masks:  # as in XLA, a false flag gives 0 even beside NaN
                cases = [self.masks[mask], build.constant(0, kind), other]
                return self._array("select_n", {}, cases, shape, kind)
        rule = elementwise.rule_for(name, params, kind)
        if rule := (is_float(kind) and self.rules.get(name)) or rule:
            args = [x if x.shape == shape else build.reusable(x) for x in args]
            readers = [x.at if x.shape == shape else x.broadcast_at for x in args]
            result = build.elementwise(name, shape, kind, lambda i: [at(i) for at in readers], rule)
            if name == "convert_element_type" and args[0].kind == BOOL and args[0].cheap:
                self.masks[result] = args[0]
            return result
        if rule := indexing.RULES.get(name) or reductions.RULES.get(name):
            return _with_parameters(rule, params)(build, shape, *args)
        match name:
            case "iota":
                axis = params["dimension"]
                return Tensor(shape, kind, lambda i: self.program.index(i[axis]).cast(kind))
            case "dot_general":
                a, b = args
                return reductions.product(build, shape, a, b, kind, params["dimension_numbers"])
            case "platform_index":
                options = params["platforms"]
                suits = [platforms is None or "cpu" in platforms for platforms in options]
                return build.constant(suits.index(True), kind)
        raise refusal(self.calls)

    def _expanded(self, function: Callable[..., Any], args: list[Tensor]) -> list[Tensor]:
        """Translate a JAX function that stands in for a primitive."""
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.kind) for x in args))
        return self.through(*opened(traced), args)

    def _cond(self, equation: Any, chooser: Tensor, *given: Tensor) -> list[Tensor]:
        build, branches = self.build, equation.params["branches"]
        which = chooser.at(())
        if which.operation == "cast" and which.args[0].kind == BOOL and len(branches) == 2:
            conditions = [~which.args[0], which.args[0]]
        else:
            which = elementwise.clamped(which, 0, len(branches) - 1)
            conditions = [which.apply("==", number) for number in range(len(branches))]
        if which.constant is not None:
            return self.through(*opened(branches[which.constant]), given)
        args, avals = list(map(build.reusable, given)), [var.aval for var in equation.outvars]
        results = [build.allocated(keys.kind_of(aval), aval.shape) for aval in avals]
        for condition, branch in zip(conditions, branches, strict=True):
            with self.program.branch(condition):
                tensors = self.through(*opened(branch), args)
                for memory, tensor in zip(results, tensors, strict=True):
                    build.write(memory, tensor)
        return [build.from_memory(m, aval.shape) for m, aval in zip(results, avals, strict=True)]

    def _scan(self, equation: Any, given: list[Tensor]) -> list[Tensor]:
        build, length = self.build, equation.params["length"]
        body, constants = opened(equation.params["jaxpr"])
        # The operands are constants, then the carry, then arrays that are cut into rows. Versions
        # of JAX count them differently, but only the last lose an axis inside the body.
        carried = _count_of_same_rank(equation.outvars, body.outvars)
        fixed = _count_of_same_rank(equation.invars, body.invars) - carried
        shared = list(map(build.reusable, given[:fixed]))
        sliced = list(map(build.reusable, given[fixed + carried :]))
        carry = [build.copied(x) for x in given[fixed : fixed + carried]]
        avals = [var.aval for var in equation.outvars[carried:]]
        shapes = [aval.shape for aval in avals]
        stacked = [self.program.allocate(keys.kind_of(aval), aval.size) for aval in avals]
        if length:
            with self.program.loop(length) as iteration:
                iteration = length - 1 - iteration if equation.params["reverse"] else iteration
                rows = [build.view(x, x.shape[1:], lambda i: (iteration, *i)) for x in sliced]
                results = self.through(body, constants, [*shared, *carry, *rows])
                for memory, row in zip(stacked, results[carried:], strict=True):
                    build.write(memory, row, offset=iteration * row.size)
                build.assign([x.memory for x in carry if x.memory], results[:carried])
        return carry + list(map(build.from_memory, stacked, shapes))

    def _while(self, params: Any, given: list[Tensor]) -> list[Tensor]:
        """Translate a `while` as a counted loop. Refuse it unless a counter bounds its test."""
        build, tested, fixed = self.build, params["cond_nconsts"], params["body_nconsts"]
        shared, starts = list(map(build.reusable, given[: tested + fixed])), given[tested + fixed :]
        firsts = [x.at(()).constant if x.shape == () and x.cheap else None for x in starts]
        # `fori_loop` may carry its limit, which must stay a constant to bound the loop.
        body = params["body_jaxpr"].jaxpr
        moves = [
            first is None or old is not new
            for first, old, new in zip(firsts, body.invars[fixed:], body.outvars, strict=True)
        ]
        carry = [build.copied(x) if moved else x for x, moved in zip(starts, moves, strict=True)]
        with self.program.loop(2):  # the true count is known once the body has been read
            loop = self.program.block
            (test,) = self.through(*opened(params["cond_jaxpr"]), [*shared[:tested], *carry])
            with self.program.branch(goes_on := test.at(())):
                # A test of the counter alone makes a plain loop, whose turns have their own sums.
                ends_early = self.unbounded or goes_on.operation == "&"
                self.program.block.else_breaks = ends_early and goes_on.constant is None
                after = self.through(*opened(params["body_jaxpr"]), [*shared[tested:], *carry])
                bounds = [
                    _most_iterations(goes_on, old.memory, first, new.at(()))
                    for old, first, new in compress(zip(carry, firsts, after, strict=True), moves)
                    if first is not None
                ]
                places = [x.memory for x in compress(carry, moves) if x.memory]
                build.assign(places, list(compress(after, moves)))
        if self.unbounded:
            count = limits(INDEX)[1]
        elif (count := min(bounds, default=math.inf)) > _MOST_ITERATIONS:
            raise refusal(self.calls)
        loop.count = int(count)
        return carry


def _most_iterations(test: Value, counter: Memory | None, first: Any, after: Value) -> float:
    """The bound on a loop whose test holds `counter` below a constant, if it goes up by 1."""
    if test.operation == "&":
        return min(_most_iterations(part, counter, first, after) for part in test.args)
    if test.operation not in ("<", "<=") or after.operation != "+" or is_float(after.kind):
        return math.inf
    (tested, limit), steps = test.args, {(arg.memory, arg.constant) for arg in after.args}
    counts = steps == {(counter, None), (None, 1)}
    if not counts or tested.memory is not counter or limit.constant is None:
        return math.inf
    return max(int(limit.constant) - int(first) + (test.operation == "<="), 0)


def _count_of_same_rank(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _kind(atom: Any) -> Kind:
    return keys.kind_of(atom.aval)
