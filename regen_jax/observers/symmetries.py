"""What no data could reveal of a system, from its structure alone.

The outputs are expanded as power series in time, for random inputs and values. A change of the
parameters and starts that leaves every term the same is one that no sensor sees. The arithmetic is
exact, so the sizes of the constants do not matter.

A function's value is taken for a random signal. But for exp, log and powers, whose slopes are
simple, its arguments count as measured: a change that keeps them keeps its value on every branch.
"""

import functools
from typing import Any

import numpy as np

from ..equations import algebra
from ..equations.algebra import TIME, Factor, Symbol
from ..equations.statements import start_name
from ..systems.form import Step
from ..systems.reading import Reading, Request, reading_of
from .model import AbstractSystemModel
from .series import MAX_TERMS, PRIME, Series, Tape, dot, null_space


def unrevealed(model: AbstractSystemModel) -> frozenset[str]:
    """The parameters, states and definitions that can change while every output stays the same.

    A state that may just forget its unknown start is left out, and so is anything in doubt.
    """
    try:
        return _unrevealed(model.request, frozenset(model.known))
    except ZeroDivisionError:  # the equations are singular at a known start
        return frozenset()


@functools.lru_cache(maxsize=64)
def _unrevealed(request: Request, known: frozenset[str]) -> frozenset[str]:
    reading = reading_of(request)
    form, motion = reading.form, _Motion(reading, known)
    outputs = [motion.values[form.symbols[name]] for name, _ in reading.sensors]
    seen = [*outputs, *(x for output in outputs for x in motion.arguments_behind(output))]
    hidden, count = motion.unseen_changes(seen)
    if not hidden.size:
        return frozenset()
    states = (motion.values[state].terms for state in form.states)
    constants = [terms[0, 1:] for terms in states if not terms[1:].any()] + motion.parameters

    def rank(basis: np.ndarray, rows: np.ndarray) -> int:
        return basis.shape[1] - null_space(basis, rows).shape[1]

    found: set[Symbol] = set()
    for symbol in (*map(Symbol, reading.parameters), *form.symbols.values()):
        series = motion.values[symbol]
        kept = (row for x in motion.arguments_behind(series) for row in x.terms[:count, 1:])
        changes, slopes = null_space(hidden, kept), series.terms[:count, 1:]
        # The effect of a start alone may die away, unless it is a polynomial in time.
        fading = rank(null_space(changes, constants), slopes[count // 2 :])
        if rank(changes, slopes) > (fading if found.isdisjoint(form.needs([symbol])) else 0):
            found.add(symbol)
    return frozenset(map(str, found))


class _Motion:
    """Each symbol's series, in `values`. `parameters` has the direction of each unknown one."""

    def __init__(self, reading: Reading, known: frozenset[str]) -> None:
        form = reading.form
        free = [x for x in reading.parameters if x not in known]
        starts = {start_name(x) for x in form.states if x not in dict(form.starts)} - known
        # A wandering state's slope is a random signal, times an unknown size.
        unknowns = [*free, *sorted(starts), *form.wandering]
        self._tape = tape = Tape(len(unknowns))
        units = dict(zip(unknowns, tape.units[1:], strict=True))
        self.parameters = [units[name][1:] for name in free]
        self._arguments: dict[Series, list[Series]] = {}

        def constant(name: Any) -> Series:
            return Series(tape, tape.drawn() + units.get(name, 0))

        def signal() -> Series:
            return Series(tape, None, lambda *_: tape.drawn())

        self.values = values = {Symbol(name): constant(name) for name in reading.parameters}
        values |= {Symbol(name): signal() for name in reading.inputs}
        values[Symbol(TIME)] = Series(tape, None, lambda _, k: tape.units[0] * (k == 1))
        evaluate = algebra.evaluator(values, self._applied)
        self._of = lambda expression: tape.lifted(evaluate(expression))
        early = form.needs(x for _, start in form.starts for x in algebra.symbols_in(start))
        for step in (step for step in form.steps if step.unknowns[0] in early):
            self._solve(step)
        given = {state: self._of(start) for state, start in form.starts}
        for state in form.states:
            start = given.get(state) or constant(start_name(state))
            values[state] = Series(tape, start.terms[0], parents=[start])
        for step in (step for step in form.steps if step.unknowns[0] not in early):
            self._solve(step)
        for state in form.states:
            slope = values[Symbol(state.name, state.order + 1)]
            slope = constant(state) * signal() if state in form.wandering else slope
            values[state].parents.append(slope)
            values[state].rule = lambda _, k, x=slope: x.terms[k - 1] * pow(k, -1, PRIME)

    def unseen_changes(self, seen: list[Series]) -> tuple[np.ndarray, int]:
        """A basis of the changes that keep these series, and the number of terms that showed it."""
        tape = self._tape
        changes, latest, silent = tape.units[1:, 1:], 0, [*tape]
        for k in range(MAX_TERMS if 2 * len(changes) < MAX_TERMS else 0):
            for series in tape if k else ():
                if series.rule:
                    series.terms[k] = series.rule(series.terms, k) % PRIME
            before, changes = changes.size, null_space(changes, (x.terms[k, 1:] for x in seen))
            # From a known start of 0, a power of a state may show only in a late term.
            if changes.size < before or any(x.terms[k, 0] for x in silent):
                latest, silent = k, [x for x in silent if not x.terms[k, 0]]
            if not changes.size or k >= 2 * latest + len(changes) + 4:
                return changes, k + 1
        return changes[:, :0], 0

    def arguments_behind(self, series: Series) -> list[Series]:
        """The arguments of the functions that the series depends on, which must stay the same."""
        return [x for one in series.ancestors() for x in self._arguments.get(one, ())]

    def _solve(self, step: Step) -> None:
        """Find a step's unknowns, by Gauss–Jordan elimination."""
        matrix = step.matrix or ((),)
        rows = [[*map(self._of, (*row, x))] for row, x in zip(matrix, step.right, strict=True)]
        for k in range(len(step.matrix)):
            rows[k:] = sorted(rows[k:], key=lambda row: not row[0].terms[0, 0])
            scale = rows[k][0] ** -1
            pivot = [x * scale for x in rows[k][1:]]
            rows = [
                pivot
                if i == k
                else [x + -1 * row[0] * y for x, y in zip(row[1:], pivot, strict=True)]
                for i, row in enumerate(rows)
            ]
        self.values.update(zip(step.unknowns, (row[0] for row in rows), strict=True))

    def _applied(self, factor: Factor, given: list[Any]) -> Series:
        name, (x, *rest) = factor.operation, (arguments := [*map(self._tape.lifted, given)])
        if name == "exp":
            return self._function([x], None)
        if name in ("log", "sqrt", "power") and x.terms[0, 0]:
            log = self._function([x], x**-1)
            return log if name == "log" else self._function([log * (*rest, 0.5)[0]], None)
        found = self._function(arguments, self._tape.lifted(0))
        self._arguments[found] = arguments
        return found

    def _function(self, arguments: list[Series], slope: Series | None) -> Series:
        """A random signal that is constant if its arguments are. With no `slope`, it is its own."""

        def rule(own: np.ndarray, k: int) -> np.ndarray:
            own[k] = self._tape.drawn() * (not k or any(x.terms[1:, 0].any() for x in arguments))
            slopes = (slope.terms if slope else own)[k::-1, 0]
            return np.append(own[k, 0], dot(slopes, arguments[0].terms[: k + 1, 1:]))

        return Series(self._tape, None, rule, arguments)
