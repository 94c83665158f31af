"""The container of every binary format: a NumPy .npz file with a versioned JSON header."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .atomic import atomic_write
from .errors import InputError

FilePath = str | os.PathLike[str]


class Format(NamedTuple):
    """A kind of stored file, and the version of it that this release writes."""

    name: str
    version: int

    def check(self, path: FilePath, version: Any) -> None:
        """Refuse a file's version if it is not a whole number, or is newer than this one."""
        if type(version) is not int or version < 1:
            raise InputError(f"{path}: version must be {self.version}, not {version!r}")
        if version > self.version:
            raise InputError(
                f"{path} is in version {version} of the {self.name} format, but this release "
                f"reads up to version {self.version}: upgrade regen-jax"
            )


def write_archive(
    path: FilePath, kind: Format, header: Mapping[str, Any], arrays: Mapping[str, ArrayLike]
) -> None:
    """Write a header and arrays atomically."""
    text = json.dumps({"format": kind.name, "version": kind.version, **header})
    contents: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    with atomic_write(path) as file:
        np.savez(file, header=np.array(text), **contents)


def read_archive(
    path: FilePath, kind: Format, *others: Format
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of one of these kinds. Nothing is unpickled."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        header = json.loads(arrays.pop("header").item())
        found = header["format"]
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # damage can surface anywhere in zipfile, zlib, NumPy or json
        raise InputError(f"{path} is not a {kind.name} file, or it is damaged") from error
    kind = next((other for other in others if other.name == found), kind)
    if found != kind.name:
        raise InputError(f"{path} is a {found} file, not a {kind.name} file")
    kind.check(path, header.get("version"))
    return header, arrays
