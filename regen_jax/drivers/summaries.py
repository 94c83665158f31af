"""Results as a few lines of text, for a notebook or a prompt."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike


def parameter_names(count: int) -> list[str]:
    return ["θ"] if count == 1 else [f"θ{index + 1}" for index in range(count)]


def numbers(values: ArrayLike, digits: int = 4) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def printable(text: str) -> str:
    """Escape a name from a user's text, which must not steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def estimate_lines(
    theta: ArrayLike, stderr: ArrayLike, identified: ArrayLike, names: Sequence[str] | None = None
) -> list[str]:
    names = names or parameter_names(np.size(theta))
    return _lines(names, theta, stderr, identified, "not identified")


def observed_lines(
    observed: Mapping[str, ArrayLike],
    stderr: Mapping[str, ArrayLike],
    identified: Mapping[str, ArrayLike],
    names: Sequence[str],
) -> list[str]:
    """The last value of each state and definition that an observer gives, in this order."""
    value, error, known = (
        [np.ravel(part[name])[-1] for name in names] for part in (observed, stderr, identified)
    )
    return _lines(names, value, error, known, "not revealed")


def _lines(
    names: Sequence[str], values: ArrayLike, errors: ArrayLike, marks: ArrayLike, doubt: str
) -> list[str]:
    columns = zip(map(printable, names), *map(np.ravel, (values, errors, marks)), strict=False)
    return [
        f"  {name} = {value:.6g} ± {error:.2g}" + ("" if known else f" ({doubt})")
        for name, value, error, known in columns
    ]
