"""Keeping the progress of long work, so that a killed process loses little of it."""

import time
from pathlib import Path
from typing import Generic

import jax
import numpy as np
from jax.experimental import multihost_utils

from .. import __version__
from ..archive import FilePath, Format, read_archive, write_archive
from ..errors import InputError
from ..numerics import Tree
from ..pytrees import from_arrays, to_arrays
from .devices import is_leader

CHECKPOINT = Format("regen-jax checkpoint", 1)

# Saves are at least this many seconds apart, and take at most this share of the time.
_INTERVAL, _SHARE = 2.0, 0.05


class Checkpoint(Generic[Tree]):
    """A file with a pytree of progress. `identity` is a digest of all that decides the result."""

    def __init__(self, path: FilePath | None, identity: str) -> None:
        self._path = None if path is None else Path(path)
        self._header = {
            "identity": identity,
            "made_by": f"regen-jax {__version__}, jax {jax.__version__}",
        }
        self._due = 0.0

    def resumed(self, fresh: Tree) -> Tree:
        """What the file holds or, if there is none yet, `fresh`. All hosts follow process 0."""
        if self._path is None:
            return fresh
        if is_leader() and self._path.exists():
            header, arrays = read_archive(self._path, CHECKPOINT)
            self._check(header)
            fresh = from_arrays(fresh, arrays, str(self._path))
        elif is_leader():
            write_archive(self._path, CHECKPOINT, self._header, to_arrays(fresh))  # fail early
        if jax.process_count() > 1:
            shared = multihost_utils.broadcast_one_to_all(fresh)
            return jax.tree.map(lambda x, like: np.array(x, like.dtype), shared, fresh)
        return jax.tree.map(np.array, fresh)

    def _check(self, header: dict) -> None:
        if (maker := header.get("made_by")) != self._header["made_by"]:
            raise InputError(
                f"{self._path} was made by {maker}, and would not resume to the same result under "
                f"{self._header['made_by']}: finish it there, or delete it"
            )
        if header.get("identity") != self._header["identity"]:
            raise InputError(
                f"{self._path} is the checkpoint of another scenario, estimator, seed or size: "
                "delete it, or choose another path"
            )

    def save(self, progress: Tree, now: bool = False) -> None:
        began = time.monotonic()
        if self._path is not None and is_leader() and (now or began >= self._due):
            write_archive(self._path, CHECKPOINT, self._header, to_arrays(progress))
            self._due = began + max(_INTERVAL, (time.monotonic() - began) / _SHARE)
