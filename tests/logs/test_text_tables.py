import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from regen_jax.core import limits
from regen_jax.core.errors import InputError
from regen_jax.logs import read_log, stream_rows

NAN = np.nan
CLEAN = "t,y\n0,1.5\n0.5,-2.25\n1,1234.5\n"
ROWS = CLEAN.removeprefix("t,y\n")
T, Y = [0, 0.5, 1], [1.5, -2.25, 1234.5]

SAME_TABLE = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{name: f"\ufeff{CLEAN}".encode(name) for name in ("utf-16-be", "utf-32-be")},
    "noise from a serial port": b"\x81\xfe\x9d\x03\n" + CLEAN.encode(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "spaces": "   t        y\n   0      1.5\n 0.5    -2.25\n   1   1234.5  \n",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": 't,y\n0,"1,5"\n"0,5","-2,25"\n1,"1234,5"\n',
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes": '"t","y"\n"0","1.5"\n"0.5","-2.25"\n"1","1,234.5"\n',
    "grouping": "t;y\n0;1,5\n0,5;\u22122,25\n1;1\u00a0234,5\n",
    "Fortran": "t y\n0.0D+00 1.5D0\n5.0D-01 -2.25D0\n1.0D0 1.2345D+03\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows": "t,y\n" + ROWS.replace("\n", ",\n"),
    "titles": "Step test; rig 2\nRate,1000\n2024-03-01\n\n" + CLEAN,
    "comments": "# a, b\nt,y\n# c, d\n0,1.5\n# 7,7\n0.5,-2.25\n1,1234.5\n",
    "commented header": "# run 3\n# t y\n" + ROWS.replace(",", " "),
    "commented header with commas": "#t,y\n" + ROWS,
    "units": "t,y\ns,V\n" + ROWS,
    "unheard-of units": "t,y\njiffy,furlong\n" + ROWS,
    "rule": "t y\n--- ---\n" + ROWS.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "footer": CLEAN + "\nMean,411.25\nChecked,3\nEnd of file\n",
    "repeated header": "t,y\n0,1.5\nt,y\n0.5,-2.25\n1,1234.5\n",
    "remark": "t,y\n0,1.5\nvalve opened\n0.5,-2.25\n1,1234.5\n",
    "unused text": 't,y,note\n0,1.5,"a, b"\n0.5,-2.25,c, d\n1,1234.5,5" pipe\n',
    "text with spaces": "t\ty\tstep\n0\t1.5\tStep 100\n0.5\t-2.25\tStep 200\n1\t1234.5\tStep 300\n",
    "index column": ",t,y\n0,0,1.5\n1,0.5,-2.25\n2,1,1234.5\n",
    "a column named #": "#,t,y\n1,0,1.5\n2,0.5,-2.25\n3,1,1234.5\n",
    "text first": "mode,t,y\nCC,0,1.5\nCC,0.5,-2.25\nCV,1,1234.5\n",
    "prose and small tables": (
        "Data: 1 Response (y)\n  3 Observations\n  B0 0.25 0.5\n  B1 1.5 0.75\n\n"
        "Regression 1 42.5 42.5\n\nData:  t  y\n" + ROWS.replace(",", "  ")
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/03/01\nTime\t10:00:00,5\n"
        "***End_of_Header***\t\n\t\nChannels\t1\t\nSamples\t3\t\nY_Unit_Label\tVolts\t\n"
        "X0\t0,0E+0\t\nDelta_X\t0,5\t\n***End_of_Header***\t\t\nt\ty\tComment\n"
        + ROWS.replace(",", "\t").replace(".", ",")
    ),
    "data logger": '"TOA5","Site","CR1000"\n"t","y"\n"s","mV"\n"","Smp"\n' + ROWS,
    "cycler": "".join(f"Setting {n} : {n},0\n" for n in range(300)) + CLEAN.replace(",", "\t"),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_a_file_and_a_pipe_give_the_clean_numbers(read, content):
    log = read(content)
    assert_array_equal(log.times("t").seconds, T)
    assert_array_equal(log.numbers("y"), Y)

    data = content.encode() if isinstance(content, str) else content
    rows = list(stream_rows(io.BytesIO(data), ["y"], time="t"))
    assert [(row.time, *row.values) for row in rows] == list(zip(T, Y, strict=True))
    assert [row.line for row in rows] == [log.line(row) for row in range(len(log))]


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        (ROWS, 2, Y),
        ("Run 7\nRate,1000\n2\n" + ROWS, "2", Y),
        ("y\n1,5\n2,25\n", "y", [1.5, 2.25]),
        (",0,1\n0,5,6\n1,7,8\n", 3, [6, 8]),
        ("x-axis,1,2\nsecond,Volt,Volt\n-1E-3,+5E-1,+2E0\n0E0,+6E-1,+3E0\n", "1", [0.5, 0.6]),
        ("X,CH1,Start,Increment,\nSequence,Volt,-6e-3,1e-5\n0,0.5,\n1,0.6,\n", "CH1", [0.5, 0.6]),
        ("Record Length,3,,0,1.5,\nSource,CH1,,0.5,-2.25,\n,,,1,1234.5,\n", 5, Y),
        ("t,y\n0,ERROR\n1,2\n2,inf\n3,\n4,oops\nERROR,ERROR\n6,7\n", "y", [NAN, 2, *[NAN] * 4, 7]),
        ("t,y\n0,1\noops,2\n2,3\n", "y", [1, 2, 3]),
        ("t,y\nn/a,1\n1,2\n2,3\n", "y", [1, 2, 3]),
        ("a,b,c\n1,2,3\n4,5\n6\n7\n", "b", [2, 5, NAN, NAN]),
        ("a,b,c\n1,2,3\n,4,5\n,,6\n,,7\n,,8\n", "b", [2, 4, NAN, NAN, NAN]),
        ("  a   b   c\n  1   2   3\n  4       6\n  7   8   9\n", "c", [3, 6, 9]),
        ("a,b,c\n1,22.5,3\n2,22.5,3\n3,2", "b", [22.5, 22.5, NAN]),
        ("t,y\n0,12\x005\n1,2\n\0\0\0\0", "y", [NAN, 2]),
        ('t,"y\n(V)",n\n0,1,"a\n5,6"\n1,2,b\n', "y (V)", [1, 2]),
        ("Time (s) Level (m)\n0 1\n1 2\n", "Level (m)", [1, 2]),
        ("when y\n2024-03-01 10:00:00 1\n2024-03-01 10:00:01 2\n", "y", [1, 2]),
        ("day time y\n2024-03-01 10:00:00 1\n2024-03-01 10:00:01 2\n", "y", [1, 2]),
        ("t;y\n0,5;1.234\n1,5;2.000\n", "y", [1234, 2000]),
        ("t,on\n0,True\n1,False\n", "on", [1, 0]),
    ],
)
def test_irregular_tables(read, content, column, expected):
    assert_array_equal(read(content).numbers(column), expected)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("", 1, "empty"),
        ("t,y\n", 1, "no rows of numbers"),
        (bytes(range(32)) * 9, 1, "not a text table"),
        (b"\xd0\xcf\x11\xe0 old", 1, "save it as .xlsx"),
        (CLEAN, "z", "no column 'z'; the columns are 't', 'y'"),
        (CLEAN, "T", "no column 'T'"),
        (CLEAN, 0, "count from 1"),
        (ROWS, "y", "number from 1 to 2"),
        ("t,y,y\n0,1,2\n", "y", "2 or 3"),
        ("t,mode\n0,CC\n1,CV\n", "mode", "no numbers: line 2 has 'CC'"),
        ("t;y\n0;1.234\n1;2.345\n", "y", "line 2: '1.234' is ambiguous.*`decimal="),
        ('t,y\n0,"1,234"\n1,"2,345"\n', "y", "`decimal=','`"),
        ("t;y\n0;1,5\n1;2.5\n", "y", "line 3.*one mark"),
        ("t,y\n0,0,1,5\n0,5,2,25\n", 2, "commas seem to mark decimals"),
        ("t,y\n0,1.5\n1,1,234.5\n2,2.5\n", "y", "line 3 has 3 cells"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", "line 3 has 2 cells"),
        (CLEAN + "\nf,gain\n1,2\n", 2, "line 6 .* second table"),
        ("t,y\n0,1\n1,2\nf,gain\n" + ROWS, 2, "line 4 .* second table"),
    ],
)
def test_a_refusal_names_its_cause(read, content, column, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers(column)


def test_options_settle_what_the_file_does_not(read):
    assert read("t;y\n0;1.234\n", decimal=",").numbers("y") == [1234]
    assert read("t;y\n0;1.234\n", decimal=".").numbers("y") == [1.234]
    assert read("t:y\n0:7\n", separator=":").numbers("y") == [7]
    assert read("t,Ток\n0,1\n".encode("koi8-r"), encoding="koi8-r").names == ("t", "Ток")


@pytest.mark.parametrize("option", [{"encoding": "hex"}, {"decimal": ";"}, {"separator": "ab"}])
def test_a_bad_option_is_named(read, option):
    with pytest.raises(InputError, match=f"`{next(iter(option))}`"):
        read(CLEAN, **option)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["T °C", "°C", "t (µs)", "Cost – €", "Höhe"])
