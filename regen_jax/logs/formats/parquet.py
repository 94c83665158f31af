"""Parquet files, through pyarrow."""

import dataclasses
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..table.columns import Header
from ..table.log import Log
from ..table.options import Options, check_size, check_unpacked_size
from ..table.storage import Vectors

_BATCH_ROWS = 2**20
_BATCH_ROWS_OF_PREFIXED_TEXT = 256  # where each cell may repeat a long one before it
_LONGEST_CELL = 1000
_UNNAMED_INDEX = "__index_level_0__"


def read_parquet(data: bytes, options: Options) -> Log:
    table = _load(data)
    about = table.schema.pandas_metadata or {}
    indices = about.get("index_columns", [])
    while any(field.type.num_fields for field in table.schema):
        table = table.flatten()
    names, vectors = list(table.column_names), list(map(_vector, table.columns))
    for column in about.get("columns", []):
        if column["numpy_type"].startswith("period["):
            index = names.index(column["field_name"])
            vectors[index] = _period_starts(table.column(index), column["numpy_type"])
    for name, vector in _ranges(indices, len(table)):
        names.append(name)
        vectors.append(vector)
    # As for a DataFrame, an index of dates or durations is the time unless another is given.
    times = [i for i, name in enumerate(names) if name in indices and vectors[i].dtype.kind in "mM"]
    if "index" not in names:
        names = ["index" if name == _UNNAMED_INDEX else name for name in names]
    columns = Vectors(vectors, len(table))
    header = Header.of(len(names), names, columns.units)
    header = dataclasses.replace(header, time_index=times[0] if len(times) == 1 else None)
    return Log(header, columns, np.arange(1, len(table) + 1), options)


def _load(data: bytes) -> Any:
    """The columns with one value a row. Runs of one value pack to nearly nothing."""
    import pyarrow  # slow to import, and most logs are text
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(io.BytesIO(data))
    leaves = list(map(metadata.schema.column, range(metadata.num_columns)))
    plain = {i: leaf for i, leaf in enumerate(leaves) if not leaf.max_repetition_level}
    groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
    rows = sum(group.num_rows for group in groups)
    if not plain or not rows:
        raise InputError("it holds no rows of single values; lists in a cell are not read")
    check_size(rows, len(plain))
    chunks = [group.column(index) for group in groups for index in plain]
    check_unpacked_size(sum(chunk.total_uncompressed_size for chunk in chunks), len(data))
    check_unpacked_size(rows * sum(max(8, leaf.length) for leaf in plain.values()), len(data))

    delta = {c.path_in_schema for c in chunks if any("BYTE_ARRAY" in e for e in c.encodings)}
    paths = [leaf.path for leaf in plain.values()]
    # As a dictionary, a text is held once however many rows repeat it.
    file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=set(paths) - delta)
    batches, unpacked = [], 0
    for batch in file.iter_batches(
        _BATCH_ROWS_OF_PREFIXED_TEXT if delta else _BATCH_ROWS, None, paths
    ):
        batches.append(batch)
        unpacked += batch.nbytes
        check_unpacked_size(unpacked, len(data))
    return pyarrow.Table.from_batches(batches).replace_schema_metadata(file.schema_arrow.metadata)


def _vector(column: Any) -> NDArray[Any]:
    from pyarrow import types

    kind = column.type
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_date(kind):
        return column.to_numpy()
    if types.is_integer(kind) or types.is_floating(kind):
        return column.to_numpy()
    if types.is_boolean(kind):
        return column.cast("float64").to_numpy()
    if types.is_decimal(kind):  # a direct cast is not correctly rounded
        return column.cast("string").cast("float64").to_numpy()
    return np.concatenate([_texts(chunk) for chunk in column.chunks])


def _texts(chunk: Any) -> NDArray[np.object_]:
    from pyarrow import types

    if types.is_dictionary(chunk.type):
        words = np.append(_texts(chunk.dictionary), "")
        return words[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
    items = (chunk.cast("string") if types.is_time(chunk.type) else chunk).to_pylist()
    items = (item.decode("latin-1") if isinstance(item, bytes) else item for item in items)
    texts = ("" if item is None else str(item)[:_LONGEST_CELL].strip() for item in items)
    return np.fromiter(texts, object, len(chunk))


def _period_starts(column: Any, dtype: str) -> NDArray[Any]:
    """pandas saves periods as counts since 1970."""
    import pandas as pd

    missing = np.iinfo(np.int64).min
    counts = [missing if count is None else count for count in column.to_pylist()]
    periods: Any = pd.PeriodIndex.from_ordinals(counts, freq=dtype[len("period[") : -1])
    return periods.to_timestamp().to_numpy()


def _ranges(indices: list[Any], rows: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """pandas saves an evenly spaced index as its start and step alone."""
    for index in indices:
        if isinstance(index, dict) and (index["name"] or index["step"] != 1):
            yield str(index["name"] or "index"), index["start"] + index["step"] * np.arange(rows)
