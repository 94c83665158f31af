import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.logs import stream_rows
from regen_jax.records.sources import RowSelection, record_of

T, U, Y = [-1, -0.5, 0, 0.5], [0, 0, 4, 4], [2.5, 2.25, 3.5, 3.75]
TRUTH = np.transpose([T, U, Y])


def rows(form):
    return "".join(form.format(k=k, t=t, u=u, y=y) + "\n" for k, (t, u, y) in enumerate(TRUTH))


BARE = "CH1,CH2,Start,Increment,\nVolt,Volt,-1.0e+00,5.0e-01\n" + rows("{u},{y},")
INDEXED = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e0,5e-1\n" + rows("{k},{u},{y},")
NUMBERED = "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{u:+E},{y:+E}")
EXPORTS = {
    "no index": (BARE, None),
    "semicolons": (BARE.replace(",", ";").replace(".", ","), None),
    "tabs": (BARE.replace(",", "\t"), None),
    "spaces": (BARE.replace(",", " "), None),
    "unheard-of units": (BARE.replace("Volt", "UNKNOWN"), None),
    "index unasked": (INDEXED, None),
    "index by name": (INDEXED, "X"),
    "index by number": (INDEXED, 1),
    "index with no name": (INDEXED.replace("Sequence", "").replace("X", ""), 1),
    "index with no unit": (INDEXED.replace("Sequence", ""), "X"),
    "in the names' row": ("CH1,CH2,t0 = -1s, tInc = 500ms,\n" + rows("{u},{y},,"), None),
    "settings": ("Points:,4\nXInc:,0.5\nXOrg:,-1\nCH1,CH2\n" + rows("{u},{y}"), None),
    "a setting's unit": ("Start,-1\nSample Interval,500,ms\nCH1,CH2\n" + rows("{u},{y}"), None),
    "times of its own": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t},{u},{y},"), "X"),
    "times and a step": (
        "Model,MSO54\nSample Interval,0.5\nRecord Length,4\n\nLabel,,\nTIME,CH1,CH2\n"
        + rows("{t},{u},{y}"),
        "TIME",
    ),
    **{
        f"sources over {unit}": (
            "Record Length,Analog:4\nSample Interval,CH1:0.5\nModel Number,SDS1104X-E\n"
            f"Source,CH1,CH2\nSecond,{unit},{unit}\n" + rows("{t},{u},{y}"),
            "Second",
        )
        for unit in ("Volt", "Value")
    },
}


def record(log, time=None, dt=None, start=None, columns=("CH2", "CH1")):
    notes = []
    return record_of(log, columns, RowSelection(time, dt, start), notes.append), notes


@pytest.mark.parametrize(("text", "time"), EXPORTS.values(), ids=EXPORTS)
def test_an_export_gives_its_times_and_channels(both, text, time):
    assert_array_equal(both(text, ["CH1", "CH2"], time), TRUTH)


def test_the_headers_clock_is_noted_and_a_stated_step_outranks_it(read):
    found, notes = record(read(BARE), start="-0.5")
    assert (found.timed, found.dt, found.times.tolist()) == (True, 0.5, T[1:])
    assert "a step of 0.5 s from -1 s" in notes[0]
    stated, notes = record(read(INDEXED), dt=2.0)
    assert (stated.times.tolist(), notes) == ([0, 2, 4, 6], [])


def test_a_lost_row_shows_in_the_index(both):
    text = INDEXED.replace("1,0.0,2.25,\n", "")
    assert_array_equal(both(text, ["CH1", "CH2"]), TRUTH[[0, 2, 3]])


def test_a_count_that_is_not_called_one_is_noted(read):
    log = read("Sample Interval,0.5\nk,y\n" + rows("{k},{y}"))
    assert "header's step of 0.5 s" in log.times("k").note


@pytest.mark.parametrize(
    "head", ["Increment,5 furlongs\n", "Increment,0\n", "XInc,1\nXInc,2\n", "Increment,2,mm\n"]
)
def test_an_unclear_step_is_no_clock(read, head):
    assert read(head + "u,y\n" + rows("{u},{y}")).clock() is None


def test_columns_may_be_called_start_and_increment(read):
    log = read("job,Start,Increment\na,1,2\nb,3,4\n")
    assert (log.clock(), log.numbers("Increment").tolist()) == (None, [2, 4])


def test_an_x_that_does_not_go_by_ones_is_no_index(read):
    text = "Increment,2\nX,y\n0,1\n2,3\n4,5\n"
    assert read(text).times("X").seconds.tolist() == [0, 2, 4]
    with pytest.raises(InputError, match="does not go by ones"):
        list(stream_rows(io.BytesIO(text.encode()), ["y"], time="X"))


def test_a_converters_counts_are_no_index(read):
    assert read("Sample Interval,2\nCounts\n512\n300\n").clock().seconds.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        (NUMBERED, "x-axis"),
        (",1,2\ns,V,V\n" + rows("{t},{u},{y}"), 1),
        ("2,1,time\n" + rows("{y},{u},{t}"), "time"),
        ("2,1,Start,Increment\nVolt,Volt,-1 s,500 ms\n" + rows("{y},{u},"), None),
    ],
)
def test_channels_named_by_numbers(both, text, time):
    assert_array_equal(both(text, ["1", "2"], time), TRUTH)


def test_a_channel_by_its_name_and_by_its_place_is_given_twice(read):
    with pytest.raises(InputError, match="given twice"):
        record(read(NUMBERED), columns=("2", "3"))


def test_a_column_that_numbers_the_trials_is_no_input(read):
    log = read("run,t,u,y\n" + rows("7,{t},{u},{y}") + rows("8,{t},{u},{y}"))
    found = record_of(log, ["y", "u"], RowSelection("t", trial="run"), print)
    assert (found.input_names, found.trial.tolist()) == (("u",), [0] * 4 + [1] * 4)
