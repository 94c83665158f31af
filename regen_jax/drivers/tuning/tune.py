"""Tuning an estimator's knobs by gradient descent through the simulation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from ...core.archive import FilePath
from ...core.errors import InputError, warn
from ...core.estimator import AbstractEstimator
from ...core.knobs import cast_parts
from ...core.limits import MAX_BATCH, MAX_TUNING_STEPS, checked_count
from ...core.numerics import Scalar, as_key
from ...kernels import on_cpu
from ..digest import traced_digest
from ..simulation.integration.settings import Solver, checked_settings
from ..simulation.integration.stepping import stepping_for
from ..simulation.run import Run
from ..studies.checkpoint import Checkpoint, reproduces
from ..studies.design import all_knobs, checked_design
from ..studies.devices import Devices, layout_for
from ..studies.ensemble import Ensemble, checked_ensemble
from ..studies.family import Family, draw, first_draw, key_data
from ..studies.progress import progress_bar
from ..summaries import numbers
from .convergence import better_start, has_converged
from .coordinates import Freeze, Shifts, shifted, zero_shifts
from .descent import descent
from .losses import Loss, checked_loss
from .objective import Batch, Score, batch_score, gradient_bytes, loss_digest

_VALIDATE_EVERY = 10
# Validation reuses the training batch's program if that takes at most this many calls.
_MOST_CALLS = 32
# This many steps of another version's checkpoint are repeated. Three tell most optimizers apart.
_STEPS_REPEATED = 3
# If this many training runs fail before any succeeds, the other steps are not worth waiting for.
_HOPELESS = 256
# Keeps tuning's draws apart from those of a study with the same key.
_STREAM = 2**32 - 1
_FLAT = "the loss has no gradient in any free knob: is it a count, or a step?"
_KINKED = (
    "the loss has no finite slope at some values of a run, as with sqrt or a norm at 0, and 0 was "
    "taken for it there: square the loss, or add a small number under the root"
)


class NoRunFinished(InputError):
    """Every validation run fails with the starting knobs, or every training run does."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `tune`. Print it for the knobs that changed.

    Attributes:
        estimator: The tuned estimator: the one that did best on the validation runs.
        losses: The loss of each step's fresh batch.
        failed: How many runs of each batch failed, and were left out of it.
        validation_steps: The steps after which the knobs were validated.
        validation_losses: The loss after each of those, on one fixed set of other runs.
        best_step: The step after which `estimator` was taken. 0 is the starting point.
        knobs: For each knob that changed, its value before and after.
        converged: False if a search along each knob found a loss at least 10% less.
        design: The tuned design, if one was given.
    """

    estimator: Any  # of the class that was given
    losses: Float[np.ndarray, " steps"]
    failed: Int[np.ndarray, " steps"]
    validation_steps: Int[np.ndarray, " checks"]
    validation_losses: Float[np.ndarray, " checks"]
    best_step: int
    knobs: dict[str, tuple[np.ndarray, np.ndarray]]
    converged: bool
    design: PyTree = None

    def __repr__(self) -> str:
        best = self.validation_losses[self.validation_steps == self.best_step][0]
        head = (
            f"Tuning of {len(self.losses)} steps: loss {self.validation_losses[0]:.4g} → {best:.4g}"
        )
        changes = [f"  {path}: {numbers(a)} → {numbers(b)}" for path, (a, b) in self.knobs.items()]
        head += " (converged)" if self.converged else " (not converged)"
        return "\n".join([head, *(changes or ["  no knob changed"])])


class Progress(NamedTuple):
    """The state of a tuning, as its checkpoint stores it.

    Attributes:
        done: How many steps have been taken.
        shifts: The present knobs.
        memory: The optimizer's state.
        best: The knobs that have done best in validation.
        steps: The number of failed runs and the loss, for each step.
        checks: The same, for each validation.
    """

    done: Int[np.ndarray, ""]
    shifts: Shifts
    memory: PyTree
    best: Shifts
    steps: Float[np.ndarray, "steps 2"]
    checks: Float[np.ndarray, "checks 2"]

    @property
    def best_check(self) -> int:
        """The index of the validation with the fewest failures, and then the least loss."""
        return int(np.lexsort((self.checks[:, 1], self.checks[:, 0]))[0])


def tune(
    estimator: AbstractEstimator,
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
    design: PyTree = None,
    check_step: bool = True,
) -> Tuning:
    """Improve an estimator's knobs by gradient descent through the simulation.

    Each step draws a fresh batch of problems, and differentiates the loss through their runs. Every
    knob stays within its range. The search is local, and warns if it has not converged. With the
    default optimizer, a model's bandwidth is first tried up to 16 times lower and higher.

    Args:
        estimator: The one to start from. It is not changed.
        family: A function from a JAX random key to a `Problem` or a `Plant`, as for `monte_carlo`.
        key: A JAX random key, or a whole number as a seed. The draws differ from those of a study
            with the same key, so such a study is a fair test of the result.
        t1: The end of each run, in seconds.
        dt: A fixed step, which is much the fastest. Without it, steps are adaptive, but an
            observer's are as in `simulate`.
        steps: How many steps of descent to take.
        optimizer: An optax optimizer with no line search. It is given the gradient of the loss's
            logarithm, in coordinates where a step of 1 changes a knob by a factor of about e. The
            default is Adam, with a cosine decay. `optax.lookahead` keeps two sets of values, and
            those that it calls fast are the ones judged.
        loss: "final", the mean squared error at t1; "integrated", its mean over time; "quantile",
            the mean of "final" over the worst runs; "cost", the mean of a plant's integrated cost;
            or a smooth function from a `Run`, with 101 times and no `internals`, to a number.
            The error is that of θ̂ and of an observer's states, each in its own units.
        freeze: Knobs to leave alone: a name such as "beta", "alpha.rate" or "design.gain", a list
            of names, or a function such as `lambda e: e.law.gamma`.
        quantile: The level from which the loss "quantile" counts a run among the worst.
        batch: How many fresh runs each step takes.
        validation: How many fixed runs judge the knobs at every tenth step. Those with the fewest
            failures, and then the least loss, are kept.
        solver: As in `simulate`.
        dtype: float32 computes on the same draws in single precision.
        devices: How many, or which. The default is all, on all hosts.
        checkpoint: A file that keeps the progress. If it exists, tuning goes on from it.
        progress: Whether to show a bar. The default is to, in a terminal or a notebook.
        design: Any pytree of floats, such as a controller's gains or an input's levels, to tune
            along with the knobs. The family is then called as `family(key, design)`.
        check_step: As in `simulate`. Without the check, the search may settle on knobs that do well
            only through the errors of the step.

    Returns:
        The tuned estimator, in `.estimator`; the tuned `.design`; and the way there.

    Raises:
        InputError: If every validation run fails with the starting knobs, or every training run
            fails. The message gives the cause.

    Examples:
        >>> def family(key):
        ...     return rj.Problem(1.0, theta=3.0, noise=rj.signals.GaussianNoise(key, std=0.1))
        >>> tuning = rj.tune(rj.preset("gradient"), family, key=0, t1=1.0, dt=0.01, steps=40)
        >>> print(tuning.converged, 5 < tuning.estimator.law.gamma < 9)
        True True
    """
    dt, solver = stepping_for(estimator, lambda: first_draw(family, design, key), t1, dt, solver)
    settings = checked_settings(t1, dt, solver, dtype, check_step=check_step)
    steps = checked_count("steps", steps, MAX_TUNING_STEPS, least=0)
    batch = checked_count("batch", batch, MAX_BATCH)
    validation = checked_count("validation", validation, MAX_BATCH)
    objective = checked_loss(loss, quantile)
    settings = settings._replace(bounds=objective.is_users)  # no other loss reads the bound
    design, runs = cast_parts(checked_design(design), settings.dtype), max(batch, validation)
    ensemble = checked_ensemble(estimator, family, design, key, settings, runs, slopes=True)
    start = zero_shifts(ensemble, freeze)
    if not start:
        warn("this estimator has no free knob to tune")
        steps = 0
    update, memory = descent(optimizer, steps, start)

    def choices() -> tuple[Any, ...]:
        """All besides the runs that decides the result."""
        rule = traced_digest(update, start, memory, start, jnp.ones((), settings.dtype))
        aim = loss_digest(ensemble, objective)
        return str(rule), str(aim), memory, list(start), steps, batch, validation

    ensemble.check_shared("tuning", lambda: (choices(), str(devices), not checkpoint))
    training, held_out = _batches(ensemble, objective, batch, validation, devices, steps)
    validation_steps = np.unique(np.append(np.arange(0, steps, _VALIDATE_EVERY), steps))
    warnings: dict[str, None] = {}  # an ordered set, given after the last step
    cause = ""  # of the latest training runs that failed

    def validated(state: Progress, result: Score) -> Progress:
        """Record a validation, and keep the present knobs if they are the best so far."""
        index = np.searchsorted(validation_steps, state.done)
        state.checks[index] = result.failed, result.loss
        return state._replace(best=state.shifts) if state.best_check == index else state

    def advanced(state: Progress) -> Progress:
        """Take one step of descent, and validate if that is due."""
        nonlocal cause
        done = int(state.done) + 1
        value, gradient, failed, each = batch_score(training, state.shifts, done)
        state.steps[done - 1] = failed, value
        cause = f": {each.cause()}" if failed else cause
        if (state.steps[:done, 0] == batch).all() and (done == steps or done * batch >= _HOPELESS):
            raise NoRunFinished(f"every training run fails{cause}")
        flat = not any(map(np.any, jax.tree.leaves(gradient)))
        if (each.kinked & each.usable).any():
            warnings[_KINKED] = None
        elif done == 1 and flat and value != 0 and failed < batch:
            warnings[_FLAT] = None
        shifts, kept = jax.device_get(update(state.shifts, state.memory, gradient, value))
        state = state._replace(done=np.array(done, np.int32), shifts=shifts, memory=kept)
        if done not in validation_steps:
            return state
        return validated(state, batch_score(held_out, shifts))

    def adopted(kept: Progress) -> Progress | None:
        """The progress to go on from, of another version's, or None if its results differ."""
        again, count = jax.tree.map(np.array, fresh), min(int(kept.done), _STEPS_REPEATED)
        for _ in range(count):
            again = advanced(again)
        best = batch_score(held_out, kept.best)
        old = [kept.checks[0], *kept.steps[:count], kept.checks[kept.best_check]]
        new = [again.checks[0], *again.steps[:count], (best.failed, best.loss)]
        if not reproduces(old, np.array(new, settings.dtype)).all():
            return None
        return kept if kept.done > count else fresh

    blank = np.full((steps, 2), np.nan), np.full((validation_steps.size, 2), np.inf)
    start, memory = jax.device_get((start, memory))
    first = batch_score(held_out, start)
    if first.failed == validation:
        raise NoRunFinished(f"every run fails with the starting knobs: {first.each.cause()}")
    fresh = validated(Progress(np.zeros((), np.int32), start, memory, start, *blank), first)
    if optimizer is None and steps:
        fresh = fresh._replace(shifts=better_start(held_out, start, *fresh.checks[0]))
    scale = f"{first.loss:.4e}"  # shows a changed callback, as no digest can
    identity = "" if checkpoint is None else ensemble.identity((*choices(), scale))
    saver = Checkpoint[Progress](checkpoint, identity)
    state = saver.resumed(fresh, adopted)
    with progress_bar("tuning", steps, progress) as show:
        for done in range(int(state.done) + 1, steps + 1):
            state = advanced(state)
            saver.save(state, now=done == steps)
            show(done)

    for message in warnings:
        warn(message)
    # Unless the loss is flat, a knob that never moved is held by the optimizer or has no effect.
    movable = [path for path, x in state.shifts.items() if _FLAT in warnings or np.any(x != 0)]
    failed, least = state.checks[state.best_check]
    converged = has_converged(held_out, state.best, failed, least, movable) if steps else not start
    if left_out := int(state.steps[:, 0].sum()):
        warn(f"{left_out:,} runs failed during tuning, and were left out of their batches{cause}")
    return _result(ensemble, state, validation_steps, converged)


