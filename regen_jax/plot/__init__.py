"""Figures of runs, studies, sweeps, tunings and fits.

Each function takes a result and returns the Matplotlib figure that it drew on. Where it draws is up
to `axes`:

- Left out, a new pyplot figure is made, which `plt.show()` and notebooks display.
- An empty `Figure` is filled with every panel. pyplot is not involved, which suits a server.
- One `Axes`, or a list of them, gets that many panels, in the order that the function lists them.

Matplotlib is loaded when a function is first used, and its global settings are never changed. To
read the code, start with `runs`; `style` has what all figures share.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fits import fit
    from .runs import run
    from .studies import comparison, study
    from .sweeps import sweep
    from .tunings import tuning

__all__ = ["comparison", "fit", "run", "study", "sweep", "tuning"]

# Each is imported on first use, so that the figure of a fit does not wait for the ODE solvers.
_HOMES = {
    "comparison": "studies",
    "fit": "fits",
    "run": "runs",
    "study": "studies",
    "sweep": "sweeps",
    "tuning": "tunings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
