"""The `regen-jax` command: its subcommands, and how each kind of failure ends."""

import _thread
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from .. import __version__
from ..errors import EstimationWarning, InputError
from .common import RunFailed, note, say, warn
from .example import example
from .fit import fit
from .paper import paper
from .simulate import simulate
from .study import study
from .tune import tune

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (paper, simulate, study, tune, fit, example):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"regen-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Estimate θ in w = ψᵀθ on line, from data that excite the system only briefly."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    warn(str(message))


def _interrupt_again(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def _stop(status: int, message: str) -> NoReturn:
    note(f"error: {message}")
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 1 for a failed run."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a console without Greek must not crash
    sys.unraisablehook = _interrupt_again
    with warnings.catch_warnings():
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = _show_warning
        try:
            app(argv, prog_name="regen-jax")
        except InputError as error:
            _stop(2, str(error))
        except RunFailed as error:
            _stop(1, str(error))
        except MemoryError:
            _stop(1, "out of memory")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