def test_a_name_is_decoded(read, name, encoding):
    data = f"{name},y\n0,7\n".encode(encoding)
    assert read(data).names == next(stream_rows(io.BytesIO(data), [1, 2])).names == (name, "y")


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ток", "cp1251"), ("温度", "cp932"), ("°C", "cp850")]
)
def test_another_code_page_garbles_only_names(read, name, encoding):
    data = f"t,{name}\n0,7\n".encode(encoding)
    assert read(data).numbers(2) == read(data, encoding=encoding).numbers(name) == [7]
    with pytest.raises(InputError, match="garbled, give the file's `encoding`"):
        read(data).numbers(name)


SIGNS = "\ufeffTime (µs);T (°C)\n0;−1.5\n250;1\u00a0200.5\n500;–2’000.5\n".encode()


@pytest.mark.parametrize(
    "data",
    [b"\xff\x81\n" + SIGNS, b"\xff\n" + SIGNS, SIGNS + b"\xff\n", SIGNS.decode("cp1252").encode()],
    ids=["noise that cp1252 lacks", "noise first", "noise last", "saved again by a spreadsheet"],
)
def test_garbled_signs_lose_no_reading_and_no_unit(read, data):
    log, readings = read(data), [-1.5, 1200.5, -2000.5]
    assert_array_equal(log.times("Time (µs)").seconds, [0, 250e-6, 500e-6])
    assert log.numbers("T (°C)").tolist() == readings
    assert [row.values[0] for row in stream_rows(io.BytesIO(data), ["T (°C)"])][:3] == readings


