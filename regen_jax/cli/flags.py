"""The library's arguments as the flags that a command offers for them."""

from collections.abc import Collection

from ..core.arguments import Spelling

_RENAMED = {"inputs": "--input", "key": "--seed"}
_OPPOSITES = {"day_first": "--month-first"}


def as_flags(offered: Collection[str]) -> Spelling:
    """Spell each argument as its flag, if that is offered. Any other keeps its Python name."""

    def spelling(name: str, value: object) -> str | None:
        flag = _RENAMED.get(name, "--" + name.replace("_", "-"))
        if value is False:
            flag = _OPPOSITES.get(name, "")
        if flag not in offered:
            return None
        return flag if value is None or isinstance(value, bool) else f"{flag} {value}"

    return spelling
