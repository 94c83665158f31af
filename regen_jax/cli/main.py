"""The `regen-jax` command: its subcommands, and how each kind of failure ends."""

import _thread
import atexit
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from .. import __version__
from ..core.arguments import spelled_by
from ..core.errors import EstimationWarning, InputError
from .common import RunFailed, note, say, warn
from .example import example
from .export import export
from .fit.command import fit
from .flags import as_flags
from .paper import paper
from .simulate import simulate
from .study import study
from .tune import tune

# Raises a dropped interrupt again. SIGINT cannot: a background job ignores it, and should go on
# doing so, yet `fit --follow` takes SIGTERM as an interrupt there too.
_SPARE_SIGNAL = signal.SIGTERM if sys.platform == "win32" else signal.SIGURG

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
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    context.with_resource(spelled_by(as_flags(flags)))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    warn(str(message))


def _interrupt_again(lost: Any) -> None:
    """Python drops an interrupt that lands in JAX's garbage-collection callback."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (issubclass(lost.exc_type, KeyboardInterrupt) and in_main_thread):
        sys.__unraisablehook__(lost)
        return
    main_thread, armed, raised = threading.get_ident(), False, False

    def interrupt(*_: Any) -> None:
        nonlocal raised
        if armed and not raised:
            raised = True
            raise KeyboardInterrupt

    def insist() -> None:
        while not raised:  # a signal that comes just before a wait for input does not end it
            if sys.platform == "win32":
                _thread.interrupt_main(_SPARE_SIGNAL)
            else:
                signal.pthread_kill(main_thread, _SPARE_SIGNAL)
            time.sleep(0.01)

    signal.signal(_SPARE_SIGNAL, interrupt)
    threading.Thread(target=insist, daemon=True).start()
    armed = True  # last, as an interrupt in this hook would be dropped too


def _stop(status: int, message: str) -> NoReturn:
    note(f"error: {message}")
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 1 for a failed run."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a console without Greek must not crash
    sys.unraisablehook = _interrupt_again
    atexit.register(gc.freeze)  # or the exit waits for a collection of all that JAX has made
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
