"""A user's columns of samples, checked and turned into arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError, warn
from ..core.limits import MAX_ROWS, checked_count
from ..core.numerics import is_traced

Numbers = Array | np.ndarray
_FEWEST_LEVELS = 1000  # of float32 within a column's range; with fewer, its changes are coarse


def _belongs_to_jax(value: Any) -> bool:
    return isinstance(value, Array) or (isinstance(value, list | tuple) and is_traced(value))


def as_numbers(name: str, value: Any) -> Numbers:
    """A real array. What pandas or a masked array marks as missing becomes NaN."""
    if _belongs_to_jax(value):
        array = jnp.asarray(value)
    else:
        try:
            if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
                value = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
            masked = np.ma.isMaskedArray(value)
            array = np.ma.filled(value.astype(float), np.nan) if masked else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_samples(regressor: Any, output: Any) -> tuple[Numbers, Numbers]:
    """Arrays of shapes (rows,) or (rows, q) with (rows,), or (rows, m, q) with (rows, m)."""
    if all(hasattr(x, "iloc") for x in (regressor, output)) and not (
        len(regressor) != len(output) or regressor.index.equals(output.index)
    ):
        raise InputError("the regressor and the output have different indexes: align them first")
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


def warn_of_lost_digits(dtype: np.dtype, **columns: Numbers) -> None:
    """Without `configure()` JAX rounds to float32, which a large offset does not survive."""
    for name, values in columns.items():
        if dtype != np.float32 or not isinstance(values, np.ndarray) or values.itemsize < 8:
            continue
        low, high = (edge.reduce(values, axis=0, dtype=float) for edge in (np.fmin, np.fmax))
        coarse = high - low < _FEWEST_LEVELS * np.finfo(np.float32).eps * np.abs(high)
        if np.any(coarse & (high > low)):
            warn(
                f"the {name} changes too little beside its size for float32: call "
                "regen_jax.configure() first, for float64, or subtract the offset"
            )


def as_seconds(ts: Any, rows: int) -> Float[Numbers, " rows"]:
    """Times as numbers, in float64 unless they are traced. Dates count from 1970."""
    kind = getattr(getattr(ts, "dtype", None), "kind", "")
    if kind in ("M", "m"):
        unit = np.dtype(f"{kind}8[ns]")
        stamps = ts.to_numpy(dtype=unit) if hasattr(ts, "to_numpy") else ts.astype(unit)
        whole, nanoseconds = np.divmod(stamps.astype(np.int64), 10**9)  # too long for one float
        ts = np.where(np.isnat(stamps), np.nan, whole + nanoseconds / 1e9)
    seconds = as_numbers("ts", ts)
    if seconds.shape != (rows,):
        raise InputError(f"ts must have shape ({rows},), one time a row, not {seconds.shape}")
    return seconds if is_traced(seconds) else np.asarray(seconds, np.float64)


def check_forwards(seconds: Float[np.ndarray, " rows"], reached: float) -> None:
    """Refuse a time before an earlier one. Rows without a time are passed over."""
    known = np.where(np.isfinite(seconds), seconds, np.nan)
    latest = np.fmax.accumulate(np.concatenate([[reached], known[:-1]]))
    if (backwards := np.flatnonzero(known < latest)).size:
        row = backwards[0]
        raise InputError(
            f"time goes backwards at row {row} (counting from 0): "
            f"{known[row]:.15g} comes after {latest[row]:.15g}"
        )
