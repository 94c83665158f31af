"""One reported value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class NamedValue:
    """A value and its standard error. One that was not identified has a reason.

    It is then NaN, unless the rows give a value and the reason only casts doubt on it.
    """

    name: str
    value: float
    stderr: float
    reason: str = ""
    fixed: bool = False
    """Whether it was given, and not estimated."""
    path: int | None = None
    """The input whose poles it describes, if each has its own."""

    @property
    def identified(self) -> bool:
        return not self.reason

    def doubted(self, reason: str) -> "NamedValue":
        """The same value, not identified. One that was given, or has a reason, stays as it is."""
        return self if self.fixed or self.reason else replace(self, reason=reason)

    def to_dict(self) -> dict[str, object]:
        fields = {"name": self.name, "value": self.value, "stderr": self.stderr}
        why = {} if self.identified else {"reason": self.reason}
        given = {"fixed": True} if self.fixed else {}
        return {**fields, "identified": self.identified, **why, **given}


def unidentified(name: str, reason: str) -> NamedValue:
    return NamedValue(name, float("nan"), float("inf"), reason)


def known_covariance(
    root: Float[np.ndarray, "q k"], values: Sequence[NamedValue]
) -> Float[np.ndarray, "q q"]:
    """The covariance root × rootᵀ of these values, with NaN for each that has no finite error."""
    known = np.isfinite([one.stderr for one in values])
    root = np.where(known[:, None], root, 0.0)
    return np.where(np.outer(known, known), root @ root.T, np.nan)
