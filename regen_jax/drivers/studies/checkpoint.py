"""Keeping the progress of long work, so that a killed process loses little of it."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from ... import __version__
from ...core.archive import FilePath, Format, read_archive, write_archive
from ...core.errors import InputError, warn
from ...core.numerics import Tree
from ...core.pytrees import from_arrays, to_arrays
from .devices import from_leader, is_leader

CHECKPOINT = Format("regen-jax checkpoint", 2)

# Saves are at least this many seconds apart, and take at most this share of the time.
_INTERVAL, _SHARE = 2.0, 0.05
_OTHER_WORK = "the checkpoint of another scenario, estimator, seed or size"


class Checkpoint(Generic[Tree]):
    """A file with a pytree of progress. `identity` is a digest of all that decides the result."""

    def __init__(self, path: FilePath | None, identity: str) -> None:
        self._path = None if path is None else Path(path)
        self._header = {
            "identity": identity,
            "made_by": f"regen-jax {__version__}, jax {jax.__version__}",
        }
        self._due = 0.0

    def resumed(
        self,
        fresh: Tree,
        adopted: Callable[[Tree], Tree | None],
        agrees: Callable[[Tree], bool] = lambda _: True,
    ) -> Tree:
        """What the file holds or, if there is none yet, `fresh`. All hosts follow process 0.

        A digest means nothing to other versions of regen-jax or jax, so their progress is given to
        `adopted`, on every host. It computes some of it again, and returns what to go on from, or
        None if the results differ. `agrees` may refuse a file of this version by its contents.
        """
        if self._path is None:
            return fresh
        refusal, header, kept = None, self._header, fresh
        try:
            if is_leader():
                header, kept = self._opened(self._path, fresh, agrees)
        except InputError as error:
            refusal = error  # the other hosts must hear of it, or they would wait for ever
        news = np.array([refusal is not None, self._is_foreign(header)])
        (refused, foreign), kept = from_leader((news, kept))
        if refused:
            raise refusal or InputError("process 0 could not use the checkpoint")
        if foreign and (kept := adopted(kept)) is None:
            raise self._not_reproduced(header)
        if kept is not fresh and (self._is_foreign(header) or "begun_by" in header):
            self._note_origin(str(header.get("begun_by", header.get("made_by"))))
        return kept

    def _opened(
        self, path: Path, fresh: Tree, agrees: Callable[[Tree], bool]
    ) -> tuple[dict[str, Any], Tree]:
        if not path.exists():
            write_archive(path, CHECKPOINT, self._header, to_arrays(fresh))  # fail early
            return self._header, fresh
        header, arrays = read_archive(path, CHECKPOINT)
        if self._is_foreign(header):
            try:
                return header, from_arrays(fresh, _migrated(arrays, header["version"]), str(path))
            except InputError as error:
                raise self._not_reproduced(header) from error
        if header.get("identity") == self._header["identity"]:
            kept = from_arrays(fresh, arrays, str(path))
            if agrees(kept):
                return header, kept
        raise InputError(f"{path} is {_OTHER_WORK}: delete it, or choose another path")

    def _is_foreign(self, header: dict[str, Any]) -> bool:
        return header.get("made_by") != self._header["made_by"]

    def _not_reproduced(self, header: dict[str, Any]) -> InputError:
        if not is_leader():
            return InputError("process 0 could not use the checkpoint")
        return InputError(
            f"{self._path} was made by {header.get('made_by')!r}, and this version computes other "
            f"results. It is {_OTHER_WORK}, or it holds results that have since been corrected: "
            "delete it, or choose another path"
        )

    def _note_origin(self, maker: str) -> None:
        self._header["begun_by"] = maker  # so that every later resumption says it too
        message = (
            f"{self._path} was begun by {maker!r}. Its first results were computed again, and "
            "agree. The rest are kept without this version's checks, such as that for a coarse "
            "step: delete the file to compute them all again"
        )
        warn(message)

    def save(self, progress: Tree, now: bool = False) -> None:
        began = time.monotonic()
        if self._path is not None and is_leader() and (now or began >= self._due):
            write_archive(self._path, CHECKPOINT, self._header, to_arrays(progress))
            self._due = began + max(_INTERVAL, (time.monotonic() - began) / _SHARE)


def _migrated(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """Version 2 adds each run's suggested step, and a place for lookahead's slow knobs."""
    if version > 1:
        return arrays
    arrays = {re.sub(r"^memory\b", "memory.0", name): array for name, array in arrays.items()}
    if (theta := arrays.get("each.theta")) is not None:
        arrays["each.suggested_dt"] = np.full(theta.shape[:1], np.nan).astype(theta.dtype)
    return arrays


def reproduces(old: ArrayLike, new: ArrayLike, scale: ArrayLike = 0.0) -> Bool[np.ndarray, "..."]:
    """Where two computations differ by no more than rounding, of themselves or of `scale`."""
    old, new = np.asarray(old), np.asarray(new)
    if not np.issubdtype(new.dtype, np.floating):
        return old == new
    tolerance = np.finfo(new.dtype).eps ** 0.4
    margin = tolerance * np.nan_to_num(np.abs(scale))
    return np.isclose(old, new, rtol=tolerance, atol=margin, equal_nan=True)
