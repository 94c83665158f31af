"""NumPy and MATLAB files: each vector is a column, and each matrix is several."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core import limits
from ...core.errors import InputError
from ..table.columns import Header
from ..table.log import Log
from ..table.options import Options, check_size, check_unpacked_size
from ..table.storage import Vectors

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def read_npy(data: bytes, options: Options) -> Log:
    return _as_log({"data": np.load(io.BytesIO(data), allow_pickle=False)}, options)


def read_npz(data: bytes, options: Options) -> Log:
    variables: dict[str, Any] = {}
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError as error:
                # Pickled objects stay unread, as loading them could run code.
                if "allow_pickle" not in str(error):
                    raise
    return _as_log(variables, options)


def read_mat(data: bytes, options: Options) -> Log:
    import scipy.io  # slow to import, and most logs are text

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(
            "MATLAB's v7.3 format (HDF5) is not read; save it again with save(name, '-v7')"
        )
    if data.startswith(b"MATLAB"):
        _check_compressed_variables(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are passed over
        variables = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    return _as_log({n: v for n, v in variables.items() if not n.startswith("__")}, options)


def _check_compressed_variables(data: bytes) -> None:
    """Refuse a .mat file that unpacks too far. The sizes are not stored, so they are measured."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, unpacked, step = _MAT_HEADER_BYTES, 0, 2**16
    while position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        start, position = position + tag.size, position + tag.size + size
        if kind == _MAT_COMPRESSED:
            inflater, packed = zlib.decompressobj(), memoryview(data)[start:position]
            for offset in range(0, len(packed), step):
                unpacked += len(inflater.decompress(packed[offset : offset + step]))
                check_unpacked_size(unpacked, len(data))


def _as_log(variables: Mapping[str, Any], options: Options) -> Log:
    arrays = [found for name, value in variables.items() for found in _arrays(name, value, 0)]
    vector_lengths = {len(array) for _, array in arrays if array.ndim == 1}
    names: list[str] = []
    vectors: list[NDArray[Any]] = []
    for name, array in arrays:
        if array.ndim == 1:
            names.append(name)
            vectors.append(array)
            continue
        # Time runs along the side that is as long as a vector, or else along the longer side.
        down, across = ((length in vector_lengths, length) for length in array.shape)
        matrix = array.T if down >= across else array
        check_size(matrix.shape[1], len(names) + len(matrix))
        names.extend(f"{name}_{number}" for number in range(1, len(matrix) + 1))
        vectors.extend(matrix)
    if not vectors:
        raise InputError(
            "it holds no vectors or matrices of numbers; tables, time series and pickled "
            "objects are not read, so save their columns as plain arrays"
        )
    rows = max(map(len, vectors))
    check_size(rows, len(names))
    # A duration is given in seconds, whatever unit its name may end in.
    header = Header.of(len(names), names, ["s" if v.dtype.kind == "m" else "" for v in vectors])
    return Log(header, Vectors(vectors.__getitem__, rows), np.arange(1, rows + 1), options)


def _arrays(name: str, value: Any, depth: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """The vectors and matrices in `value`, under dotted names."""
    if depth > limits.MAX_NESTING:
        raise InputError(f"its structs are nested more than {limits.MAX_NESTING} deep")
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list):
        parts = _struct_array_parts(value)
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names:
        parts = [(field, value[field]) for field in value.dtype.names]
    elif value.dtype.kind == "O" and not all(isinstance(item, str) for item in value.flat):
        parts = _struct_array_parts(list(value.flat))
    else:
        if value.size > 1 and value.squeeze().ndim <= 2:
            yield name, value.squeeze()
        return
    for part, content in parts:
        yield from _arrays(f"{name}.{part}", content, depth + 1)


def _struct_array_parts(items: list[Any]) -> list[tuple[str, Any]]:
    """The named parts of a list: a vector a field if each item is one sample, or else the items."""
    if items and all(isinstance(item, int | float) for item in items):
        return [("values", np.array(items))]
    if items and all(isinstance(item, dict) for item in items):
        fields = {field: [item.get(field) for item in items] for field in items[0]}
        if all(np.isscalar(value) for values in fields.values() for value in values):
            return [(field, np.array(values)) for field, values in fields.items()]
    return [(str(number), item) for number, item in enumerate(items, start=1)]
