"""How large each unknown is likely to be, from the equations and the sizes of the signals.

The terms of a sum should be of like size, and the argument of exp or tanh near 1. Each such
*balance* is linear in the logarithms of the unknown sizes, so least squares gives them, in whatever
units the log has. Upsetting the balances at random gives values that suit each other.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...equations import algebra
from ...equations.algebra import GROUP, TIME, Factor, Product, Sum, Symbol, product_of
from ...equations.functions import TABLE
from ...equations.statements import start_name
from ..arrays import Column, Columns
from .layout import Layout, lone_symbol
from .simulator import Experiment

_PERIODIC = ("sin", "cos", "tan")
_LIKE_THEIR_ARGUMENTS = (GROUP, "abs", "minimum", "maximum")
# The weights of what is measured or given, of a mere habit, and of what only breaks a tie.
_FIRM, _LOOSE, _FAINT = 10.0, 0.3, 0.003


class Signal(NamedTuple):
    """A column's readings, their RMS, their standard deviation over that, and a rate in 1/s."""

    readings: Column
    level: float
    variation: float
    rate: float


class _Size(NamedTuple):
    """The logarithm of a level, as coefficients of the unknown ones and of 1, and its variation."""

    logarithm: Column
    variation: float


def signals_of(layout: Layout, experiments: Sequence[Experiment]) -> dict[str, Signal]:
    """The time, the inputs and the outputs, but for any that is 0 or missing throughout."""
    tables, found = [np.column_stack(one) for one in experiments], {}
    for index, name in enumerate((TIME, *layout.inputs, *layout.outputs)):
        parts = [table[np.isfinite(table[:, index])][:, [0, index]] for table in tables]
        readings = np.concatenate([part[:, 1] for part in parts])
        if readings.any():
            level = np.sqrt(np.mean(readings**2))
            rate = _rate(*max(parts, key=lambda part: part[:, 1].var() if len(part) else 0).T)
            found[name] = Signal(readings, level, readings.std() / level, rate)
    return found


def changes(signal: Column) -> tuple[np.ndarray, Column]:
    """Lags of 1, 2, 4… rows, and the mean squared change over each, as a share of the variance."""
    lags = 2 ** np.arange(max(len(signal) - 1, 0).bit_length())
    squares = [np.mean((signal[lag:] - signal[:-lag]) ** 2) for lag in lags]
    return lags, np.array(squares) / (signal.var() or 1.0) if lags.size else np.zeros(0)


def _rate(times: Column, signal: Column) -> float:
    """About 1/τ, where τ is the time in which the signal changes by its own spread."""
    lags, shares = changes(signal)
    if not lags.size or times[-1] == times[0]:
        return 1.0
    # The change over one row may be all noise. If it is large, the motion is as fast as the rows.
    moved = (shares - shares[0] > 0.5 - shares[0] / 4) | (shares[0] > 1.0)
    lag = lags[np.argmax(moved) if moved.any() else -1]
    return 1 / (np.median(times[lag:] - times[:-lag]) or times[-1] - times[0])


