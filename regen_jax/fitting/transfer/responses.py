"""The plant's responses to an experiment, once its denominators and dead times are given.

The output is then linear in all the other coefficients, and each of those has a column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..parameters import Parameter, Role
from .delayed import Grid
from .experiment import Experiment
from .stabilised import TwoSided


class _Term(NamedTuple):
    """sᵖ/A of a channel. The channels are a path's inputs, the constant, and the impulses."""

    path: int
    channel: int
    power: int


@dataclass(frozen=True, eq=False)
class Responses:
    experiment: Experiment
    denominators: Float[np.ndarray, "paths poles+1"]
    delays: Float[np.ndarray, " inputs"]

    @cached_property
    def shared(self) -> Float[np.ndarray, "rows entries"]:
        """The output when one parameter alone is 1, or zeros if it does not enter linearly."""
        entries = self.experiment.parameters.entries
        columns = np.zeros((len(self.experiment.times), len(entries)), order="F")
        for index, entry in enumerate(entries):
            if entry.role is Role.NUMERATOR:
                columns[:, index] = self._derivative(entry.channel, entry.power)
            elif entry.role is Role.OFFSET:
                columns[:, index] = self._offset
            elif entry.role is Role.DRIFT:
                columns[:, index] = self.experiment.elapsed
        return columns

    @cached_property
    def local(self) -> Float[np.ndarray, "rows k"]:
        """The columns of which each stretch has its own multiple: free modes, then the offset."""
        experiment = self.experiment
        columns = [self._column(term) * rows for term, rows in self._modes()]
        if experiment.own_offsets and len(experiment.starts) > 1:
            columns.append(self._offset * (experiment.trial > 0))
        return np.column_stack(columns) if columns else np.zeros((len(experiment.times), 0))

    def jacobian(
        self, values: Float[np.ndarray, " entries"], local: Float[np.ndarray, "rows k"]
    ) -> Float[np.ndarray, "rows entries"]:
        """How the output moves with each parameter, at these values and local coefficients.

        ∂ŷ/∂aᵢ = −sⁿ⁻ⁱŷ/A, which is exact when taken from the filter 1/A², and ∂ŷ/∂L = −sŷ.
        """
        entries, jacobian = self.experiment.parameters.entries, self.shared.copy()
        weighted = list(self._weighted_terms(values, local))
        twice = [
            self._filtered(path, filter_.squared()) for path, filter_ in enumerate(self._filters)
        ]
        for index, entry in enumerate(entries):
            if entry.role is Role.DENOMINATOR:
                for (path, channel, power), weight in weighted:
                    if path == entry.channel:
                        jacobian[:, index] -= weight * twice[path][:, power + entry.power, channel]
            elif entry.role is Role.DELAY and entry.fixed is None:
                for other, value in zip(entries, values, strict=True):
                    if other.role is Role.NUMERATOR and other.channel == entry.channel:
                        jacobian[:, index] -= value * self._derivative(
                            entry.channel, other.power + 1
                        )
        return jacobian

    @property
    def grows(self) -> bool:
        return any(filter_.growing for filter_ in self._filters)

    @cached_property
    def grid(self) -> Grid:
        return self.experiment.grid(self.delays)

    @cached_property
    def cuts(self) -> Bool[np.ndarray, " points-1"]:
        cuts = np.zeros(len(self.grid.times) - 1, bool)
        cuts[self.grid.rows[self.experiment.firsts[1:]] - 1] = True
        return cuts

    @cached_property
    def _filters(self) -> list[TwoSided]:
        longest = self.experiment.durations.max()
        return [TwoSided.of(denominator, longest) for denominator in self.denominators]

    @cached_property
    def _states(self) -> list[Float[np.ndarray, "rows poles channels"]]:
        return [self._filtered(path, filter_) for path, filter_ in enumerate(self._filters)]

    @property
    def _inputs_a_path(self) -> int:
        return 1 if self.experiment.form.own_poles else len(self.delays)

    def _filtered(self, path: int, filter_: TwoSided) -> Float[np.ndarray, "rows order channels"]:
        experiment, grid = self.experiment, self.grid
        inputs = slice(path, path + self._inputs_a_path)
        constant = np.ones((len(self.cuts), 2, int(experiment.offset == "drive")))
        signals = np.dstack([grid.signals[..., inputs], constant])
        states = filter_.states(np.diff(grid.times), signals, self.cuts)
        states = states if len(states) == len(grid.rows) else states[grid.rows]
        if experiment.carried.any():
            static = filter_.forwards[-1] * filter_.backwards[-1] or np.inf
            states[:, 0, : self._inputs_a_path] += (
                experiment.carried[experiment.trial, inputs] / static
            )
        return states

    def _column(self, term: _Term) -> Float[np.ndarray, " rows"]:
        return self._states[term.path][:, term.power, term.channel]

    def _of_input(self, input_: int, power: int) -> _Term:
        return (
            _Term(input_, 0, power) if self.experiment.form.own_poles else _Term(0, input_, power)
        )

    def _derivative(self, input_: int, power: int) -> Float[np.ndarray, " rows"]:
        """sᵖ/A of an input, for p up to one more than the poles."""
        experiment, term = self.experiment, self._of_input(input_, power)
        if power < experiment.form.poles:
            return self._column(term)
        lower = self._states[term.path][:, :, term.channel]
        coefficients = self.denominators[term.path, :0:-1]
        value = self.grid.values[:, input_] + experiment.carried[experiment.trial, input_]
        highest = value - lower @ coefficients
        if power == experiment.form.poles:
            return highest
        return self.grid.slopes[:, input_] - np.column_stack([lower[:, 1:], highest]) @ coefficients

    @cached_property
    def _offset(self) -> Float[np.ndarray, " rows"]:
        if self.experiment.offset == "drive":
            return self._column(_Term(0, self._inputs_a_path, 0))
        return np.ones(len(self.experiment.times))

    def _modes(self) -> Iterator[tuple[_Term, Bool[np.ndarray, " rows"] | bool]]:
        """Each with the rows in which it is free. One that grows always is."""
        experiment = self.experiment
        start = self._inputs_a_path + (experiment.offset == "drive")
        for path, filter_ in enumerate(self._filters):
            if experiment.starts_free.any():
                for power in reversed(range(experiment.form.poles - filter_.growing)):
                    yield _Term(path, start, power), experiment.starts_free
            for power in range(filter_.growing):
                yield _Term(path, start + 1, power), True

    def _weighted_terms(
        self, values: Float[np.ndarray, " entries"], local: Float[np.ndarray, "rows k"]
    ) -> Iterator[tuple[_Term, Float[np.ndarray, "..."]]]:
        """All that passes through a denominator."""
        modes = list(self._modes())
        for (term, rows), weight in zip(modes, local.T, strict=False):
            yield term, weight * rows
        entry: Parameter
        for entry, value in zip(self.experiment.parameters.entries, values, strict=True):
            if entry.role is Role.NUMERATOR:
                yield self._of_input(entry.channel, entry.power), value
            elif entry.role is Role.OFFSET and self.experiment.offset == "drive":
                own = local[:, len(modes) :].sum(axis=1) * (self.experiment.trial > 0)
                yield _Term(0, self._inputs_a_path, 0), value + own
