"""What the library raises, and what it warns with."""

import inspect
import warnings


class InputError(ValueError):
    """A mistake in the caller's arguments or files. It is a `ValueError` that names the cause."""


class EstimationWarning(UserWarning):
    """A result was returned, but something about it should not be trusted.

    Under `jax.jit` nothing can warn, so read the result's `ok` and `stalled` there. A parameter
    that the data do not determine is no failure, and gives no warning from `simulate` or `fit`:
    read `identified`.
    """


def warn(message: str) -> None:
    """Give an `EstimationWarning` at the line of the caller's program that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "regen_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)
