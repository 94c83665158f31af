"""Where the descents start: random values of about the right size, within the ranges."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...equations.statements import start_name
from ..arrays import Column, Columns, Mask
from .layout import Layout
from .scales import Balances, signals_of
from .simulator import Candidates, Experiment

_SHARING = 32  # candidates that share one set of balances
_NARROW = 100.0  # the ratio of a range's ends


class Starts:
    """The source of candidates for one system on one log. Its arrays are in the order of z.

    Attributes:
        sizes: The typical size of each unknown, which is its unit everywhere else.
        low: The least value of each, in that unit.
        guess: The user's, in that unit, or NaN.
        variations: Each output's standard deviation, in units of its RMS, `output_sizes`.
    """

    def __init__(
        self,
        layout: Layout,
        experiments: Sequence[Experiment],
        known: Mapping[str, float],
        ranges: Mapping[str, tuple[float, float]],
        guess: Mapping[str, float],
    ) -> None:
        self.layout, self.signals = layout, signals_of(layout, experiments)
        self.names = [*(start_name(state) for state in layout.free), *layout.parameters]
        # The seed is fixed so that a fit can be repeated.
        self.random, self._known, self._ranges = np.random.default_rng(0), known, ranges
        self._guess = guess
        self.balances = self._balances(False, None)
        logarithms = self.balances.logarithms()[0]
        typical = dict(zip(self.balances.names, np.exp(logarithms), strict=True))
        self.sizes = np.array([typical[name] for name in (*layout.free, *layout.parameters)])
        self.state_sizes = np.array([typical[str(state)] for state in layout.form.states])
        bounds = [ranges.get(name, (-np.inf, np.inf)) for name in self.names]
        self.low, self.high = np.reshape(bounds, (-1, 2)).T / self.sizes
        outputs = [self.signals.get(name) for name in layout.outputs]
        self.output_sizes = np.array([one.level if one else 1.0 for one in outputs])
        self.variations = np.array([(one and one.variation) or 1.0 for one in outputs])
        self.guess = np.array([guess.get(name, np.nan) for name in self.names]) / self.sizes

    def unbounded(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self._ranges]

    def typical(self, experiments: Sequence[Experiment]) -> Candidates:
        """One candidate: the guess and the first readings, and otherwise the typical sizes."""
        return self._some(experiments, self.balances, 0.0, np.zeros(1), np.ones(1, bool))

    def drawn(self, experiments: Sequence[Experiment], count: int, upset: float) -> Candidates:
        """At least so many candidates, each off by about e^upset from the typical sizes."""
        random, parts = self.random, []
        for _ in range(0, count, _SHARING):
            # Most users write their parameters to be positive, but not all.
            negative = random.choice([0.0, 0.0, 0.2, 0.5], _SHARING)
            guessed = random.random(_SHARING) < 0.5
            balances = self._balances(random.random() < 0.5, random)
            parts.append(self._some(experiments, balances, upset, negative, guessed))
        return np.concatenate(parts)

    def _balances(self, about_levels: bool, random: np.random.Generator | None) -> Balances:
        # A wide range may only be generous, and say nothing of the size.
        hints, trusting = {}, random is not None and random.random() < 0.2
        for name, (low, high) in self._ranges.items():
            narrow = low * high > 0 and 1 / _NARROW <= high / low <= _NARROW
            if narrow or (trusting and np.isfinite(high - low)):
                hints[name] = self._within(low, high, random.random() if random else 0.6)
        if random is None or random.random() < 0.5:
            hints |= self._guess
        return Balances(self.layout, self.signals, self._known, hints, about_levels, random)

    @staticmethod
    def _within(low: float, high: float, share: Any) -> Any:
        """That share of the way through a range, in logarithms if it does not reach 0."""
        return low * (high / low) ** share if low * high > 0 else low + share * (high - low)

    def _some(
        self,
        experiments: Sequence[Experiment],
        balances: Balances,
        upset: float,
        negative: Column,
        guessed: Mask,
    ) -> Candidates:
        """Each has its chance that a value is `negative`, and may take the `guessed` ones."""
        random, layout, count = self.random, self.layout, len(negative)
        logarithms = balances.logarithms(count, upset)
        sizes = dict(zip(balances.names, np.exp(logarithms.T), strict=True))

        def value(name: str, key: str, likely: Column | None = None) -> Column:
            signs = np.where(random.random(count) < (0.5 if "'" in name else negative), -1, 1)
            found = sizes[name] * signs * np.exp(0.4 * upset * random.normal(size=count))
            if likely is None and name in balances.beside:
                likely = random.choice(balances.beside[name], count)
                likely[random.random(count) < 0.3] = np.nan
            found = found if likely is None else np.where(np.isnan(likely), found, likely)
            found[:] = balances.exponents.get(name, found)
            if key in self._guess:
                found[guessed] = self._guess[key]
            return self._in_range(key, found) / self.sizes[self.names.index(key)]

        columns = [value(name, name) for name in layout.parameters]
        for one in experiments:
            shown = self._first_readings(one, sizes)
            columns += [value(state, start_name(state), shown.get(state)) for state in layout.free]
        return np.reshape(columns, (-1, count)).T

    def _first_readings(self, one: Experiment, sizes: Mapping[str, Column]) -> dict[str, Column]:
        """The starts of the states that the outputs show, if each is in proportion to its own."""
        found, states = {}, self.layout.form.states
        for output, state, velocity in self.layout.pulls:
            signal = self.signals.get(self.layout.outputs[output])
            rows = np.flatnonzero(np.isfinite(one.outputs[:, output]))[:2]
            if signal and rows.size:
                name = str(states[state])
                readings: Columns = np.outer(one.outputs[rows, output], sizes[name] / signal.level)
                found[name] = readings[0]
                if velocity is not None and (duration := np.ptp(one.times[rows])):
                    slope = (readings[-1] - readings[0]) / duration
                    slope[1::2] = np.nan  # it may be all noise
                    found[str(states[velocity])] = slope
        return found

    def _in_range(self, name: str, values: Column) -> Column:
        low, high = self._ranges.get(name, (-np.inf, np.inf))
        if np.isfinite(high - low):
            others = self._within(low, high, self.random.random(len(values)))
        else:
            others = low + np.abs(values) if np.isfinite(low) else high - np.abs(values)
        inside = [(x >= low) & (x <= high) for x in (values, -values)]
        return np.select(inside, [values, -values], others)
