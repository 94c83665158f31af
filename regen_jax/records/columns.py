"""A user's columns of samples, checked and turned into arrays."""

import datetime
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.clock import in_seconds, seconds_since
from ..core.errors import InputError
from ..core.limits import MAX_ROWS, checked_count
from ..core.numerics import is_traced, squarable, unmasked

Numbers = Array | np.ndarray
OVERFLOW = "a sample was passed over, as it would make the estimator's state overflow"
# Rounding an output to this many levels can move a slope by half a percent, and fewer by more.
_FEWEST_LEVELS = 100


def _belongs_to_jax(value: Any) -> bool:
    return isinstance(value, Array) or (isinstance(value, list | tuple) and is_traced(value))


def as_numbers(name: str, value: Any) -> Numbers:
    """Convert to a real array. What pandas or a masked array marks as missing becomes NaN."""
    if _belongs_to_jax(value):
        array = jnp.asarray(value)
    else:
        try:
            if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
                value = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
            array = np.asarray(unmasked(value))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_samples(regressor: Any, output: Any) -> tuple[Numbers, Numbers]:
    """ψ and w as arrays: (rows,) or (rows, q) and (rows,), or (rows, m, q) and (rows, m)."""
    psi, w = as_numbers("regressor", regressor), as_numbers("output", output)
    if psi.ndim < 3 and w.shape[1:] == (1,):
        w = w[:, 0]
    if not 1 <= psi.ndim <= 3 or w.shape != psi.shape[: max(psi.ndim - 1, 1)]:
        raise InputError(
            f"a regressor of shape {psi.shape} does not go with an output of shape {w.shape}: "
            "give (rows, q) with (rows,), or for m outputs (rows, m, q) with (rows, m)"
        )
    checked_count("the number of rows", len(psi), MAX_ROWS)
    return psi, w


def check_aligned(what: str, columns: Iterable[Any]) -> None:
    """Refuse pandas objects whose rows would pair up otherwise by index than by position."""
    indexes = [column.index for column in columns if hasattr(column, "iloc")]
    if any(len(x) == len(indexes[0]) and not x.equals(indexes[0]) for x in indexes):
        raise InputError(f"{what} have different indexes: align them first")


def is_too_large(*arrays: np.ndarray) -> bool:
    """Whether any finite value is one that the estimator must pass over."""
    return any((np.isfinite(x) & ~squarable(x)).any() for x in arrays)


def has_few_levels(low: Any, high: Any, dtype: np.dtype) -> Any:
    """Whether this dtype can only just tell apart the least and the greatest of some values."""
    span = high - low
    return (span > 0) & (span < _FEWEST_LEVELS * float(np.finfo(dtype).eps) * abs(high))


def check_digits(name: str, values: Any, dtype: np.dtype) -> None:
    """Refuse an output that was rounded away before it is computed with in a wider dtype.

    The estimator judges rounding by its own dtype, so it would take those few levels for exact.
    """
    if values.dtype.kind != "f" or values.dtype.itemsize >= dtype.itemsize or is_traced(values):
        return
    known = np.where(np.isfinite(values), np.asarray(values, float), np.nan)
    low, high = (edge.reduce(known, axis=0, initial=np.nan) for edge in (np.fmin, np.fmax))
    if np.any(has_few_levels(low, high, values.dtype)):
        raise InputError(
            f"{name} changes too little beside its size for {values.dtype}, which has rounded the "
            "changes away: keep it in float64, or subtract its offset first"
        )


def as_seconds(ts: Any, rows: int) -> Float[Numbers, " rows"]:
    """Convert times to seconds, in float64 unless they are traced. Dates count from 1970."""
    seconds = as_numbers("ts", _from_dates(ts))
    if seconds.shape != (rows,):
        raise InputError(f"ts must have shape ({rows},), one time a row, not {seconds.shape}")
    if is_traced(seconds):
        return seconds
    check_time_resolution("ts", np.asarray(seconds))
    return np.asarray(seconds, np.float64)


def as_second(t: Any) -> float:
    """Convert one number, duration or date to seconds."""
    if isinstance(t, datetime.datetime):  # one with no zone is in UTC, as it is for NumPy
        return np.nan if t != t else t.replace(tzinfo=t.tzinfo or datetime.UTC).timestamp()
    second = as_numbers("t", _from_dates(t))
    if second.size != 1:
        raise InputError(f"t must be one time, not an array of shape {second.shape}")
    return float(second.item())


def _from_dates(ts: Any) -> Any:
    """Convert dates or durations to seconds. Anything else is returned as it is."""
    kind = getattr(getattr(ts, "dtype", None), "kind", "")
    if kind not in ("M", "m"):
        return in_seconds(ts)
    stamps = ts.to_numpy(dtype=f"{kind}8[ns]") if hasattr(ts, "to_numpy") else unmasked(ts)
    return in_seconds(stamps) if kind == "m" else seconds_since(stamps)


def check_time_resolution(name: str, times: np.ndarray) -> None:
    """Refuse times in a float so short that it cannot tell one row's from the next."""
    if times.dtype.kind != "f" or times.dtype.itemsize >= 8:
        return
    known = times[np.isfinite(times)]
    if known.size > 1 and np.spacing(np.abs(known).max()) > np.ptp(known) / (known.size - 1) / 2:
        raise InputError(
            f"{name} is in {times.dtype}, which cannot tell these times apart: keep it in float64, "
            "or count from the first row"
        )
