"""Equations as text in, expressions out. The text is never run.

Start with `statements`, which sorts the lines of a text by kind. `syntax` reads each into a tree,
and `expansion` multiplies that out into the sums of products of `algebra`, in which like terms can
be recognised. `functions` evaluates what they call, and `spelling` finds a name that was meant.
"""

from .syntax import NotSimulable

__all__ = ["NotSimulable"]
