"""Bringing the arrays of an older state up to the present version, by their names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core.knobs import cast_parts
from ..core.numerics import divide, root
from ..core.pytrees import from_arrays, to_arrays
from ..core.regression import Rows
from ..drem.elimination import Elimination, shared_factor
from ..drivers.sampled.state import FitState
from ..estimator import Estimator
from ..generator.least_squares import Average
from ..information import Hypotheses, RunningSolution, Triangle
from ..information.hypothesis import copies
from ..information.noise import Noise
from ..information.powers import ColumnPowers
from ..laws import InstrumentalVariables
from ..restart.detector import CONSTANT

Arrays = Mapping[str, np.ndarray]
_RESTART = "estimator.restart."


def migrated(arrays: Arrays, version: int, blank: Arrays, source: str) -> Arrays:
    """Bring the arrays of an older version up to the present one.

    `blank` has zeros of the right shape and type for each array of the present version.
    """
    if version < 2:
        arrays = _with_memory({**_starting("monitor.", blank), **arrays}, blank, source)
    if version < 3:
        arrays = _with_running_solution(arrays, blank, source)
    if version < 4:  # `with_earlier_rows` then fills in the compensation
        drift = _RESTART + "detector.drift."
        arrays = {**arrays, **_starting((drift, "estimator.compensation.", "faults"), blank)}
        if drift + "age" in arrays and _RESTART + "since.count" in arrays:
            arrays[drift + "age"] = arrays[_RESTART + "since.count"]
    return arrays


def _with_memory(arrays: Arrays, blank: Arrays, source: str) -> Arrays:
    """Add the memory that outlasts a restart.

    Version 1 had only the rows since the last restart, and the estimate from before it.
    """
    if _RESTART + "kept" not in blank:
        return arrays
    like = _row_like(blank)
    zeros, frozen = blank[_RESTART + "kept"], blank.get(_RESTART + "frozen")
    noise = dict.fromkeys(["variance", "samples"], zeros[0])
    shapes = {
        "detector": {"fit": Triangle.empty(like), "noise": noise, "power": zeros[0]},
        "kept": zeros if frozen is None else frozen,
        **dict.fromkeys(["fitted", "fitted_stderr", "waiting"], zeros),
    }
    old = _read({"restart": shapes}, arrays, source)["restart"]
    new = {
        "detector": {"memory": _memory(like, old)},
        "since": old["detector"]["fit"],
        "kept": old["fitted"],
        "kept_stderr": jnp.where(old["fitted_stderr"] > 0, old["fitted_stderr"], -1),
        "frozen": None if frozen is None else old["kept"],
    }
    return {**_starting(_RESTART, blank), **arrays, **to_arrays({"estimator": {"restart": new}})}


def _memory(like: Rows, old: dict[str, Any]) -> Hypotheses:
    """Build the change detector's memory from the arrays of version 1."""
    since, noise, power = (old["detector"][name] for name in ("fit", "noise", "power"))
    variance, zero = noise["variance"], jnp.zeros_like(power)
    # An estimate that still waits for new data counts as one measurement of its parameter.
    weights = old["waiting"] * divide(root(variance), old["fitted_stderr"])
    factor = since.added(Rows(jnp.diag(weights), weights * old["fitted"]))
    usual = divide(jnp.append(since.energy, power), since.count)
    levels = ColumnPowers(usual, jnp.full_like(usual, since.count), usual)
    learnt = Noise(variance, noise["samples"], variance, zero, zero)
    bank = Hypotheses.empty(like, CONSTANT)
    factor, learnt = copies((factor, learnt), bank.each.weight.size)
    each = bank.each._replace(factor=factor, noise=learnt)
    return dataclasses.replace(bank, each=each, levels=levels)


def _with_running_solution(arrays: Arrays, blank: Arrays, source: str) -> Arrays:
    """Add the solved factor that least squares keeps for many parameters, from version 3 on."""
    slot = next((x for x in ("drem", "law") if f"estimator.{x}.precision" in blank), None)
    if slot is None:
        return arrays
    like = _row_like(blank)
    if slot == "law":
        factor = _read({"law": Triangle.empty(like)}, arrays, source)["law"]
    else:
        eliminators = Elimination().init_sampled(like)
        averages = Average(*[like.regressor[0]] * len(Average._fields))
        old = _read({"drem": eliminators, "generator": averages}, arrays, source)
        factor = shared_factor(old["drem"], old["generator"])
    solved = RunningSolution.of(factor, lasting=slot == "drem")
    return {**arrays, **to_arrays({"estimator": {slot: solved}})}


def with_earlier_rows(
    state: FitState, estimator: Estimator, arrays: Arrays, source: str
) -> FitState:
    """Give the compensation behind a filter the rows that a state before version 4 had seen."""
    own, row = state.estimator, state.row
    estimator = cast_parts(estimator, row.output.dtype)
    if "gauge.count" in arrays:
        known = from_arrays({"gauge": Triangle.empty(own.model.rows)}, arrays, source)["gauge"]
    elif (known := estimator.chain.information_factor(own)) is None:  # a user's law has none
        return state
    if isinstance(estimator.law, InstrumentalVariables):  # its rows are weighted
        count, total, squares = own.law.sums.weights
        known = dataclasses.replace(known.faded(divide(total, squares)), count=count)
    compensator = estimator.compensator
    assert compensator is not None
    compensation = compensator.resumed(own.compensation, own.model, row.regressor[0], known)
    return dataclasses.replace(state, estimator=own._replace(compensation=compensation))


def _starting(prefix: str | tuple[str, ...], arrays: Arrays) -> Arrays:
    return {name: x for name, x in arrays.items() if name.startswith(prefix)}


def _row_like(blank: Arrays) -> Rows:
    return Rows(jnp.asarray(blank["monitor.excitation.last"]), jnp.asarray(blank["monitor.power"]))


def _read(slots: dict[str, Any], arrays: Arrays, source: str) -> dict[str, Any]:
    return from_arrays({"estimator": slots}, arrays, source)["estimator"]
