"""What `fit` does with one sample, traced and translated as three C functions.

`usable` looks at the sample, `take` advances the state in place, and `report` reads the estimate.
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.numerics import Scalar, traceable, updated_if
from ..core.regression import OBSERVED_FIELDS, Rows
from ..drivers.digest import has_users_code
from ..drivers.sampled.monitor import Monitor, watched
from ..drivers.sampled.state import FitState, initial_state
from ..drivers.sampled.step import reported, screened, stepped, takes_missing_cells
from ..kernels.c import C_TYPES, Body, Memory, translated
from ..kernels.jaxprs import needed_inputs, opened
from .target import Target

THETA_MEMBERS = ("theta", "std_error", "identified")  # `stderr` is a macro in C


class Step(NamedTuple):
    """The translated functions, and what they work on.

    Attributes:
        fields: The first value of each member of the state's struct.
        parameters: The length of θ̂.
        observed: The names of what is estimated beside it.
    """

    fields: dict[str, np.ndarray]
    usable: Body
    take: Body
    report: Body
    parameters: int
    observed: tuple[str, ...]

    @property
    def reads_the_time(self) -> bool:
        return any(memory.name == "t" for memory in (*self.usable.used, *self.take.used))


class _Firmware(NamedTuple):
    """The C code's state: `fit`'s, and the number of samples passed over since the last used."""

    fit: FitState
    missed: Scalar


def translated_step(target: Target) -> Step:
    """Trace the step and translate it, without the state on which no estimate depends."""
    with traceable("a stage of your own"):
        first = initial_state(target.estimator, target.shape, target.dtype, target.hac)
        state = _Firmware(jax.tree.map(jnp.asarray, first), jnp.zeros((), target.dtype))
        usable, take, report = _traced(target, state)
    paths, leaves = zip(*jax.tree.leaves_with_path(state), strict=True)
    # A leaf whose dtype C lacks gets no place in the struct. Using it is refused later.
    initial = [np.asarray(x) if str(x.dtype) in C_TYPES else np.zeros(0) for x in leaves]
    fields, places, count = {}, [], len(leaves)
    for name, x, needed in zip(
        _names(paths), initial, _needed([usable, take, report], count), strict=True
    ):
        if needed and x.size:
            fields[name] = x
            places.append(Memory(x.dtype.name, x.size, f"state->{name}", scalar=x.size == 1))
        else:
            places.append(None)
    # A leaf with no place is a constant to the translator.
    own = [place or leaf for place, leaf in zip(places, leaves, strict=True)]

    real, q = target.dtype.name, report.out_avals[count].size
    sample = Memory(real, target.sample_size, "sample")
    t, flag = Memory(real, 1, "t", scalar=True), Memory("bool", 1, "usable", scalar=True)
    out = [
        Memory(aval.dtype.name, aval.size, f"out->{name}") if aval.size else None
        for name, aval in zip(
            THETA_MEMBERS + OBSERVED_FIELDS, report.out_avals[count:], strict=False
        )
    ]
    ours = _of_the_library(target.estimator, state)
    summed = [place for place, flag in zip(places, ours, strict=True) if place and flag]
    inputs = [*own, sample, t]
    taking = translated(take, inputs, places, summed=summed, remainders="state->remainders")
    if taking.remainders is not None:  # at least two, so that it is declared as an array
        fields["remainders"] = np.zeros(max(taking.remainders.size, 2), real)
    reporting = translated(report, [*own, flag], [*places, *out])
    screening = translated(usable, inputs, [*[None] * count, flag])
    return Step(fields, screening, taking, reporting, q, first.observed)


def _of_the_library(estimator: AbstractEstimator, state: _Firmware) -> list[bool]:
    """For each leaf of the state, whether it is the library's, so that its sums may be compensated.

    A user's own sum may be a timer, which other rounding would fire late.
    """
    leaves, structure = jax.tree.flatten(state)
    numbered = jax.tree.unflatten(structure, range(len(leaves))).fit.estimator
    stages, parts = estimator.stages(), estimator.stage_states(numbered)
    foreign = jax.tree.leaves([parts[name] for name in stages if has_users_code(stages[name])])
    return [number not in foreign for number in range(len(leaves))]


def _traced(target: Target, like: _Firmware) -> list[Any]:
    """The jaxprs of `usable`, `take` and `report`."""
    estimator, dtype = target.estimator, target.dtype
    dt, t = jnp.asarray(target.dt, dtype), jnp.zeros((), dtype)

    def row_of(sample: Array) -> Rows:
        return Rows(*map(jnp.asarray, target.split(sample)))

    def usable(state: _Firmware, sample: Array, t: Array) -> tuple[_Firmware, Array]:
        return state, screened(estimator, row_of(sample), t, state.fit.clock.used > 0)[1]

    def take(state: _Firmware, sample: Array, t: Array) -> _Firmware:
        row = row_of(sample)
        if row.output.size > 1 or takes_missing_cells(estimator):  # it may lack some values
            row = screened(estimator, row, t, begun=True)[0]
        gap = dt * (state.missed + 1)
        return state._replace(fit=stepped(estimator, state.fit, row, t, dt, gap))

    def report(state: _Firmware, usable: Array) -> tuple[Any, ...]:
        own, shown = reported(estimator, state.fit, state.fit, usable, dt, _watched_while_in_doubt)
        after = _Firmware(own, jnp.where(usable, 0, state.missed + 1))
        of_theta = shown.theta.astype(dtype), shown.stderr.astype(dtype), shown.identified
        return after, of_theta, shown.observed, shown.observed_stderr, shown.observed_identified

    sample = jnp.zeros(target.sample_size, dtype)
    taking, after = jax.make_jaxpr(take, return_shape=True)(like, sample, t)
    forms = jax.tree.map(lambda x: (x.shape, x.dtype), (like, after))
    if jax.tree.flatten(forms[0]) != jax.tree.flatten(forms[1]):
        raise InputError("a stage's step must give a state with the shapes and dtypes of its init")
    return [jax.make_jaxpr(usable)(like, sample, t), taking, jax.make_jaxpr(report)(like, t > 0)]


def _watched_while_in_doubt(monitor: Monitor, *given: Any) -> tuple[Monitor, Array]:
    """Update the monitor until the output has responded to every column. C gives no warnings."""
    responded = monitor.excitation.responded > 0
    return updated_if(~responded.all(), lambda old: watched(old[0], *given), (monitor, responded))


def _needed(phases: list[Any], count: int) -> list[bool]:
    """Which leaves of the state an estimate ever depends on. They come first in each jaxpr."""
    kept = [False] * count
    while True:
        before = kept
        for jaxpr in (opened(phase)[0] for phase in phases):
            needs = needed_inputs(jaxpr, kept + [True] * (len(jaxpr.outvars) - count))
            kept = [a or b for a, b in zip(kept, needs, strict=False)]
        if kept == before:
            return kept


def _names(paths: Any) -> list[str]:
    """Make distinct C names from paths such as `.estimator.law.pivots[0]`, whatever their text."""
    names: list[str] = []
    for path in paths:
        words = re.findall(r"[A-Za-z0-9]+", jax.tree_util.keystr(path))
        name = "_".join(words).removeprefix("fit_")[:56].rstrip("_")
        while name in names:
            name = f"{name}_{len(names)}"
        names.append(name)
    return names
