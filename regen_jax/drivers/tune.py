"""Tuning an estimator's knobs by gradient descent through the simulation."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..archive import FilePath
from ..errors import EstimationWarning, InputError
from ..estimator import Estimator, checked_estimator
from ..knobs import find_knobs
from ..limits import MAX_BATCH, MAX_TUNING_STEPS, checked_count
from ..numerics import Scalar, cast, divide
from .checkpoint import Checkpoint
from .coordinates import Freeze, Shifts, shifted, zero_shifts
from .devices import Devices, layout_for
from .family import Family, checked_family, key_data
from .fingerprint import digest, family_digest, traced_digest
from .losses import checked_loss
from .objective import Batch, score
from .progress import progress_bar
from .run import Run
from .settings import Solver, checked_settings
from .summaries import numbers

_VALIDATE_EVERY = 10
# In the knobs' own coordinates, where 1 is a factor of about e.
_LEARNING_RATE = 0.15
# Keeps tuning's draws apart from those of a study with the same key.
_STREAM = 2**32 - 1


class NoRunFinished(InputError):
    """Every run fails with the starting knobs."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The estimator that did best on the validation runs, and the way there.

    Attributes:
        losses: of each step's fresh batch.
        failed: how many runs of each batch failed, and were left out of it.
        validation_losses: on one fixed set of other runs, after each of `validation_steps`.
        best_step: the step after which `estimator` was taken. 0 is the starting point.
        knobs: for each knob that changed, its value before and after.
    """

    estimator: Estimator
    losses: Float[np.ndarray, " steps"]
    failed: Int[np.ndarray, " steps"]
    validation_steps: Int[np.ndarray, " checks"]
    validation_losses: Float[np.ndarray, " checks"]
    best_step: int
    knobs: dict[str, tuple[np.ndarray, np.ndarray]]

    def __repr__(self) -> str:
        best = self.validation_losses[self.validation_steps == self.best_step][0]
        head = (
            f"Tuning of {len(self.losses)} steps: loss {self.validation_losses[0]:.4g} → {best:.4g}"
        )
        changes = [f"  {path}: {numbers(a)} → {numbers(b)}" for path, (a, b) in self.knobs.items()]
        return "\n".join([head, *changes])


class Progress(NamedTuple):
    """After `done` steps. `checks` holds the failures and the loss of each validation."""

    done: Int[np.ndarray, ""]
    shifts: Shifts
    memory: optax.OptState
    best: Shifts
    steps: Float[np.ndarray, "steps 2"]
    checks: Float[np.ndarray, "checks 2"]


def tune(
    estimator: Estimator,
    family: Family,
    *,
    key: PRNGKeyArray | int,
    t1: float,
    dt: float | None = None,
    steps: int = 150,
    optimizer: optax.GradientTransformation | None = None,
    loss: str | Callable[[Run], Scalar] = "final",
    freeze: Freeze | None = None,
    quantile: float = 0.9,
    batch: int = 256,
    validation: int = 1024,
    solver: Solver = None,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Minimise a loss over a family of problems. Every knob stays within its range.

    Args:
        optimizer: it is given the gradient of the loss's logarithm, in coordinates where a step of
            1 changes a knob by a factor of about e. The default is Adam, with a cosine decay.
        loss: "final" (the mean squared error at t1), "integrated" (its mean over time), "quantile"
            (the mean of "final" from `quantile` up), or a function from a `Run` to a number.
        freeze: knobs to leave alone, by name ("beta", "alpha.rate") or as `lambda e: e.law.gamma`.
        batch: fresh runs for each step.
        validation: runs on which the best knobs are chosen: fewest failures, then least loss.

    The other arguments are those of `monte_carlo`.
    """
    settings = checked_settings(t1, dt, solver, dtype)._replace(batched=True)
    estimator, family = cast(checked_estimator(estimator), settings.dtype), checked_family(family)
    steps = checked_count("steps", steps, MAX_TUNING_STEPS, least=0)
    objective, data = checked_loss(loss, quantile), key_data(key)
    start = zero_shifts(estimator, freeze)
    if not start:
        warnings.warn("this estimator has no free knob to tune", EstimationWarning, stacklevel=2)
        steps = 0
    update, memory = _descent(optimizer, steps, start)
    code = family_digest(estimator, family, data, settings, thorough=False)

    def batch_of(name: str, runs: int) -> Batch:
        runs = checked_count(name, runs, MAX_BATCH)
        return Batch(family, runs, objective, settings, layout_for(runs, devices, runs), code)

    training, held_out = batch_of("batch", batch), batch_of("validation", validation)
    stream = jax.random.fold_in(jax.random.wrap_key_data(data), np.uint32(_STREAM))
    marks = np.unique(np.append(np.arange(0, steps, _VALIDATE_EVERY), steps))

    def scored(shifts: Shifts, number: int, runs: Batch) -> Any:
        draws = np.asarray(jax.random.key_data(jax.random.fold_in(stream, number)))
        return jax.device_get(score(estimator, shifts, draws, runs, slope=runs is training))

    def validated(state: Progress) -> Progress:
        result, index = scored(state.shifts, 0, held_out), np.searchsorted(marks, state.done)
        state.checks[index] = result.failed, result.loss
        return state._replace(best=state.shifts) if _best(state.checks) == index else state

    blank = np.full((steps, 2), np.nan), np.full((marks.size, 2), np.inf)
    start, memory = jax.device_get((start, memory))
    state = validated(Progress(np.zeros((), np.int32), start, memory, start, *blank))
    if state.checks[0, 0] == validation:
        raise NoRunFinished(
            "every run fails with the starting knobs, so there is no gradient to follow: "
            "simulate one to see why"
        )
    identity = ""
    if checkpoint is not None:
        rule = traced_digest(update, start, memory, start, jnp.ones((), settings.dtype))
        scale = f"{state.checks[0, 1]:.4e}"  # tells one loss function from another
        problem = family_digest(estimator, family, data, settings, thorough=True)
        identity = digest(problem, rule, list(start), steps, batch, validation, objective, scale)
    keeper = Checkpoint[Progress](checkpoint, identity)
    state = keeper.resumed(state)
    with progress_bar("tuning", steps, progress) as show:
        for done in range(int(state.done) + 1, steps + 1):
            result = scored(state.shifts, done, training)
            state.steps[done - 1] = result.failed, result.loss
            if done == 1 and result.loss != 0 and not any(map(np.any, result.gradient.values())):
                message = "the loss has no gradient in any free knob: is it a count, or a step?"
                warnings.warn(message, EstimationWarning, stacklevel=2)
            moved = update(state.shifts, state.memory, result.gradient, result.loss)
            shifts, kept = jax.device_get(moved)
            state = state._replace(done=np.array(done, np.int32), shifts=shifts, memory=kept)
            state = validated(state) if done in marks else state
            keeper.save(state, now=done == steps)
            show(done)
    return _result(estimator, state, marks)