def _batches(
    ensemble: Ensemble, loss: Loss, batch: int, validation: int, devices: Devices, steps: int
) -> tuple[Batch, Batch]:
    """Plan the batches for training and for validation."""

    def has_controller(key: np.ndarray) -> bool:
        problem = draw(ensemble.family, ensemble.design, key, 0)
        return getattr(problem, "controller", None) is not None

    stream = key_data(jax.random.fold_in(as_key(ensemble.key), np.uint32(_STREAM)))
    ensemble = ensemble._replace(key=stream)
    stored = functools.partial(gradient_bytes, ensemble)
    own, other = (layout_for(runs, devices, runs, stored) for runs in (batch, validation))
    fixed_steps = steps > 0 and ensemble.settings.dt is not None
    shared = own if fixed_steps and validation <= _MOST_CALLS * own.size and on_cpu() else None
    closed = ensemble.estimator.model is not None and eqx.filter_eval_shape(has_controller, stream)
    training = Batch(ensemble, loss, batch, own, slope=True, shared=shared, closed_loop=closed)
    return training, Batch(ensemble, loss, validation, other, shared=shared)


def _result(
    ensemble: Ensemble, state: Progress, validation_steps: np.ndarray, converged: bool
) -> Tuning:
    """Make the `Tuning` from the final state."""
    changed = {path: shift for path, shift in state.best.items() if np.any(shift != 0)}
    tuned = shifted(ensemble, changed)
    before, after = (all_knobs(one.estimator, one.design) for one in (ensemble, tuned))
    knobs = {
        old.path: (np.asarray(old.value), np.asarray(new.value))
        for old, new in zip(before, after, strict=True)
        if old.path in changed
    }
    failed, losses = state.steps.T
    history = losses, failed.astype(int), validation_steps, state.checks[:, 1]
    best_step = int(validation_steps[state.best_check])
    return Tuning(tuned.estimator, *history, best_step, knobs, converged, tuned.design)
