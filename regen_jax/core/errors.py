"""What the library raises, and what it warns with."""


class InputError(ValueError):
    """A mistake in the caller's arguments or files. It is a `ValueError` that names the cause."""


class EstimationWarning(UserWarning):
    """A result was returned, but something about it should not be trusted.

    Under `jax.jit` nothing can warn, so read the result's `ok` and `stalled` there. A parameter
    that the data do not determine is no failure, and gives no warning from `simulate` or `fit`:
    read `identified`.
    """