def _descent(optimizer: Any, steps: int, start: Shifts) -> tuple[Callable[..., Any], Any]:
    """One step of the optimizer, and its initial state."""
    if optimizer is None:
        rate = optax.cosine_decay_schedule(_LEARNING_RATE, max(steps, 1), alpha=0.05)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be like optax.adam(0.1), not {optimizer!r}")

    @eqx.filter_jit
    def update(shifts: Shifts, memory: Any, gradient: Shifts, loss: Array) -> tuple[Any, Any]:
        relative = jax.tree.map(lambda x: divide(x, jnp.abs(jnp.nan_to_num(loss))), gradient)
        try:
            change, memory = optimizer.update(relative, memory, shifts)
        except TypeError as error:
            raise InputError(
                "the optimizer must work from the gradient alone, as optax.adam does; a line "
                f"search cannot, since every step has a fresh batch ({error})"
            ) from error
        return optax.apply_updates(shifts, change), memory

    return update, optimizer.init(start)


def _best(checks: Float[np.ndarray, "checks 2"]) -> int:
    return int(np.lexsort((checks[:, 1], checks[:, 0]))[0])


def _result(estimator: Estimator, state: Progress, marks: np.ndarray) -> Tuning:
    changed = {path: shift for path, shift in state.best.items() if np.any(shift != 0)}
    tuned = shifted(estimator, changed)
    knobs = {
        old.path: (np.asarray(old.value), np.asarray(new.value))
        for old, new in zip(find_knobs(estimator), find_knobs(tuned), strict=True)
        if old.path in changed
    }
    failed, losses = state.steps.T
    best_step = int(marks[_best(state.checks)])
    if failed.any():
        message = (
            f"{int(failed.sum()):,} runs failed during tuning, and were left out of their batches"
        )
        warnings.warn(message, EstimationWarning, stacklevel=3)
    return Tuning(tuned, losses, failed.astype(int), marks, state.checks[:, 1], best_step, knobs)
