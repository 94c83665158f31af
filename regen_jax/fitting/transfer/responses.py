"""The plant's responses to an experiment, once its denominators and dead times are given.

The output is then linear in all the other coefficients, and each of those has a column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..arrays import Column, Columns, Delays, Denominators, Entries, Mask
from ..parameters import Role
from .delayed import Grid
from .experiment import Experiment
from .filters import States
from .stabilised import TwoSided
from .stretches import Stretches


class _Term(NamedTuple):
    """sᵖ/A of a channel. The channels are a path's inputs, the constant, and the impulses."""

    path: int
    channel: int
    power: int


@dataclass(frozen=True, eq=False)
class Responses:
    experiment: Experiment
    denominators: Denominators
    delays: Delays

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
    def local(self) -> Columns:
        """The columns of which each stretch has its own multiple: free modes, then the offset."""
        experiment = self.experiment
        columns = [self._column(term) * rows for term, rows in self._modes()]
        if experiment.own_offsets and len(experiment.starts) > 1:
            columns.append(self._offset * (experiment.trial > 0))
        return np.column_stack(columns) if columns else np.zeros((len(experiment.times), 0))

    @cached_property
    def stretches(self) -> Stretches:
        """The local columns on the measured rows, factorised for least squares."""
        measured = self.experiment.measured
        return Stretches.of(self.local[measured], self.experiment.stretch[measured])

    @property
    def grows(self) -> bool:
        """Whether any mode grows so fast that it is solved backwards."""
        return any(filter_.growing for filter_ in self._filters)

    def run(self, entries: Entries, local: Columns) -> Column:
        """The output for these parameters, and these multiples of the local columns in each row."""
        return self.shared @ entries + np.einsum("ij,ij->i", self.local, local)

    def jacobian(self, entries: Entries, local: Columns) -> Float[np.ndarray, "measured q"]:
        """The derivative of `run` with respect to θ, in the measured rows.

        ∂ŷ/∂aᵢ = −sⁿ⁻ⁱŷ/A, which is exact when taken from the filter 1/A², and ∂ŷ/∂L = −sŷ.
        """
        parameters, jacobian = self.experiment.parameters, self.shared.copy()
        weighted = list(self._weighted_terms(entries, local))
        twice = [self._filtered(path, one.squared()) for path, one in enumerate(self._filters)]
        for index, entry in enumerate(parameters.entries):
            if entry.role is Role.DENOMINATOR:
                for (path, channel, power), weight in weighted:
                    if path == entry.channel:
                        jacobian[:, index] -= weight * twice[path][:, power + entry.power, channel]
            elif entry.role is Role.DELAY and entry.fixed is None:
                for other in parameters.among_entries(Role.NUMERATOR, entry.channel):
                    power = parameters.entries[other].power + 1
                    jacobian[:, index] -= entries[other] * self._derivative(entry.channel, power)
        return (jacobian @ parameters.slopes)[self.experiment.measured]

    @cached_property
    def _grid(self) -> Grid:
        return self.experiment.grid(self.delays)

    @cached_property
    def _filters(self) -> list[TwoSided]:
        longest = self.experiment.durations.max()
        return [TwoSided.of(denominator, longest) for denominator in self.denominators]

    @cached_property
    def _states(self) -> list[States]:
        return [self._filtered(path, filter_) for path, filter_ in enumerate(self._filters)]

    @property
    def _inputs_a_path(self) -> int:
        return 1 if self.experiment.form.own_poles else len(self.delays)

    def _filtered(self, path: int, filter_: TwoSided) -> States:
        """The filter's states in each row, for each channel of this path."""
        experiment, grid, count = self.experiment, self._grid, self._inputs_a_path
        inputs, steps = slice(path, path + count), np.diff(grid.times)
        constant = np.ones((len(steps), 2, int(experiment.offset == "drive")))
        signals = np.dstack([grid.signals[..., inputs], constant])
        states = filter_.states(steps, signals, grid.rows[experiment.firsts])
        states = states if len(states) == len(grid.rows) else states[grid.rows]
        if experiment.carried.any():
            static = filter_.forwards[-1] * filter_.backwards[-1] or np.inf
            states[:, 0, :count] += experiment.carried[experiment.trial, inputs] / static
        return states

    def _column(self, term: _Term) -> Column:
        return self._states[term.path][:, term.power, term.channel]

    def _of_input(self, input_: int, power: int) -> _Term:
        path, channel = (input_, 0) if self.experiment.form.own_poles else (0, input_)
        return _Term(path, channel, power)

    def _derivative(self, input_: int, power: int) -> Column:
        """sᵖ/A of an input, for p up to one more than the poles."""
        experiment, grid, term = self.experiment, self._grid, self._of_input(input_, power)
        if power < experiment.form.poles:
            return self._column(term)
        lower = self._states[term.path][:, :, term.channel]
        coefficients = self.denominators[term.path, :0:-1]
        value = grid.values[:, input_] + experiment.carried[experiment.trial, input_]
        highest = value - lower @ coefficients
        if power == experiment.form.poles:
            return highest
        return grid.slopes[:, input_] - np.column_stack([lower[:, 1:], highest]) @ coefficients

    @cached_property
    def _offset(self) -> Column:
        if self.experiment.offset == "drive":
            return self._column(_Term(0, self._inputs_a_path, 0))
        return np.ones(len(self.experiment.times))

    def _modes(self) -> Iterator[tuple[_Term, Mask | bool]]:
        """Each free mode, with the rows in which its size is unknown: all of them, if it grows."""
        experiment = self.experiment
        start = self._inputs_a_path + (experiment.offset == "drive")
        for path, filter_ in enumerate(self._filters):
            if experiment.starts_free.any():
                for power in reversed(range(experiment.form.poles - filter_.growing)):
                    yield _Term(path, start, power), experiment.starts_free
            for power in range(filter_.growing):
                yield _Term(path, start + 1, power), True

    def _weighted_terms(self, entries: Entries, local: Columns) -> Iterator[tuple[_Term, Column]]:
        """Each term of the output that passes through a denominator, with its coefficient."""
        modes = list(self._modes())
        for (term, rows), weight in zip(modes, local.T, strict=False):
            yield term, weight * rows
        for entry, value in zip(self.experiment.parameters.entries, entries, strict=True):
            if entry.role is Role.NUMERATOR:
                yield self._of_input(entry.channel, entry.power), value
            elif entry.role is Role.OFFSET and self.experiment.offset == "drive":
                own = local[:, len(modes) :].sum(axis=1) * (self.experiment.trial > 0)
                yield _Term(0, self._inputs_a_path, 0), value + own
