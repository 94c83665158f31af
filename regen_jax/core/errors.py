"""What the library raises, and what it warns with."""


class InputError(ValueError):
    """A mistake in the caller's arguments or files. The message names the cause."""


class EstimationWarning(UserWarning):
    """A result was returned, but something about it should not be trusted."""
