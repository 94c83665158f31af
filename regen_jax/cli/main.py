"""The `regen-jax` command: its subcommands, and how each kind of failure ends."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from .. import __version__
from ..core.arguments import spelled_by
from ..core.errors import EstimationWarning, InputError
from .common import RunFailed, discard, note, say, warn
from .example import example
from .export import export
from .fit.command import fit
from .paper import paper
from .simulate import simulate
from .study import study
from .tune import tune

# The library's arguments whose flags have other names, and the flags that set an argument to False.
_RENAMED = {"inputs": "--input", "key": "--seed"}
_OPPOSITES = {"day_first": "--month-first"}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (paper, simulate, study, tune, fit, export, example):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"regen-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Estimate θ in w = ψᵀθ on line, from data that excite the system only briefly."""
    group: Any = context.command
    options = group.commands[context.invoked_subcommand].params
    offered = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}

    def as_flag(name: str, value: object) -> str | None:
        """Spell an argument in the library's messages as its flag, if this command offers that."""
        flag = _RENAMED.get(name, "--" + name.replace("_", "-"))
        if value is False:
            flag = _OPPOSITES.get(name, "")
        if flag not in offered:
            return None
        return flag if value is None or isinstance(value, bool) else f"{flag} {value}"

    context.with_resource(spelled_by(as_flag))


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 1 for a failed run."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a console without Greek must not crash
    # JAX keeps nearly all that it makes. Searching that for garbage, often and again at the exit,
    # would add a quarter to a short command.
    gc.set_threshold(200_000, 50)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            app(argv, prog_name="regen-jax")
        except (InputError, RunFailed, MemoryError) as error:
            note(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except OSError as error:  # the library reports its own files, so most are from printing
            discard(sys.stdout)
            if not isinstance(error, BrokenPipeError):
                what = error.filename or "cannot write to standard output"
                note(f"error: {what}: {error.strerror or error}")
            sys.exit(1)
