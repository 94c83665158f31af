"""What tuning minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.numerics import Scalar, positive_number, traceable
from ..simulation.run import Run


class Loss(NamedTuple):
    """A loss: the mean of one number a run, over all the runs or the worst of them.

    Attributes:
        of_run: The number for one run.
        over_time: Whether it reads the run at times before t1.
        tail: The quantile from which runs count. 0 counts them all.
        is_users: Whether `of_run` is the caller's own function.
    """

    of_run: Callable[[Run], Scalar]
    over_time: bool
    tail: float = 0.0
    is_users: bool = False

    def value(self, run: Run) -> Scalar:
        """The loss of a run, checked to be one number."""
        with traceable("the loss"):
            value = jnp.asarray(self.of_run(run), run.ts.dtype)
        if value.shape:
            raise InputError(f"the loss must give one number a run, not shape {value.shape}")
        return value

    def weights(self, values: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        """The weight of each run in the mean, given the runs' losses."""
        counted = np.ones(values.size, values.dtype)
        if self.tail and values.size:
            counted *= values >= np.quantile(values, self.tail, method="lower")
        return counted / max(counted.sum(), 1)


def _final(run: Run) -> Scalar:
    return _squared_errors(run)[-1]


def _integrated(run: Run) -> Scalar:
    return jnp.trapezoid(_squared_errors(run), run.ts) / run.ts[-1]


def _squared_errors(run: Run) -> Float[Array, " times"]:
    if not run.errors.size:
        raise InputError(
            "there is no error to lessen: the model has no parameter, and the plant has none of "
            f"its states ({', '.join(run.states)}). Name them in `measure`, or give another loss"
        )
    return (run.errors**2).sum(axis=1)


def _cost(run: Run) -> Scalar:
    if run.cost is None:
        raise InputError(
            'the loss "cost" needs a Plant with a cost, such as cost=lambda t, x, u: ...'
        )
    return run.cost


def checked_loss(loss: Any, quantile: float) -> Loss:
    """The `Loss` for the arguments `loss` and `quantile` of `tune`."""
    if callable(loss):
        # A new function each time, so that no program outlives the globals that the loss reads.
        return Loss(lambda run: loss(run), over_time=True, is_users=True)  # pyright: ignore[reportArgumentType]
    if positive_number("quantile", quantile) >= 1:
        raise InputError(f"quantile must be below 1, not {quantile!r}")
    named = {
        "final": Loss(_final, over_time=False),
        "integrated": Loss(_integrated, over_time=True),
        "quantile": Loss(_final, over_time=False, tail=float(quantile)),
        "cost": Loss(_cost, over_time=False),
    }
    if not isinstance(loss, str) or loss not in named:
        raise InputError(f"loss must be {', '.join(named)} or a function of a run, not {loss!r}")
    return named[loss]
