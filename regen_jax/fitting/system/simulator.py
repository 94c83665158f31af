"""Simulating many candidates on all the experiments at once, in C if there is a compiler."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import joblib
import numpy as np
from jaxtyping import Float

from ...core.placement import on_the_host
from ...kernels import native_runs
from ...models.samples import Hold
from ..arrays import Column, Columns
from .layout import Layout
from .run import Shared, packed_run, packed_size

Candidates = Float[np.ndarray, "candidates unknowns"]
"""The parameters and then each experiment's unknown starts, in units of their typical sizes."""
Factors = Float[np.ndarray, "candidates experiments outputs z+1 z+1"]

# The table is padded to this many rows times a power of four, so most logs share one program.
_LEAST_TABLE = 16_384
_KEPT, _KEPT_IF_LONG = 32, 2048  # the rows that one call gives back
_LEAST_BATCH = 8  # runs, which fill the lanes of two cores. XLA takes just so many
_MOST_CELLS = 2_000_000  # in the results of one call
_A_CALL, _A_RUN, _A_PRODUCT, _WORTH_THREADS = 6e-4, 1e-5, 3.5e-10, 1.5e-3  # seconds
IMPLICIT_WORK = 20  # times the work of an explicit step
_HOLDS = {"next": (0.0, 0.0), "previous": (1.0, 0.0), "linear": (0.0, 1.0)}


