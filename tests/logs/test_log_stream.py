import io
import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.logs import stream_rows


class Pipe:
    """Hands out one chunk a read, and counts them."""

    def __init__(self, chunks):
        self.chunks = iter(chunks)
        self.reads = 0

    def readline(self, size):
        self.reads += 1
        return next(self.chunks, b"")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("head", "column"),
    [([], 2), (["t,y"], "y"), (["Rate,1000", "t,y", "s,V"], 2), (["# t,y"], "y")],
)
def test_each_row_comes_as_soon_as_its_line(head, column, end):
    pipe = Pipe(f"{line}{end}".encode() for line in [*head, "0,5", "1,6", "2,7"])
    seen = [(pipe.reads, row.line, *row.values) for row in stream_rows(pipe, [column])]
    assert seen == [(len(head) + n, len(head) + n, 4 + n) for n in (1, 2, 3)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_bytes_may_come_one_at_a_time(encoding):
    data = "t;T °C\r\r\n0;1,5\r\r\n1;2,5\r\r\n".encode(encoding)
    rows = list(stream_rows(Pipe(bytes([byte]) for byte in data), [2]))
    assert [(row.line, row.time, *row.values) for row in rows] == [(2, None, 1.5), (3, None, 2.5)]
    assert rows[0].names == ("T °C",)


def test_bad_cells_and_garbled_lines_give_nan():
    data = b"t,u,y\n23:59:59,1,ERROR\n00:00:00,2,3\n00:00:01,3,400:00:02,4,5\n?,5,6\n"
    rows = list(stream_rows(io.BytesIO(data), ["y", "u"], time="t"))
    assert_array_equal([row.time for row in rows], [0, 1, np.nan, np.nan])
    assert_array_equal([row.values for row in rows], [[np.nan, 1], [3, 2], [np.nan] * 2, [6, 5]])


def test_a_time_unit_is_converted():
    (row,) = stream_rows(io.BytesIO(b"time_ms,y\n250,1\n"), ["y"], time=1)
    assert row.time == 0.25
    assert "milliseconds" in row.note


def test_a_wrong_name_is_refused_although_the_pipe_never_ends():
    pipe = Pipe(itertools.chain([b"t,y\n"], itertools.repeat(b"0,1\n")))
    with pytest.raises(InputError, match="the columns are 't', 'y'"):
        next(stream_rows(pipe, ["z"]))


def test_an_empty_pipe_is_refused():
    with pytest.raises(InputError, match="no rows of numbers"):
        next(stream_rows(io.BytesIO(), [1]))


def test_memory_does_not_grow():
    rows = stream_rows(Pipe(itertools.repeat(b"0.5,1.5\n")), [2])
    next(rows)
    tracemalloc.start()
    count = sum(1 for _ in itertools.islice(rows, 3000))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 3000
    assert peak < 50_000
