"""Results as a few lines of text, for a notebook or a prompt."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def parameter_names(count: int) -> list[str]:
    return ["θ"] if count == 1 else [f"θ{index + 1}" for index in range(count)]


def numbers(values: ArrayLike, digits: int = 4) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def estimate_lines(
    theta: ArrayLike, stderr: ArrayLike, identified: ArrayLike, names: Sequence[str] | None = None
) -> list[str]:
    names = names or parameter_names(np.size(theta))
    columns = zip(names, *map(np.ravel, (theta, stderr, identified)), strict=False)
    return [
        f"  {name} = {value:.6g} ± {error:.2g}" + ("" if known else " (not identified)")
        for name, value, error, known in columns
    ]
