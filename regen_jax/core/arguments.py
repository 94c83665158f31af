"""How a message names an argument: as Python spells it, unless the command line has said otherwise.

The name is translated while the message is made. Replacing words in the finished text would also
change a user's column or file that happened to contain them.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Spelling = Callable[[str, object], str | None]
"""From an argument's name and a value, or None for no value, to its spelling if it has another."""

_spelling: ContextVar[Spelling] = ContextVar("spelling", default=lambda name, value: None)


def argument(name: str, value: object = None) -> str:
    """The argument as the caller would write it, such as `dt` or `from_rest=True`."""
    in_python = f"`{name}`" if value is None else f"`{name}={value!r}`"
    return _spelling.get()(name, value) or in_python


@contextlib.contextmanager
def spelled_by(spelling: Spelling) -> Iterator[None]:
    """Make `argument` use this spelling inside the block."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)
