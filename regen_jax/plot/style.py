"""The look that every figure shares, applied without changing Matplotlib's global settings."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from ..core.atomic import atomic_write

# Okabe and Ito's palette, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_SETTINGS: Any = {
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "text.usetex": False,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Make and draw a `Figure` inside this block, or in a function that it decorates."""
    with mpl.rc_context(_SETTINGS):
        yield


def literal(text: str) -> str:
    """A user's text, safe from being read as mathematics or left out of a legend."""
    shown = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure atomically, in the format that the name's ending gives."""
    with styled(), atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lstrip(".") or "png")
