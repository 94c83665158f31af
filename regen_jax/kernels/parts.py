"""Stepping a batch together only in its loops, and doing the rest one run at a time.

What comes before and after the loops is most of a program's text, and next to none of its work.
Across the runs, each line of it becomes a vectorised kernel that is slow to compile. Inside a loop
over the runs, all of it becomes one plain kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from .jaxprs import all_equations, bind, inner_jaxprs

# A shorter loop, as over the rows of a matrix, is like any other line.
_SHORTEST_LOOP = 32
_UNKNOWN_LENGTH = 1000

Across = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]


def in_parts(closed: Any, lanes: Sequence[Any], together: Across, in_turn: Across) -> list[Any]:
    """Evaluate one run's closed jaxpr for each run. `together` and `in_turn` are kinds of vmap."""
    jaxpr = closed.jaxpr
    shared = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    each = dict(zip(jaxpr.invars, lanes, strict=True))
    varying, equations = set(each), []
    for equation in jaxpr.eqns:
        if varying.isdisjoint(_variables(equation.invars)):
            _evaluate([equation], shared)
        else:
            varying.update(equation.outvars)
            equations.append(equation)

    # The loops go in one part: only vmap knows which of their results, such as times, are shared.
    loops = [index for index, equation in enumerate(equations) if _has_loop(equation)]
    first, last = (loops[0], loops[-1] + 1) if loops else (0, 0)
    for start, end, across in ((0, first, in_turn), (first, last, together), (last, None, in_turn)):
        if not (part := equations[start:end]):
            continue
        later = _read_by(equations[start + len(part) :])
        later.update(dict.fromkeys(_variables(jaxpr.outvars)))
        inputs = [var for var in _read_by(part) if var in each]
        outputs = [var for equation in part for var in equation.outvars if var in later]
        results = across(_function(part, shared, inputs, outputs))([each[var] for var in inputs])
        each.update(zip(outputs, results, strict=True))

    def result(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) and atom in each:
            return each[atom]
        return jax.vmap(lambda _: _value(atom, shared))(lanes[0])

    return list(map(result, jaxpr.outvars))


def work_outside_loops(jaxpr: Any) -> int:
    """About how many operations on scalars one run would do by itself."""
    outside = jaxpr.replace(eqns=[equation for equation in jaxpr.eqns if not _has_loop(equation)])
    return sum(var.aval.size for equation in all_equations(outside) for var in equation.outvars)


def most_steps(jaxpr: Any) -> float:
    """Of its longest loop, with nested ones multiplied. One of unknown length counts as long."""
    return max(map(_steps, jaxpr.eqns), default=1)


def _steps(equation: Any) -> float:
    inner = max(map(most_steps, inner_jaxprs(equation)), default=1)
    if equation.primitive.name == "while":
        return max(inner, _UNKNOWN_LENGTH)
    return inner * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _has_loop(equation: Any) -> bool:
    return _steps(equation) >= _SHORTEST_LOOP


def _function(
    equations: list[Any], shared: dict[Any, Any], inputs: list[Any], outputs: list[Any]
) -> Callable[[list[Any]], list[Any]]:
    def one_run(given: list[Any]) -> list[Any]:
        values = shared | dict(zip(inputs, given, strict=True))
        _evaluate(equations, values)
        return [values[var] for var in outputs]

    return one_run


def _evaluate(equations: list[Any], values: dict[Any, Any]) -> None:
    for equation in equations:
        results = bind(equation, [_value(atom, values) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))


def _value(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _read_by(equations: list[Any]) -> dict[Any, None]:
    """In a fixed order, so that a program is the same in every process and is found in a cache."""
    return dict.fromkeys(var for equation in equations for var in _variables(equation.invars))
