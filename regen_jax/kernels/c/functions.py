"""Translating a whole jaxpr, in the form that suits its target."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from ..jaxprs import all_equations, opened, pruned
from . import elementwise, reductions
from .across import LanePrinter
from .compensation import compensate
from .forwarding import forward_results
from .lanes import VectorBuilder
from .liveness import Liveness
from .printing import Printer
from .program import Memory, Program
from .tensors import Builder
from .translate import Translator
from .vectors import Vectors

# Arrays are unrolled into scalars up to the first of these sizes that keeps a function within the
# budget, in operations on scalars. That many take about 12 kB on a Cortex-M4.
_UNROLLED, _BUDGET = (32, 16, 8, 4, 1), 2_000
# A GPU keeps only scalars in its registers, so far more is unrolled for it. But an array with a
# longer axis than this is a table or a path, of which a step reads one row.
_GPU_UNROLLED, _LONGEST_AXIS = 1024, 64
# In a batch on a CPU, the budget bounds the time to compile.
_RUNS_UNROLLED, _RUNS_BUDGET = (128, 64, 32, 16, 8), 30_000
_ARITHMETIC = frozenset((*elementwise.RULES, *reductions.RULES))


class Body(NamedTuple):
    """A translated function.

    Attributes:
        lines: its C, without the braces.
        stack: the bytes that its own arrays take.
        used: the caller's memory that it reads or writes.
        remainders: the array that its compensated sums need, if it has any.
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
    for_gpu: bool = False,
) -> Body:
    """The C that computes a closed jaxpr.

    Args:
        traced: The jaxpr.
        inputs: Each argument's `Memory`, or else its value.
        outputs: Where each result goes, or None if nowhere. These may be among the inputs.
        summed: The outputs whose running sums are to be compensated, if they are in float.
        remainders: The name of the array that this needs.
        unrolled: The size up to which arrays are unrolled. By default it suits the jaxpr.
        vectors: The registers to use, for one processor. The lines then need their `prelude`.
        for_gpu: Whether it is for a GPU's thread. A `while` then needs no bound. Large arrays are
            left to the caller, among `used`, since the driver would reserve a whole stack for
            every thread that the GPU can hold.
    """
    jaxpr, constants = opened(traced)
    jaxpr = pruned(jaxpr, [place is not None for place in outputs])
    program = Program(flushes_subnormals=vectors is not None)
    if for_gpu:
        build = Builder(program, _GPU_UNROLLED, _LONGEST_AXIS)
    elif vectors is None:
        build = Builder(program, unrolled or _unroll_limit(jaxpr))
    else:
        build = VectorBuilder(program, vectors)
    rules = elementwise.GPU_RULES if for_gpu else {}
    Translator(build, rules, unbounded=for_gpu).function(jaxpr, constants, inputs, outputs)
    kept = compensate(program, summed, remainders) if summed else None
    forward_results(program.body)
    live = Liveness(program.body)
    for number, (memory, indexed) in enumerate(live.memories.items() if for_gpu else ()):
        if indexed and not memory.name and memory.table is None and memory.size > _LONGEST_AXIS:
            memory.name = f"large{number}"
    printed, used = Printer(live), [memory for memory in live.memories if memory.name]
    return Body(printed.lines, printed.stack, used, kept)


def translated_across_runs(
    traced: Any, inputs: Sequence[Memory], outputs: Sequence[Memory], flag_bits: int, flushes: bool
) -> LanePrinter:
    """The C that computes a closed jaxpr for a vector of runs.

    The inputs that are `fixed` are the same for all runs. The others, and the outputs, have a lane
    for each. A flag has `flag_bits` bits, and `flushes` says that subnormal numbers count as 0.
    """
    jaxpr, constants = opened(traced)
    jaxpr, program = pruned(jaxpr), Program(flushes, for_runs=True)
    build = Builder(program, _unroll_limit(jaxpr, _RUNS_UNROLLED, _RUNS_BUDGET), _LONGEST_AXIS)
    translator = Translator(build, elementwise.RUN_RULES, unbounded=True, draws=True)
    translator.function(jaxpr, constants, inputs, outputs)
    own = [memory for memory in (*inputs, *outputs) if not memory.fixed]
    return LanePrinter(Liveness(program.body), own, flag_bits)


def arithmetic_sizes(jaxpr: Any) -> list[int]:
    """The size of the largest array in each piece of arithmetic. A loop's body counts once."""
    return [
        max(var.aval.size for var in (*equation.invars, *equation.outvars))
        for equation in all_equations(jaxpr)
        if equation.primitive.name in _ARITHMETIC
    ]


def _unroll_limit(jaxpr: Any, sizes: Sequence[int] = _UNROLLED, budget: int = _BUDGET) -> int:
    """The size up to which arrays can be unrolled, if the function is to keep within the budget."""
    found = arithmetic_sizes(jaxpr)
    costs = {limit: sum(n if n <= limit else 2 for n in found) for limit in sizes}
    return next((limit for limit, cost in costs.items() if cost <= budget), sizes[-1])