class Experiment(NamedTuple):
    """One run of the plant.

    Attributes:
        times: From 0 at the first row. They never decrease.
        inputs: All finite, in the order of the system's inputs.
        outputs: In the order of the system's outputs, with NaN where there is no reading.
    """

    times: Column
    inputs: Columns
    outputs: Columns

    def take(self, rows: Any) -> "Experiment":
        return Experiment(*(column[rows] for column in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A system on some experiments, and how to simulate it. `run.Shared` explains most fields.

    Attributes:
        holds: What each input does between rows. If it is empty, all hold until the next.
        horizon: The share of each experiment that is used, from its start.
        tally: Is told the work of each call, in about the seconds of one core.
    """

    layout: Layout
    experiments: Sequence[Experiment]
    known: Column
    sizes: Column
    output_sizes: Column
    floor: Column
    holds: tuple[Hold, ...] = ()
    stiff: bool = False
    pull: float = 0.0
    pulled_slopes: bool = True
    horizon: float = 1.0
    tolerance: float = 1e-5
    allowance: float = 5.0
    tally: Callable[[float], None] = lambda work: None

    def changed(self, **changes: Any) -> "Simulator":
        other = dataclasses.replace(self, **changes)
        if "experiments" not in changes:
            other.__dict__["_table"] = self._table
        return other

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """How many rows of each experiment are within the horizon."""
        return np.ceil([self.horizon * len(one.times) for one in self.experiments]).astype(int)

    @functools.cached_property
    def readings(self) -> np.ndarray:
        """How many readings of each output are within the horizon."""
        parts = zip(self.experiments, self.rows, strict=True)
        return np.sum([np.isfinite(one.outputs[:rows]).sum(axis=0) for one, rows in parts], axis=0)

    def spread(self, by_run: np.ndarray) -> np.ndarray:
        """From a value for each entry of z, in its last axis, to one for each of a candidate's."""
        starts, parameters = np.split(by_run, [len(self.layout.free)], axis=-1)
        return np.concatenate([parameters, *[starts] * len(self.experiments)], axis=-1)

    def by_run(self, candidates: np.ndarray) -> np.ndarray:
        """From a candidate's entries to z for each experiment, in a new axis."""
        count, shape = len(self.layout.parameters), (len(candidates), len(self.experiments))
        starts = candidates[:, count:].reshape(*shape, len(self.layout.free))
        parameters = np.broadcast_to(candidates[:, None, :count], (*shape, count))
        return np.concatenate([starts, parameters], axis=-1)

    def factors(self, candidates: Candidates) -> tuple[Factors, Column]:
        """The factors, which are NaN if a run failed, and the share of its steps that it took."""
        own, width = self._own(candidates), self.layout.unknowns + 1
        outputs = len(self.layout.outputs)
        factors = np.zeros((*own.shape[:2], outputs, width, width))
        counts = np.zeros((*own.shape[:2], 2))
        for group in self._groups():
            runs = own[:, group].reshape(-1, own.shape[-1])
            batches = -(-len(runs) * (width + _KEPT) * width * outputs // _MOST_CELLS)
            parts = [
                self._call(part, 0, self.rows[group].max(), _KEPT)[:2]
                for part in np.array_split(runs, min(batches, -(-len(runs) // _LEAST_BATCH)))
            ]
            ends, found = map(np.concatenate, zip(*parts, strict=True))
            factors[:, group] = found.reshape(len(own), len(group), *found.shape[1:])
            counts[:, group] = ends[:, -2:].reshape(len(own), -1, 2)
        self.tally(_A_CALL + self.work(len(own), counts[..., 0].sum()))
        return factors, counts[..., 1].max(axis=1)

    def work(self, candidates: int, steps: float) -> float:
        """An estimate from counts. A clock would make the search differ from run to run."""
        form, width = self.layout.form, self.layout.unknowns + 1
        outputs, rows = len(self.layout.outputs), candidates * self.rows.sum()
        sums = *form.equations, *(expression for _, expression in form.definitions)
        terms = sum(map(len, sums))
        a_step = width * (terms + 3 * len(form.states)) * (IMPLICIT_WORK if self.stiff else 1)
        products = rows * width * (width * outputs + terms) + 4 * steps * a_step
        return _A_RUN * candidates * len(self.experiments) * outputs + _A_PRODUCT * products

    def trace(self, candidate: Column) -> list[tuple[np.ndarray, Columns]]:
        """For each experiment, [∂ŷ/∂z | y − ŷ] by row and output, and the signals by row."""
        own, traces = self._own(candidate[None])[0], {}
        for group in self._groups():
            runs, rows, parts = own[group], self.rows[group].max(), []
            kept = _KEPT if rows <= _LEAST_TABLE else _KEPT_IF_LONG
            for begin in range(0, rows, kept):
                ends, _, *rings = self._call(runs, begin, min(begin + kept, rows), kept)
                runs[:, -ends.shape[1] :] = ends
                parts.append(rings)
            slopes, signals = (np.concatenate(x, axis=1) for x in zip(*parts, strict=True))
            for index, *found in zip(group, slopes.swapaxes(2, 3), signals, strict=True):
                traces[index] = tuple(x[: self.rows[index]] for x in found)
        return [traces[index] for index in range(len(own))]

    @functools.cached_property
    def _table(self) -> tuple[Columns, np.ndarray]:
        """All the rows, and the first of each experiment."""
        edges = np.cumsum([0, *(len(one.times) for one in self.experiments)])
        capacity = _LEAST_TABLE
        while capacity < edges[-1]:
            capacity *= 4
        table = np.zeros((capacity, 1 + len(self.layout.inputs) + len(self.layout.outputs)))
        for first, one in zip(edges, self.experiments, strict=False):
            table[first : first + len(one.times)] = np.column_stack(one)
        return table, edges[:-1]

    def _groups(self) -> list[np.ndarray]:
        """The experiments, in groups of like length, since a batch lasts as long as its longest."""
        kinds = (np.log(self.rows.max() / self.rows) // 1).astype(int)
        return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def _own(self, candidates: Candidates) -> Float[np.ndarray, "candidates experiments packed"]:
        """Each run's `Own`, as one vector."""
        count = self.layout.unknowns
        own = np.zeros((len(candidates), len(self.experiments), packed_size(self.layout)))
        own[..., :count] = self.by_run(candidates)
        own[..., count : count + 2] = np.column_stack([self._table[1], self.rows])
        return own

    def _call(self, runs: Columns, begin: int, end: int, kept: int) -> list[np.ndarray]:
        holds = [_HOLDS[hold] for hold in self.holds or ["next"] * len(self.layout.inputs)]
        shared = Shared(
            *(self._table[0], self.known, self.sizes, self.output_sizes, self.floor),
            np.reshape(holds, (-1, 2)).T.astype(float),
            *np.array([self.pull, self.pulled_slopes, self.tolerance, self.allowance]),
            *np.array([begin, end], np.int32),
        )
        shapes = Shared(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shared))
        traced, in_xla = _traced(self.layout, self.stiff, kept, shapes)
        with jax.enable_x64(True), on_the_host():
            if native := native_runs(traced, np.dtype(float)):
                work = self.work(1, self.rows.sum()) * len(runs) * (end - begin) / self.rows.sum()
                threads = _cores() if work > _WORTH_THREADS else 1
                return native(shared, [runs], len(runs), threads)
            padded = np.resize(runs, (-(-len(runs) // _LEAST_BATCH), _LEAST_BATCH, runs.shape[1]))
            shared = jax.device_put(shared)
            results = [in_xla(shared, batch) for batch in padded]
        return [np.concatenate(x)[: len(runs)] for x in zip(*results, strict=True)]


@functools.lru_cache(maxsize=32)
def _traced(layout: Layout, stiff: bool, kept: int, shapes: Shared) -> tuple[Any, Any]:
    """The jaxpr of one run, and a function for XLA to do a batch of them."""
    run = functools.partial(packed_run, layout, stiff, kept)
    with jax.enable_x64(True), on_the_host():
        traced = jax.make_jaxpr(run)(shapes, np.zeros(packed_size(layout)))
    return traced, jax.jit(jax.vmap(run, (None, 0)))


_cores = functools.cache(joblib.cpu_count)
