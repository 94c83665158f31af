"""Figures of runs, studies, sweeps, tunings and fits.

Each function takes a result and returns the Matplotlib figure that it drew on. Where it draws is up
to `axes`:

- Left out, a new pyplot figure is made, which `plt.show()` and notebooks display.
- An empty `Figure` is filled with every panel. pyplot is not involved, which suits a server.
- One `Axes`, or a list of them, gets that many panels, in the order that the function lists them.

Matplotlib is loaded when a function is first used, and its global settings are never changed. To
read the code, start with `runs`; `style` has what all figures share.
"""

import lazy_loader

# Each function is imported on first use, so that the figure of a fit does not wait for diffrax.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
