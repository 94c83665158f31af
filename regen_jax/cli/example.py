"""`regen-jax example`."""

import sys
import tomllib
from typing import Annotated

import typer

from ..core.errors import InputError
from ..scenarios.bundled import bundled_files
from .common import print_json, say
from .options import Json


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, or print one to start from."""
    texts = {name: (path, path.read_text("utf-8")) for name, path in bundled_files().items()}
    if name is None:
        record = "A simulated step test, as a log for `fit`"
        summaries = {
            name: tomllib.loads(text)["description"] if path.suffix == ".toml" else record
            for name, (path, text) in texts.items()
        }
        if as_json:
            return print_json(summaries)
        return say("\n".join(f"{name:<10} {summary}" for name, summary in summaries.items()))
    if name not in texts:
        raise InputError(f"there is no example {name!r}; the examples are {', '.join(texts)}")
    if as_json:
        return print_json({"name": name, "text": texts[name][1]})
    sys.stdout.buffer.write(texts[name][1].encode())  # UTF-8 whatever the console, for `> file`
    sys.stdout.flush()
