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
from ...core.archive import FilePath, Format, is_archive, read_archive, write_archive
from ...core.atomic import check_replaceable
from ...core.errors import InputError, warn
from ...core.numerics import Tree
from ...core.pytrees import from_arrays, to_arrays
from .exchange import from_leader, is_leader

CHECKPOINT = Format("regen-jax checkpoint", 2)

# Saves are at least this many seconds apart, and take at most this share of the time.
_INTERVAL, _SHARE = 2.0, 0.05
# A digest can be compared only with one made the same way. This changes when the way does.
_DIGEST_VERSION = 3
_OTHER_WORK = "the checkpoint of another scenario, estimator, seed or size"


class Checkpoint(Generic[Tree]):
    """A file with a pytree of progress. `identity` is a digest of all that decides the result."""

    def __init__(self, path: FilePath | None, identity: str) -> None:
        self._path = None if path is None else Path(path)
        made_by = f"regen-jax {__version__}, jax {jax.__version__}"
        self._header = {"identity": identity, "digest_version": _DIGEST_VERSION, "made_by": made_by}
        self._due = 0.0

    def resumed(
        self,
        fresh: Tree,
        adopted: Callable[[Tree], Tree | None],
        agrees: Callable[[Tree], bool] = lambda _: True,
    ) -> Tree:
        """Return the progress in the file or, if there is no file yet, `fresh`.

        Process 0 reads it, and every host gets the result or the error.

        Args:
            fresh: The progress before any work. The file's arrays must have its shapes.
            adopted: Judges the progress of other versions of regen-jax or jax, whose digests
                cannot be compared. It computes some of the work again, and returns the progress
                to go on from, or None if the results differ.
            agrees: Can refuse the progress of this version, though its digest matches.
        """
        if self._path is None:
            return fresh
        refusal, header, kept = None, self._header, fresh
        try:
            if is_leader():
                header, kept = self._opened(self._path, fresh, agrees)
        except InputError as error:
            refusal = error  # the other hosts must hear of it, or they would wait for ever
        news = np.array([refusal is not None, self._is_other_version(header)])
        (refused, other_version), kept = from_leader((news, kept))
        if refused:
            raise refusal or InputError("process 0 could not use the checkpoint")
        if other_version and (kept := adopted(kept)) is None:
            raise self._not_reproduced(header)
        if kept is not fresh and (self._is_other_version(header) or "begun_by" in header):
            # Kept in the file, so that every later resumption warns too.
            maker = self._header["begun_by"] = str(header.get("begun_by", header.get("made_by")))
            warn(
                f"{self._path} was begun by {maker!r}. Its first results were computed again, and "
                "agree. The rest are kept without this version's checks, such as that for a coarse "
                "step: delete the file to compute them all again"
            )
        return kept

    def _opened(
        self, path: Path, fresh: Tree, agrees: Callable[[Tree], bool]
    ) -> tuple[dict[str, Any], Tree]:
        """Read the header and the progress, or create the file. Raise if it holds other work."""
        if not path.exists():
            write_archive(path, CHECKPOINT, self._header, to_arrays(fresh))  # fail early
            return self._header, fresh
        header, arrays = read_archive(path, CHECKPOINT)
        check_replaceable(path, is_archive(CHECKPOINT))
        if self._is_other_version(header):
            try:
                return header, from_arrays(fresh, _migrated(arrays, header["version"]), str(path))
            except InputError as error:
                raise self._not_reproduced(header) from error
        if header.get("identity") == self._header["identity"]:
            kept = from_arrays(fresh, arrays, str(path))
            if agrees(kept):
                return header, kept
        raise InputError(f"{path} is {_OTHER_WORK}: delete it, or choose another path")

    def _is_other_version(self, header: dict[str, Any]) -> bool:
        return any(header.get(name) != self._header[name] for name in ("made_by", "digest_version"))

    def _not_reproduced(self, header: dict[str, Any]) -> InputError:
        if not is_leader():
            return InputError("process 0 could not use the checkpoint")
        return InputError(
            f"{self._path} was made by {header.get('made_by')!r}, and this version computes other "
            f"results. It is {_OTHER_WORK}, or it holds results that have since been corrected: "
            "delete it, or choose another path"
        )

    def save(self, progress: Tree, now: bool = False) -> None:
        """Write the progress if a save is due, or `now`. Only process 0 writes."""
        began = time.monotonic()
        if self._path is not None and is_leader() and (now or began >= self._due):
            write_archive(self._path, CHECKPOINT, self._header, to_arrays(progress))
            self._due = began + max(_INTERVAL, (time.monotonic() - began) / _SHARE)


def _migrated(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """Convert arrays of format 1, which lacks the suggested steps and lookahead's slow knobs."""
    if version > 1:
        return arrays
    arrays = {re.sub(r"^memory\b", "memory.0", name): array for name, array in arrays.items()}
    if (theta := arrays.get("each.theta")) is not None:
        arrays["each.suggested_dt"] = np.full(theta.shape[:1], np.nan).astype(theta.dtype)
    return arrays


def reproduces(old: ArrayLike, new: ArrayLike, scale: ArrayLike = 0.0) -> Bool[np.ndarray, "..."]:
    """Mark where two results agree to rounding, relative to their own size or to `scale`."""
    old, new = np.asarray(old), np.asarray(new)
    if not np.issubdtype(new.dtype, np.floating):
        return old == new
    tolerance = np.finfo(new.dtype).eps ** 0.4
    margin = tolerance * np.nan_to_num(np.abs(scale))
    return np.isclose(old, new, rtol=tolerance, atol=margin, equal_nan=True)
