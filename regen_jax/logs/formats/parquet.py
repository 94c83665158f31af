"""Parquet files. pandas reads a column when it is first asked for."""

import dataclasses
import functools
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..table.columns import Header
from ..table.log import Log
from ..table.options import Options, check_size, check_unpacked_size, reporting_damage
from ..table.storage import Vectors

_LONGEST_CELL = 1000
_ROWS_MEASURED_AT_ONCE = 256


def read_parquet(data: bytes, options: Options) -> Log:
    """The columns that hold one value a row, and after them the levels of a pandas index."""
    import pandas as pd  # slow to import, and most logs are text
    from pyarrow.parquet import ParquetFile
    from pyarrow.types import is_duration

    file = ParquetFile(io.BytesIO(data))
    rows = file.metadata.num_rows
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    paths = [leaf.path for leaf in file.schema if not leaf.max_repetition_level]
    if not paths or not rows:
        raise InputError("it holds no rows of single values; lists in a cell are not read")
    check_size(rows, len(paths))
    index_paths = [path for path in paths if path in indexes]
    paths = [path for path in paths if path not in indexes]
    used = set(index_paths)

    def read(chosen: list[str]) -> Any:
        used.update(chosen)
        with reporting_damage("Parquet"):
            as_dictionaries = _check_unpacked_columns(file, used, len(data))
            return pd.read_parquet(
                io.BytesIO(data), columns=chosen, read_dictionary=as_dictionaries
            )

    index = read([]).index
    is_default = isinstance(index, pd.RangeIndex) and index.name is None and index.step == 1
    levels = [] if is_default else list(map(index.get_level_values, range(index.nlevels)))
    level_vectors = [_vector(pd.Series(level)) for level in levels]

    @functools.lru_cache(maxsize=1)  # a column of text is asked for as numbers, then as cells
    def vector(place: int) -> NDArray[Any]:
        if place >= len(paths):
            return level_vectors[place - len(paths)]
        return _vector(read([paths[place]]).iloc[:, 0])

    unnamed = "__index_level_0__" if "index" in paths else "index"
    names = [*paths, *(unnamed if level.name is None else str(level.name) for level in levels)]
    # A duration is given in seconds, whatever unit its name may end in.
    durations = {field.name for field in file.schema_arrow if is_duration(field.type)}
    header = Header.of(len(names), names, ["s" if name in durations else "" for name in names])
    times = [i for i, level in enumerate(level_vectors, len(paths)) if level.dtype.kind in "mM"]
    header = dataclasses.replace(header, time_index=times[0] if len(times) == 1 else None)
    return Log(header, Vectors(vector, rows), np.arange(1, rows + 1), options)


def _check_unpacked_columns(file: Any, paths: set[str], packed: int) -> list[str]:
    """Refuse columns that would unpack too far, and list those to be read as dictionaries.

    A dictionary holds a text once however many rows repeat it. Text that is stored as changes to
    the cell before cannot be read so, and its size is known only by unpacking it.
    """
    metadata = file.metadata
    leaves = {place: leaf for place, leaf in enumerate(file.schema) if leaf.path in paths}
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(place) for group in groups for place in leaves]
    check_unpacked_size(sum(chunk.total_uncompressed_size for chunk in chunks), packed)
    unpacked = metadata.num_rows * sum(max(8, leaf.length) for leaf in leaves.values())
    check_unpacked_size(unpacked, packed)
    delta = {c.path_in_schema for c in chunks if any("BYTE_ARRAY" in e for e in c.encodings)}
    for batch in file.iter_batches(_ROWS_MEASURED_AT_ONCE, columns=delta) if delta else ():
        unpacked += batch.nbytes
        check_unpacked_size(unpacked, packed)
    return list(paths - delta)


def _vector(column: Any) -> NDArray[Any]:
    """A pandas column as an array of numbers, of dates or durations, or else of text."""
    if column.dtype.name.startswith("period"):
        column = column.dt.to_timestamp()
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)  # to UTC
    if column.dtype.kind in "mM" or (column.dtype.kind in "biuf" and not column.hasnans):
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return column.map(_text, na_action="ignore").to_numpy(object, na_value="")


def _text(value: Any) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text[:_LONGEST_CELL].strip()
