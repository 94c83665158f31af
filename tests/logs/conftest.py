import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from regen_jax.logs import read_log, stream_rows


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as if they were a file's content."""
    folder = tmp_path_factory.mktemp("logs")

    def read_content(content, name="log.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)

    return read_content


@pytest.fixture(scope="session")
def both(read):
    """The rows of seconds and values, once a file and a pipe have agreed on them and the note."""

    def read_both(text, columns, time=None):
        log = read(text)
        selected = log.select(columns, time)
        times = selected.times or log.clock()
        table = np.column_stack([times.seconds, *selected.values] if times else selected.values)
        rows = list(stream_rows(io.BytesIO(text.encode()), columns, time=time))
        assert_array_equal([[row.time] * bool(times) + [*row.values] for row in rows], table)
        assert (rows[-1].names, rows[-1].note) == (selected.names, times and times.note)
        return table

    return read_both
