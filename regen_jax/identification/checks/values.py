"""Warnings about the reported values themselves."""

from collections.abc import Iterator, Sequence

from ...core.findings import Finding
from ..results.named_value import NamedValue


def value_warnings(
    estimates: Sequence[NamedValue], may_be_zero: tuple[str, ...] = (), advice: str = ""
) -> Iterator[Finding]:
    """Warn of the values that are not identified, and of those that their errors swamp.

    A name that starts with one of `may_be_zero` is spared the second warning, which ends with the
    `advice`.
    """
    for reason in dict.fromkeys(one.reason for one in estimates if not one.identified):
        names = ", ".join(one.name for one in estimates if one.reason == reason)
        text = f"not identified: {names}, because {reason}"
        yield Finding("not_identified", text, names=names, reason=reason)

    telling = [one for one in estimates if not one.name.startswith(may_be_zero)]
    if names := ", ".join(one.name for one in telling if is_swamped(one)):
        text = (
            f"these values are smaller than their standard errors: {names}; the record says "
            f"little about them, or the model has more terms than it needs{advice}"
        )
        yield Finding("large_errors", text, names=names)


def is_swamped(estimate: NamedValue) -> bool:
    """Whether an identified value is smaller than its standard error."""
    return estimate.identified and estimate.stderr > abs(estimate.value)
