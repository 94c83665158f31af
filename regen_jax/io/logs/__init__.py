"""Measured logs, as people and instruments save them."""

from .log import Log
from .reading import read_log
from .stream import StreamRow, stream_rows
from .times import Times

__all__ = ["Log", "StreamRow", "Times", "read_log", "stream_rows"]
