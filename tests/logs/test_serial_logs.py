import io
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.logs import stream_rows

NAN = np.nan
TRUTH = [[0, 0, 20.5], [2, 40, -1.25], [4, 40, 3e-7]]


def lines(form):
    cells = ({"ms": 1000 * t, "at": f"10:00:0{t}.000", "u": u, "y": y} for t, u, y in TRUTH)
    return "".join(form.format(**one) + "\n" for one in cells)


@pytest.mark.parametrize("banner", ["", "Booting v1.2\nKp=2 Ki=0.5\n"])
@pytest.mark.parametrize(
    ("form", "time"),
    [
        ("ms:{ms},duty:{u},temp:{y}", "ms"),
        ("ms={ms};duty={u};temp={y};", "ms"),
        ("ms: {ms}, duty: {u}, temp: {y}", "ms"),
        ("ms: {ms} duty: {u} temp: {y}", "ms"),
        ("ms = {ms} | duty = {u} | temp = {y}", "ms"),
        ("ms:{ms}\tduty:{u}\ttemp:{y}\t", "ms"),
        ('"ms:{ms}","duty:{u}","temp:{y}"', "ms"),
        ("ms:{ms},duty:{u},OK,temp:{y}\nStatus: fine", "ms"),
        ("\x1b[0;32mI ({ms}) main: ms={ms} duty={u} temp={y}\x1b[0m", "ms"),
        ("t: {ms} ms duty: {u}% temp: {y} °C", "t"),
        ("time={at} mode=auto duty={u} temp={y}", "time"),
        (">ms:{ms}\n>duty:{u}\n>temp:{y}", "ms"),
        (">duty:{ms}:{u}|g\n>:a message\n>temp:{ms}:{y}§°C", "time"),
        ("{at} -> duty:{u},temp:{y}", 1),
        ("{at} -> ms:{ms} duty:{u} temp:{y}", "ms"),
        ("{at} -> >duty:{u}\n{at} -> >temp:{y}", "time"),
        ("[{at}] duty={u} temp={y}", 1),
        ('{at} -> {{"duty":{u},"temp":{y}}}', 1),
    ],
)
def test_named_cells(both, banner, form, time):
    assert_array_equal(both(banner + lines(form), ["duty", "temp"], time), TRUTH)


@pytest.mark.parametrize("gap", [",", ", ", " ", "\t", ";"])
@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("", [2, 3]),
        ("09:59:58.120 -> Ready\n", [2, 3]),
        ("09:59:58.120 -> duty,temp\n", ["duty", "temp"]),
        ("duty,temp\n", ["duty", 3]),
    ],
)
def test_a_monitors_time_is_the_first_column(both, gap, head, columns):
    text = (head + lines("{at} -> {u},{y}")).replace(",", gap)
    assert_array_equal(both(text, columns, 1), TRUTH)


@pytest.mark.parametrize("head", ["time,duty,temp\n", "time -> duty,temp\n"])
def test_a_header_may_name_the_monitors_time(both, head):
    assert_array_equal(both(head + lines("{at} -> {u},{y}"), ["duty", "temp"], "time"), TRUTH)


def test_numbers_for_a_monitors_columns_are_noted(read):
    assert "count from 2" in read(lines("{at} -> {u} {y}")).select([3]).notes[0]


def test_values_that_stand_between_spaces_are_numbered_as_words(read):
    log = read(lines("ms: {ms} duty: {u} temp: {y}"))
    assert [log.name(number) for number in (2, 4, 6)] == ["ms", "duty", "temp"]
    with pytest.raises(InputError, match="give its name"):
        log.numbers(3)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, NAN) for cell in ("", "nan", "ovf", "0x1F", "2.5.1", "2.5ms:7", "900mV", "1,2,3")),
        *(("-.5", -0.5), ("ON", 1)),
    ],
)
def test_a_bad_value_spoils_only_itself(both, cell, value):
    table = both(f"y:1.5 u:1\ny:{cell} u:2\ny:2.5 u:3\n", ["y", "u"])
    assert_array_equal(table, [[1.5, 1], [value, 2], [2.5, 3]])


@pytest.mark.parametrize(
    ("form", "columns"),
    [("data: {u} {y}", [2, 3]), ("{u},{y},a=1,b=2", [1, 2]), ("{at} u = {u} y = {y}", [4, 7])],
)
def test_a_table_with_some_names_in_its_rows_keeps_its_numbers(read, form, columns):
    assert_array_equal(read(lines(form)).select(columns).values, np.transpose(TRUTH)[1:])


def test_names_with_spaces_and_decimal_commas(both):
    text = "Pump duty: 1 Tank temp: 20,5\nPump duty: 2 Tank temp: 21,25\n"
    assert_array_equal(both(text, ["Pump duty", "Tank temp"]), [[1, 20.5], [2, 21.25]])


def test_lines_of_one_pair_join_until_the_names_come_round(both):
    text = ">u:1\n>y:5\n>y:6\n>u:2\n>y:7\n"
    assert_array_equal(both(text, ["u", "y"]), [[1, 5], [NAN, 6], [2, 7]])


def test_a_cut_last_value_is_not_believed(read):
    log = read("u:1,y:20.5\nu:2,y:20.5\nu:3")
    assert_array_equal(log.numbers("u"), [1, 2])


def test_settings_above_a_table_are_not_its_rows(both):
    text = "Channel: 1\nRange: 5\nChannel: 2\nRange: 5\n" * 2 + "t,y\n0,1.5\n1,2.5\n"
    assert_array_equal(both(text, ["y"], "t"), [[0, 1.5], [1, 2.5]])


def test_a_name_that_never_comes_is_refused():
    class Endless(io.RawIOBase):
        def read1(self, size):
            return b"u:1,y:2\n"

    with pytest.raises(InputError, match="no column 'z'; the columns are 'u', 'y'"):
        next(stream_rows(Endless(), ["z", "u"]))


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    rows=st.lists(st.dictionaries(st.sampled_from("abc"), finite, min_size=2), max_size=6),
    marks=st.sampled_from(list(itertools.product([":", ": ", "=", " = "], ", \t;"))),
)
def test_pairs_in_any_order_come_back_to_the_last_bit(both, rows, marks):
    rows = [dict.fromkeys("abc", 0.5)] * 2 + rows
    text = "".join(marks[1].join(f"{k}{marks[0]}{v!r}" for k, v in r.items()) + "\n" for r in rows)
    assert_array_equal(both(text, list("abc")), [[r.get(k, NAN) for k in "abc"] for r in rows])


def test_a_line_of_pairs_may_end_in_a_spaced_separator(both):
    text = "".join(f"t = {t} | y = {2 * t} |\n" for t in range(3))
    assert_array_equal(both(text, ["y"], "t"), [[0, 0], [1, 2], [2, 4]])
