"""What the result of an observer's pass holds beside its parameters."""

from dataclasses import dataclass

import numpy as np

from ...systems.system import System
from .named_value import NamedValue


@dataclass(frozen=True, eq=False)
class Observation:
    """The states, definitions and outputs, by name and with one value a row.

    Attributes:
        system: It has the parameters' last values given.
        last: Those that move, after the last row.
    """

    system: System
    last: tuple[NamedValue, ...]
    values: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    identified: dict[str, np.ndarray]
