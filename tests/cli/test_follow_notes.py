"""What `fit --follow` says of a log's clock and scale is what `fit` says of the whole log."""

import io

import pytest
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.identification.streams import follow_records
from regen_jax.logs import read_log
from regen_jax.records.building import check_scale
from regen_jax.records.sources import RowSelection, record_of

BY_TIME = RowSelection("1", None)
SCOPE = "X,u,y,Start,Increment\nSequence,Volt,Volt,-1,0.5"


def log(head="t,u,y", time=str, output=str, rows=30):
    return f"{head}\n" + "".join(f"{time(k)},{k % 2},{output(k)}\n" for k in range(rows))


@pytest.fixture
def whole(tmp_path):
    def run(text, selection=BY_TIME, dynamic=True):
        (tmp_path / "log.csv").write_text(text)
        notes = []
        record = record_of(read_log(tmp_path / "log.csv"), ["y", "u"], selection, notes.append)
        check_scale(record, dynamic=dynamic)
        return [record], set(notes)

    return run


def followed(text, selection=BY_TIME, dynamic=True):
    records, notes, file = [], set(), io.BytesIO(text.encode())
    follow_records(file, ["y", "u"], selection, records.append, notes.add, lambda: dynamic)
    return records, notes


@pytest.mark.parametrize(
    ("text", "selection", "words"),
    [
        (log(time=lambda k: 45365 + k / 100), BY_TIME, "day numbers"),
        (log(time=lambda k: 1710460800000 + k), RowSelection("1", time_unit="ms"), None),
        (log("Sample,u,y"), BY_TIME, "counts the samples"),
        (log("t (min),u,y"), BY_TIME, "in minutes"),
        (log(time="10:{:02}".format), RowSelection("1", time_unit="mm:ss"), None),
        (log(SCOPE), BY_TIME, "step of 0.5 s"),
        (log(SCOPE), RowSelection(None, None), "step of 0.5 s"),
        (log("Increment,0.5\nk,u,y"), RowSelection(None, None), "step of 0.5 s"),
        (log(SCOPE), RowSelection(None, 2.0), None),
        (log(), BY_TIME, None),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_the_same_notes_and_times(whole, text, selection, words):
    ((piece,), notes), ((record,), expected) = followed(text, selection), whole(text, selection)
    assert notes == expected
    assert [words in note for note in notes] == [True] * bool(words)
    assert (piece.timed, piece.dt) == (record.timed, record.dt)
    assert_array_equal(piece.table(), record.table())


@pytest.mark.parametrize(
    "text",
    [
        log(output=lambda k: 1e200 if k == 1200 else 1, rows=1300),
        log(output=lambda k: 1e-200),
        log(time=lambda k: 5),
        log(time=lambda k: 5, rows=1100),
        log(time=lambda k: k * 1e-20),
        log(time=lambda k: k * 1e20),
        log(time=lambda k: 1e20 if k == 1299 else k, rows=1300),
    ],
    ids=["huge", "tiny", "still", "still for long", "brief", "long", "long at last"],
)
def test_the_same_refusals_of_scale(whole, text):
    with pytest.raises(InputError) as expected:
        whole(text)
    with pytest.raises(InputError) as refused:
        followed(text)
    assert str(refused.value) == str(expected.value)


def test_what_a_whole_log_allows_is_followed():
    followed(log(output=lambda k: 0.5**k, rows=600))
    followed(log(time=lambda k: k // 300, rows=600))
    followed(log(time=lambda k: 5), dynamic=False)
