import io
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.logs import stream_rows
from regen_jax.logs.formats import text as text_format

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

FRAGMENTS = [
    *'0159.,;|\t "#%-+:/eD\n\n\n\r\0é−',
    *("t", "y", "ERROR", "nan", "1.5", "1,234", "10:00:00", "01/02/2024", "sep=", "1e999", "(ms)"),
]
SIGNATURES = [
    b"PK\x03\x04",
    b"\x93NUMPY",
    b"MATLAB 5.0 MAT-file",
    b"\xff\xfe",
    b"\xef\xbb\xbf",
    b"",
]
CELLS = [
    *(
        "1",
        "-2.5",
        "+.5",
        "3.",
        "1,5",
        "1.234",
        "1,234",
        "1e-3",
        "2,5E2",
        "1e999",
        "0.1" + "7" * 20,
    ),
    *("", " ", " 4 ", "NA", " NA", "nan", "-NAN", "inf", "-Infinity", "ERROR", "?", "True", "é"),
    *('"7"', '"1,5"', '"a""b"', ' "8"', '"9" ', '5"', "1_0", "1d2", "٣", "0x1", "1\0", "10:00:00"),
]
table_like = st.lists(st.sampled_from(FRAGMENTS), max_size=60).map("".join).map(str.encode)
arbitrary = st.builds(bytes.__add__, st.sampled_from(SIGNATURES), st.binary(max_size=200))
finite = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(
    table=st.lists(st.tuples(finite, finite, finite), min_size=1, max_size=15),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    title=st.sampled_from(["", "Rig 2, run 7\n", "# 1 2 3\n", "Rate: 10 Hz\n\n"]),
    has_header=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_numbers_come_back_to_the_last_bit(read, table, marks, title, has_header, end, encoding):
    separator, decimal = marks
    rows = [[f"{value:.16e}".replace(".", decimal) for value in row] for row in table]
    lines = [separator.join(row) + "\n" for row in [["t", "u", "y"]] * has_header + rows]
    data = (title + "".join(lines)).replace("\n", end).encode(encoding)
    log = read(data)
    assert_array_equal(np.transpose([log.numbers(column) for column in (1, 2, 3)]), table)
    assert_array_equal([row.values for row in stream_rows(io.BytesIO(data), [1, 2, 3])], table)


@seeded
@given(st.lists(st.tuples(*[finite | st.sampled_from(["", "ERROR", "?"])] * 2), max_size=20))
def test_a_bad_cell_spoils_only_itself(read, cells):
    cells = [*cells, (1.0, 2.0)]
    log = read("t,u,y\n" + "".join(f"{t},{u},{y}\n" for t, (u, y) in enumerate(cells)))
    expected = [[np.nan if isinstance(cell, str) else cell for cell in row] for row in cells]
    assert_array_equal(np.transpose([log.numbers("u"), log.numbers("y")]), expected)


@settings(seeded, max_examples=500)
@given(table_like | arbitrary)
def test_any_bytes_give_a_log_or_an_input_error(read, data):
    try:
        log = read(data)
        last = len(log.names)
        assert len(log.times(1).seconds) == len(log.numbers(last)) == len(log) > 0
    except InputError as error:
        assert str(error)


@seeded
@given(table_like | arbitrary)
def test_any_bytes_in_a_pipe_give_rows_or_an_input_error(data):
    try:
        assert all(row.values.shape == (1,) for row in stream_rows(io.BytesIO(data), [1], time=1))
    except InputError as error:
        assert str(error)


@seeded
@given(
    rows=st.lists(st.tuples(*[st.sampled_from(CELLS)] * 2), min_size=1, max_size=3),
    separator=st.sampled_from(",;\t |"),
    decimal=st.sampled_from([None, ".", ","]),
)
def test_a_short_table_is_read_as_pandas_reads_a_long_one(read, rows, separator, decimal):
    lines = [("t", "u", "y"), *((str(t), *row) for t, row in enumerate(rows * 6))]
    text = "".join(separator.join(line) + "\n" for line in lines)

    def outcome(method, column):
        try:
            return repr(getattr(read(text, decimal=decimal), method)(column).tolist())
        except InputError as error:
            return str(error)

    for asked in [("numbers", 2), ("labels", 3)]:
        short = outcome(*asked)
        with mock.patch.object(text_format, "_WORTH_IMPORTING_PANDAS", 0):
            assert short == outcome(*asked)
