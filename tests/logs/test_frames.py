import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from regen_jax.core.errors import InputError
from regen_jax.records.sources import RowSelection, record_of

HOURS = pd.date_range("2024-03-31", periods=4, freq="h")
TIMES = {
    "numbers": (pd.Index(60.0 * np.arange(4), name="t (min)"), 60),
    "dates": (HOURS, "2024-03-31 01:00"),
    "zoned dates": (HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"), "2024-03-31 02:00+01:00"),
    "periods": (HOURS.to_period(), "2024-03-31 01:00"),
    "durations": (HOURS - HOURS[0], pd.Timedelta(hours=1)),
}


@pytest.mark.parametrize(("times", "start"), TIMES.values(), ids=TIMES)
def test_a_frame_and_its_file_give_the_same_record(read, times, start):
    name = times.name or "t"
    frame = pd.DataFrame({name: times, "u": [0, 1, 1, 0], "y": [1.5, 2.5, np.nan, 4.5]})
    rows, notes = RowSelection(name, start=start), ([], [])
    from_frame = record_of(frame, ["y", "u"], rows, notes[0].append)
    from_file = record_of(read(frame.to_parquet()), ["y", "u"], rows, notes[1].append)
    assert_array_equal(from_frame.times, [3600, 7200, 10800])
    assert_array_equal(from_frame.table(), from_file.table())
    assert (from_frame.origin, notes[0]) == (from_file.origin, notes[1])


def test_columns_with_different_indexes_are_refused():
    data = {"y": pd.Series([1.0, 2.0]), "u": pd.Series([1.0, 2.0], [1, 0])}
    with pytest.raises(InputError, match="different indexes"):
        record_of(data, ["y", "u"], RowSelection(), print)
