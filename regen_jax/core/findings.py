"""What a fit has found wrong with itself or its data, for a person and for a program."""

from collections.abc import Mapping
from typing import Any, Self

Figure = float | int | str


class Finding(str):
    """A warning's text, with a code that says what kind it is and the figures that it quotes.

    It is a string, so it prints and compares as its text. A program should test `code`, since the
    wording may change.

    Attributes:
        code: The kind of finding, such as "feedback".
        figures: The numbers and names in the text, by name.
    """

    code: str
    figures: Mapping[str, Figure]

    def __new__(cls, code: str, text: str, /, **figures: Figure) -> Self:
        finding = super().__new__(cls, text)
        finding.code, finding.figures = code, figures
        return finding

    def __getnewargs__(self) -> tuple[str, str]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Let `copy` and `pickle` make one, which they would try with the text alone."""
        return self.code, str(self)

    def to_dict(self) -> dict[str, Any]:
        return {"code": self.code, "text": str(self), "figures": dict(self.figures)}
