"""Measured logs, as people and instruments save them."""

from .cells.times import Times
from .reading import read_log
from .stream import StreamRow, stream_rows
from .table.log import Log

__all__ = ["Log", "StreamRow", "Times", "read_log", "stream_rows"]
