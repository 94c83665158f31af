"""A scenario's [problem] table as a family of problems."""

import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import signals
from ..core.clock import check_forwards
from ..core.errors import InputError, warn
from ..core.numerics import positive_number
from ..drivers.simulation.integration.source import Source
from ..problem import Problem
from ..signals.noise import NO_KEY
from .distributions import DISTRIBUTIONS, checked_values, extremes, sample
from .documents import check_keys, located
from .registry import NOISES
from .tables import build

_PAPER = {f"delta{n}": getattr(signals, f"delta{n}") for n in (1, 2, 3, 4)}
_MORE_KINDS = (*NOISES, *_PAPER, "log")
_READER_KEYS = ("encoding", "separator", "decimal", "sheet", "day_first")


class Draws:
    """Each distribution and each noise draws from a key made of the run's key and its own path.

    So a change to one leaves the draws of all the others as they were.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._logs: dict[str, signals.Sampled] = {}

    def built(
        self, value: Any, path: str, key: PRNGKeyArray, end: int | None, design: dict[str, Any]
    ) -> Any:
        """With `end`, a distribution gives its least (0) or greatest (1) value, with no key."""

        def special(table: dict[str, Any], path: str) -> Any:
            def own() -> PRNGKeyArray:
                number = np.uint32(zlib.crc32(path.encode()))
                return jax.random.fold_in(key, number) if end is None else NO_KEY

            kind = table.get("kind")
            if (
                kind is None
                and len(table) == 1
                and not isinstance(next(iter(table.values())), dict)
            ):
                with located(path):
                    check_keys(table, ("kind", *DISTRIBUTIONS, *["design"] * bool(design)))
                    ((name, values),) = table.items()
                    if name == "design":
                        check_keys({str(values): None}, tuple(design))
                        return design[values]
                    values = checked_values(name, values)
                return sample(name, values, own()) if end is None else extremes(name, values)[end]
            if not isinstance(kind, str) or kind not in _MORE_KINDS:
                return None
            std = build(table.get("std"), f"{path}.std", special)
            with located(path):
                if kind in NOISES:
                    check_keys(table, ("kind", "std", "dt"), required=("std", "dt"))
                    return NOISES[kind](own(), std, table["dt"])
                if kind in _PAPER:
                    check_keys(table, ("kind",))
                    return _PAPER[kind]()
                if path not in self._logs:
                    self._logs[path] = _logged_signal(table, self._folder)
                return self._logs[path]

        return build(value, path, special, _MORE_KINDS)


class TableFamily:
    """Called with a key and, if the scenario has one, a design."""

    def __init__(self, table: Any, design: dict[str, Any] | None, folder: Path) -> None:
        self._table, self._design, self._draws = table, design or {}, Draws(folder)
        with located("problem"):
            keys = "regressor", "theta", "noise", "regressor_noise"
            check_keys(table, keys, required=keys[:2])
        # A drawn value is hidden by jit, so ranges are checked here, at the ends of each draw.
        for end in (0, 1):
            problem = self._problem(NO_KEY, self._design, end)
        with located("problem"):
            jax.eval_shape(
                Source(problem).at, jax.ShapeDtypeStruct((), jax.numpy.result_type(float))
            )

    def __call__(self, key: PRNGKeyArray, design: dict[str, Any] | None = None) -> Problem:
        return self._problem(key, self._design if design is None else design, None)

    def _problem(self, key: PRNGKeyArray, design: dict[str, Any], end: int | None) -> Problem:
        parts = {
            name: self._draws.built(value, f"problem.{name}", key, end, design)
            for name, value in self._table.items()
        }
        with located("problem"):
            return Problem(**parts)


def _logged_signal(table: dict[str, Any], folder: Path) -> signals.Sampled:
    """Columns of a log, on a clock that starts at its first row."""
    from ..logs import read_log

    check_keys(table, ("kind", "path", "column", "time", "dt", *_READER_KEYS), ("path", "column"))
    if ("time" in table) == ("dt" in table):
        raise InputError("give either time, the column of times, or dt, the step in seconds")
    several = isinstance(table["column"], list)
    columns = table["column"] if several else [table["column"]]
    names = [*columns, table.get("time", 1), table.get("sheet", 1)]
    texts = [table[key] for key in ("path", "encoding", "separator", "decimal") if key in table]
    if not columns or any(type(name) not in (str, int) for name in names):
        raise InputError("a column or a sheet is a name, or a number from 1")
    if not all(isinstance(text, str) for text in texts):
        raise InputError("path, encoding, separator and decimal must be text in quotes")
    log = read_log(folder / table["path"], **{k: table[k] for k in _READER_KEYS if k in table})
    values = np.column_stack([log.numbers(column) for column in columns])
    if "time" in table:
        times = log.times(table["time"]).seconds
    else:
        times = np.arange(len(log)) * positive_number("dt", table["dt"])
    check_forwards(times)
    usable = np.isfinite(times) & np.isfinite(values).all(axis=1)
    if skipped := int((~usable).sum()):
        message = f"{table['path']}: {skipped:,} row(s) lack a number, so the row before holds on"
        warn(message)
    times, values = times[usable], values[usable]
    lasting = np.diff(times, append=np.inf) > 0
    if lasting.sum() < 2:
        raise InputError(f"{table['path']} has fewer than two usable rows")
    values = values[lasting]
    return signals.Sampled(times[lasting] - times[0], values if several else values[:, 0])