class Balances:
    """The balances of one system on one log.

    Attributes:
        names: Those whose sizes are found: the states, the parameters, and each state's rate.
        beside: For an unknown that is subtracted from a signal, as c is in exp(−(x − c)²), the
            values that would make the difference 0.
        exponents: The value that each parameter in an exponent was taken to have.
        phases: The parameters that are added to the angle of a sine.
        angles: The size of each term in such an angle.
    """

    def __init__(
        self,
        layout: Layout,
        signals: Mapping[str, Signal],
        known: Mapping[str, float],
        hints: Mapping[str, float],
        about_levels: bool = False,
        random: np.random.Generator | None = None,
    ) -> None:
        """`hints` are the sizes of some parameters and starts. Exponents are drawn at `random`.

        With `about_levels`, only the variations of the terms need be alike. That suits a signal
        that stays near a level, as a temperature in kelvin does.
        """
        form, self._known, self._random = layout.form, known, random
        self._about_levels, self._signals, self._hints = about_levels, dict(signals), hints
        moving = [signals[name] for name in layout.outputs if name in signals]
        self._variation = min((one.variation for one in moving if one.variation), default=1.0)
        rates = [f"{symbol.name} rate" for symbol in form.highest]
        self.names = [*map(str, form.states), *layout.parameters, *rates]
        self.beside: dict[str, Column] = {}
        self.exponents: dict[str, float] = {}
        self.phases: set[str] = set()
        self.angles: list[Column] = []
        self._rows: list[tuple[Column, float, float]] = []  # with a weight and a random reach
        self._sizes: dict[str, _Size | None] = {}
        self._states = form.states

        for name, expression in form.definitions:
            if name in signals and len(expression) == 1 and expression[0][1] == 1:
                same = lone_symbol(expression[0][0])
                self._signals |= {str(same): signals[name]} if same in form.states else {}
        for name, expression in form.definitions:
            reading = ((product_of(Symbol(name)), -1.0),) if name in signals else ()
            self._sizes[name] = self._of_sum(expression + reading)
        for equation in form.equations:
            self._of_sum(equation)
        for state, expression in form.starts:
            self._alike([self._of_symbol(state), self._of_sum(expression)])
        self._tie(layout, {**known, **hints}, [one.rate for one in moving] or [1.0])

    def logarithms(self, count: int = 1, upset: float = 0.0) -> Columns:
        """The logarithms of the sizes, `count` times, with each balance off by about `upset`."""
        rows, weights, reaches = map(np.array, zip(*self._rows, strict=True))
        targets = np.tile(-rows[:, -1], (count, 1))
        if self._random is not None:
            loose = (weights > _FAINT) & (weights < _FIRM)
            targets += upset * loose * self._random.normal(size=targets.shape)
            targets += reaches * self._random.random(targets.shape)
        found = np.linalg.lstsq(rows[:, :-1] * weights[:, None], (targets * weights).T)[0].T
        return np.clip(found, -600.0, 600.0)

    def powers_in_angles(self, names: Sequence[str]) -> Columns:
        """For each of the `angles`, the power that each of these names has in it."""
        columns = [self.names.index(name) for name in names]
        return np.reshape(self.angles, (-1, len(self.names) + 1))[:, columns]

    def _tie(self, layout: Layout, given: Mapping[str, float], rates: Sequence[float]) -> None:
        """Add what is known of the sizes apart from the equations."""
        for name in self.names:
            self._hold(self._unknown(name), 0.0, _FAINT)
        for state in self._states:
            self._alike([_Size(self._unknown(str(state)), 1.0), self._of_symbol(state)], _FIRM)
            if start := given.get(start_name(state)):
                self._hold(self._unknown(str(state)), np.log(abs(start)), 1.0)
        for name in layout.parameters:
            if given.get(name):
                self._hold(self._unknown(name), np.log(abs(given[name])), _FIRM)
        shown = {self._states[state].name: layout.outputs[own] for own, state, _ in layout.pulls}
        for name, _ in layout.form.highest:
            signal = self._signals.get(shown.get(name, ""))
            weight = _FIRM if name in self._signals else 1.0 if signal else _LOOSE
            rate = np.log(signal.rate) if signal else np.mean(np.log(rates))
            self._hold(self._unknown(f"{name} rate"), float(rate), weight)

    def _unknown(self, name: str) -> Column:
        return np.eye(1, len(self.names) + 1, self.names.index(name))[0]

    def _number(self, logarithm: float) -> Column:
        return np.append(np.zeros(len(self.names)), logarithm)

    def _hold(self, logarithm: Column, target: float, weight: float, reach: float = 0.0) -> None:
        self._rows.append((logarithm - self._number(target), weight, reach))

    def _alike(self, sizes: Sequence[_Size | None], weight: float = 1.0) -> _Size | None:
        """Balance these sizes, of which None is that of 0, and give the size of their sum."""
        terms = [size for size in sizes if size]
        if len(terms) < 2:
            return terms[0] if terms else None
        varying = [size for size in terms if size.variation]
        variation = max(size.variation for size in terms)
        logarithms = [size.logarithm for size in terms]
        if self._about_levels and varying and weight == 1.0:
            steadiest = min(varying, key=lambda size: size.variation)
            for constant in (size for size in terms if not size.variation):
                self._hold(constant.logarithm - steadiest.logarithm, 0.0, weight)
            logarithms = [x.logarithm + self._number(np.log(x.variation)) for x in varying]
            variation = 1.0
        mean = np.mean(logarithms, axis=0)
        for logarithm in logarithms:
            self._hold(logarithm - mean, 0.0, weight)
        return _Size(mean, variation)

    def _of_sum(self, expression: Sum) -> _Size | None:
        lone = {str(x): size for product, size in expression if (x := lone_symbol(product))}
        for signal in (name for name in lone if name in self._signals):
            for name in (name for name in lone if name in self.names and name not in self._signals):
                self.beside[name] = -lone[signal] / lone[name] * self._signals[signal].readings
        return self._alike([self._of_term(*term) for term in expression])

    def _of_term(self, product: Product, coefficient: float) -> _Size | None:
        logarithm, variation = self._number(np.log(abs(coefficient))), 0.0
        for factor, power in product:
            if not (size := self._of_factor(factor)):
                return None
            logarithm = logarithm + power * size.logarithm
            variation = min(max(variation, abs(power) * size.variation), 1.0)
        return _Size(logarithm, variation)

    def _of_symbol(self, symbol: Symbol) -> _Size | None:
        name, order = symbol
        if signal := self._signals.get(name):
            size = _Size(self._number(np.log(signal.level)), signal.variation)
        elif name in self.names:
            size = _Size(self._unknown(name), self._variation * (Symbol(name) in self._states))
        elif self._known.get(name):
            return _Size(self._number(np.log(abs(self._known[name]))), 0.0)
        else:
            return self._sizes.get(name)
        if not order:
            return size
        share = (size.variation or 1.0) if signal or self._about_levels else 1.0
        rate = self._number(np.log(share)) + order * self._unknown(f"{name} rate")
        return _Size(size.logarithm + rate, 1.0)

    def _of_factor(self, factor: Factor) -> _Size | None:
        if factor.symbol:
            return self._of_symbol(factor.symbol)
        operation, arguments = factor.operation, factor.arguments
        if operation in _PERIODIC:
            return self._of_sine(arguments[0])
        sizes = [self._of_sum(argument) for argument in arguments]
        variation = max((size.variation for size in sizes if size), default=0.0)
        if operation in _LIKE_THEIR_ARGUMENTS:
            return self._alike(sizes)
        if operation == TABLE:  # x, then the table's x values, then as many y values
            self._alike(sizes[: 1 + len(sizes) // 2], _LOOSE)
            size = self._alike(sizes[1 + len(sizes) // 2 :])
            return size and size._replace(variation=variation)
        if operation in ("sqrt", "power") and sizes[0]:
            power = 0.5 if operation == "sqrt" else self._exponent(arguments[1])
            if power is not None:
                return _Size(power * sizes[0].logarithm, variation)
        if operation == "arctan2":
            self._alike(sizes)
        for size in () if operation in ("sign", "arctan2") else filter(None, sizes):
            share = size.variation if self._about_levels and size.variation else 1.0
            weight = _LOOSE if operation in ("log", "log10") else 1.0
            self._hold(size.logarithm, -np.log(share) / 2, weight)
        return _Size(self._number(0.0), float(variation > 0))

    def _of_sine(self, angle: Sum) -> _Size:
        """A phase is near 1, and an angle that the log gives may make up to half a turn a row."""
        rows = max((len(one.readings) for one in self._signals.values()), default=1)
        variation = 0.0
        for product, coefficient in angle:
            if (size := self._of_term(product, coefficient)) is None:
                continue
            variation = max(variation, float(size.variation > 0))
            moves = algebra.symbols_of(product).intersection(self._states)
            turns = size.variation and not moves
            self._hold(size.logarithm, 0.0, _FIRM if turns else 1.0, np.log(2 * rows) * bool(turns))
            if abs(coefficient) == 1 and (phase := lone_symbol(product)) and not size.variation:
                self.phases.add(phase.name)
            self.angles.append(size.logarithm)
        return _Size(self._number(0.0), variation)

    def _exponent(self, expression: Sum) -> float | None:
        """Its value, with its parameters drawn near 1, if it is a plain formula in constants."""
        total = 0.0
        for product, term in expression:
            for factor, power in product:
                name = factor.symbol and factor.symbol.name
                if name in self.names and Symbol(name) not in self._states:
                    draw = self._random.normal(size=2) if self._random else np.zeros(2)
                    drawn = np.exp(0.7 * draw[0]) * np.sign(draw[1] + 0.8)
                    self.exponents.setdefault(name, self._hints.get(name, drawn))
                if not (value := self._known.get(name or "", self.exponents.get(name or ""))):
                    return None
                term *= value**power
            total += term
        return total
