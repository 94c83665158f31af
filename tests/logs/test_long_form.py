import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.logs import stream_rows
from regen_jax.records.sources import RowSelection, record_of

NAN = np.nan
READINGS = [
    *(("pump", "off", 4), ("pump", "on", 6)),
    *(("tank", "20.5", 2), ("tank", "unavailable", 3), ("tank", "21.5", 4), ("tank", "22", 8)),
    *(("room", "18", 0), ("room", "19", 5), ("valve", "on", 2), ("valve", "off", 8)),
]
MERGED = [
    [0, NAN, 20.5, 1],
    [1, NAN, NAN, NAN],
    [2, 0, 21.5, NAN],
    [4, 1, NAN, NAN],
    [6, NAN, 22, 0],
]


def export(head="entity_id,state,last_changed", form="{n},{v},{t}", readings=READINGS):
    rows = (form.format(n=n, v=v, t=f"1970-01-02T00:00:{t:02}.000Z") for n, v, t in readings)
    return "\n".join([head, *rows]) + "\n"


def table(selected):
    return np.column_stack([selected.times.seconds, *selected.values])


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("head", "form", "time"),
    [
        ("entity_id,state,last_changed", "{n},{v},{t}", "last_changed"),
        ("DateTime;TagName;Value;Quality;Unit", "{t};{n};{v};192;m", "DateTime"),
        ("Tag\tTimestamp\tPV\tStatus", "{n}\t{t}\t{v}\tGood", "Timestamp"),
        (
            ",table,_start,_time,_value,_field,_measurement",
            ",0,1970-01-01,{t},{v},{n},rig",
            "_time",
        ),
        ("", "{n},{v},{t}", 3),
        ("", '{{"at": "{t}", "topic": "{n}", "payload": "{v}"}}', "at"),
    ],
)
def test_signals_are_merged_by_time(read, head, form, time, step):
    selected = read(export(head, form, READINGS[::step])).select(["pump", "tank", "valve"], time)
    assert_array_equal(table(selected), MERGED)
    assert (selected.times.origin, selected.notes) == (86402, ())


def test_the_files_own_columns_keep_their_rows(read):
    log = read(export())
    assert log.names == ("entity_id", "state", "last_changed")
    assert_array_equal(log.numbers("state"), [20.5, NAN, 21.5, 22, 18, 19])
    assert_array_equal(log.times("last_changed").seconds, [0, 1, 2, 6, -2, 3])
    assert_array_equal(log.numbers("room"), [NAN] * 4 + [18, 19])
    assert set(log.signals()) == {"pump", "tank", "room", "valve"}
    with pytest.raises(InputError, match="select"):
        log.numbers("pump")


def test_many_states_before_the_first_number(read):
    readings = [("door", "on", t) for t in range(20)] + [("tank", t, t) for t in range(50)]
    selected = read(export(readings=readings)).select(["door", "tank"], "last_changed")
    assert_array_equal(selected.values, [[1] * 20 + [NAN] * 30, range(50)])


def test_a_record_starts_at_a_date(read):
    rows = RowSelection("last_changed", start="1970-01-02 00:00:04")
    record = record_of(read(export()), ["tank", "pump"], rows, print)
    assert (record.times[0], record.output[0], record.inputs[0, 0]) == (2, 21.5, 0)


def test_bad_quality_is_nan_and_a_second_value_is_noted(read):
    log = read("tag,t,value,quality\n101,0,1,Good\n101,1,0,Bad\n101,2,3,Good\n101,2,4,Good\n")
    selected = log.select(["101"], "t")
    assert_array_equal(table(selected), [[0, 1], [1, NAN], [2, 4]])
    assert "1 value(s) gave way" in selected.notes[0]


@pytest.mark.parametrize(
    ("text", "columns", "time", "message"),
    [
        (export(), ["tanks"], 3, "no column 'tanks'.*its rows name 'tank', 'room'"),
        (export(), ["tank"], None, "needs its column of times"),
        (export(), ["tank", "state"], 3, "every signal by its name"),
        (export(readings=[*READINGS, ("mode", "heat", 1)]), ["mode"], 3, "line 12 has 'heat'"),
        ("t,mode,u,y\n0,CC,1,2\n1,CV,3,4\n", ["CC"], 1, "no column 'CC'"),
        ("n,v,t\na,1,01:00:00\na,2,23:00:00\nb,3,01:00:00\n", ["a", "b"], 3, "need dates"),
    ],
)
def test_a_refusal_names_its_cause(read, text, columns, time, message):
    with pytest.raises(InputError, match=message):
        read(text).select(columns, time)


@pytest.mark.parametrize("form", ["{n},{v},{t}", '{{"name": "{n}", "value": "{v}", "t": "{t}"}}'])
def test_a_pipe_refuses_long_form(form):
    with pytest.raises(InputError, match="long form"):
        next(stream_rows(io.BytesIO(export(form=form).encode()), ["tank", "pump"], time=3))


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    st.dictionaries(
        st.tuples(st.sampled_from(["a", "b", "max"]), st.integers(0, 9)),
        st.floats(allow_nan=False, allow_infinity=False),
    )
)
def test_every_reading_lands_at_its_name_and_time(read, readings):
    readings = readings | {("a", 10): 1.5, ("b", 10): 1.5, ("max", 11): 1.5}
    text = "name,value,t\n" + "".join(f"{n},{v!r},{t}\n" for (n, t), v in readings.items())
    names, times = ["a", "b", "max"], sorted({t for _, t in readings})
    expected = [[t, *(readings.get((name, t), NAN) for name in names)] for t in times]
    assert_array_equal(table(read(text).select(names, "t")), expected)
