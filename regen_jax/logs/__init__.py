"""Measured logs, as people and instruments save them: a file in, columns out.

Start with `reading`, which tells the format and hands the file to a reader in `formats`. Those find
the `table` in it, and convert its `cells`. `stream` reads the rows of a pipe as they come, once
`opening` has found where their table starts. Nothing here imports JAX.
"""

from .reading import read_log
from .stream import StreamRow, stream_rows
from .table.log import Log

__all__ = ["Log", "StreamRow", "read_log", "stream_rows"]
