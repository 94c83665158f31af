"""What the result of a system's fit holds beside its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...systems.system import System
from .named_value import NamedValue

_MOST_TRIALS_LISTED = 12  # in the report; `initial` has them all


class Combination(NamedTuple):
    """Values that the rows cannot tell apart, and the functions of them that are known."""

    names: tuple[str, ...]
    known: tuple[NamedValue, ...]


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted system. `FittedModel` describes what it passes on.

    Attributes:
        starts: For each state, its start in each experiment. One that is given is `fixed`.
        trials: The names of the experiments, if there are several.
    """

    system: System
    starts: Mapping[str, tuple[NamedValue, ...]]
    trials: tuple[str, ...]
    combinations: tuple[Combination, ...]
    other_optima: tuple[dict[str, float], ...]
    simulate: Callable[[Any, Any], dict[str, np.ndarray]]

    def initial(self, field: str) -> dict[str, Any]:
        """One field of each state's start, in a list if there are several experiments."""
        lists = {name: [getattr(x, field) for x in each] for name, each in self.starts.items()}
        return lists if self.trials else {name: each[0] for name, each in lists.items()}

    def listed(self) -> dict[str, Sequence[NamedValue]]:
        """The values for the report, by the headings of their tables."""
        labels = [f", {name}" for name in self.trials[:_MOST_TRIALS_LISTED]] or [""]
        starts = [
            replace(one, name=one.name + label)
            for each in self.starts.values()
            for one, label in zip(each, labels, strict=False)
            if not one.fixed
        ]
        some = f" (first {len(labels)} trials)" if len(self.trials) > len(labels) else ""
        known = [one for combination in self.combinations for one in combination.known]
        return {"known combination": known, f"start{some}": starts}

    def to_dict(self) -> dict[str, Any]:
        return {
            "initial": self.initial("value"),
            "initial_stderr": self.initial("stderr"),
            "combinations": [
                {"names": names, "known": [one.to_dict() for one in known]}
                for names, known in self.combinations
            ],
            "other_optima": self.other_optima,
        }