@pytest.mark.parametrize("noise", [b"\xff\n", b"\x81\n"], ids=["cp1252", "latin-1"])
@pytest.mark.parametrize("cell", [*(f"{minus}1.5" for minus in "−–‐‑－"), "-1．5", "\u200f-1.5"])
def test_a_stray_byte_loses_no_sign_that_a_number_may_have(read, noise, cell):
    assert read(noise + f"t;y\n0;2.5\n1;{cell}\n".encode()).numbers("y").tolist() == [2.5, -1.5]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_with_no_byte_order_mark_needs_its_encoding(read, encoding):
    def piped(**options):
        return [row.values[0] for row in stream_rows(io.BytesIO(data), ["y"], **options)]

    data = CLEAN.encode(encoding)
    assert read(data, encoding=encoding).numbers("y").tolist() == piped(encoding=encoding) == Y
    for attempt in (lambda: read(data), piped, lambda: piped(encoding=encoding[:6])):
        with pytest.raises(InputError, match="`encoding"):
            attempt()


def test_names_units_and_lines(read):
    log = read("Rig 2\ntime,2,level,level\n(ms),,[m],[m]\n\n0,1,2,3\n\n1,4,5,6\n")
    assert log.names == ("time", "2", "level", "level")
    assert log.units == ("ms", "", "m", "m")
    assert (len(log), log.line(0), log.line(1)) == (2, 5, 7)
    assert [log.name(column) for column in ("1", "2", 4, "Time")] == ["time", "2", "level", "time"]


def test_odd_lines_far_into_a_long_file(read):
    lines = [f"{row},{row / 8}" for row in range(12_000)]
    lines[11_000:11_001] = ["# pause", "11000,oops"]
    log = read("t,y\n" + "\n".join(lines))
    expected = np.arange(12_000) / 8
    expected[11_000] = NAN
    assert_array_equal(log.numbers("y"), expected)
    assert log.line(11_500) == 11_503


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert_array_equal(read_log("-").numbers("y"), Y)


@pytest.mark.parametrize("name", ["absent.csv", ""])
def test_a_path_that_cannot_be_read(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        read_log(tmp_path / name)


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        read(CLEAN)
