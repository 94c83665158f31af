"""Random runs from a scenario's tables: the values that are drawn, and the [problem] family."""

import dataclasses
import math
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import signals
from ..core.clock import check_forwards
from ..core.errors import InputError, warn
from ..core.numerics import Scalar, positive_number
from ..drivers.simulation.integration.source import Source
from ..problem import Problem
from ..signals.noise import NO_KEY
from .documents import check_keys, located
from .registry import NOISES
from .tables import build

_DISTRIBUTIONS = ("uniform", "log_uniform", "normal", "choice")
_ONE_VALUE = ("kind", "design", *_DISTRIBUTIONS)
_PAPER = {f"delta{n}": getattr(signals, f"delta{n}") for n in (1, 2, 3, 4)}
_MORE_KINDS = (*NOISES, *_PAPER, "log")
_READER_KEYS = ("encoding", "separator", "decimal", "sheet", "day_first")


@dataclasses.dataclass(frozen=True)
class Draws:
    """Builds the values of one run from TOML, with its distributions, noises, logs and design.

    Each distribution and each noise draws from a key made of the run's key and its own path in the
    file. So a change to one leaves the draws of all the others as they were.

    Attributes:
        folder: Where the paths of logs start from.
        end: With 0 or 1, nothing is drawn, and a distribution gives its least or greatest value.
        logs: The logs read so far, which all runs share.
    """

    folder: Path
    design: dict[str, Any]
    key: PRNGKeyArray = NO_KEY
    end: int | None = None
    logs: dict[str, signals.Sampled] = dataclasses.field(default_factory=dict)

    def for_run(self, key: PRNGKeyArray, design: dict[str, Any] | None) -> "Draws":
        return dataclasses.replace(self, key=key, design=self.design if design is None else design)

    def extremes(self) -> list["Draws"]:
        """Both ends of every distribution. Ranges are checked there, as jit hides a drawn value."""
        return [dataclasses.replace(self, end=end) for end in (0, 1)]

    def build(self, value: Any, path: str) -> Any:
        return build(value, path, self._special, _MORE_KINDS)

    def _special(self, table: dict[str, Any], path: str) -> Any:
        """What a table stands for, or None if it is an ordinary signal."""
        kind = table.get("kind")
        if kind is None and len(table) == 1 and not isinstance(next(iter(table.values())), dict):
            with located(path):
                return self._number(table, path)
        if kind not in _MORE_KINDS:
            return None
        std = build(table.get("std"), f"{path}.std", self._special)
        with located(path):
            if kind in NOISES:
                check_keys(table, ("kind", "std", "dt"), required=("std", "dt"))
                return NOISES[kind](self._key_for(path), std, table["dt"])
            if kind in _PAPER:
                check_keys(table, ("kind",))
                return _PAPER[kind]()
            if path not in self.logs:
                self.logs[path] = _logged_signal(table, self.folder)
            return self.logs[path]

    def _number(self, table: dict[str, Any], path: str) -> Any:
        """The value of a table with one key, which names a distribution or is `design`."""
        check_keys(table, ("kind", *_DISTRIBUTIONS, *(["design"] if self.design else [])))
        ((name, values),) = table.items()
        if name == "design":
            check_keys({str(values): None}, tuple(self.design))
            return self.design[str(values)]
        values = _checked_values(name, values)
        if self.end is None:
            return _sample(name, values, self._key_for(path))
        # A normal distribution has no ends, so its mean stands in.
        return values[0] if name == "normal" else (min(values), max(values))[self.end]

    def _key_for(self, path: str) -> PRNGKeyArray:
        number = np.uint32(zlib.crc32(path.encode()))
        return jax.random.fold_in(self.key, number) if self.end is None else NO_KEY


class TableProblems:
    """The family of a [problem] table: call it with a key and perhaps a design for a `Problem`."""

    def __init__(self, table: Any, draws: Draws) -> None:
        self._table, self._draws = table, draws
        with located("problem"):
            keys = "regressor", "theta", "noise", "regressor_noise"
            check_keys(table, keys, required=keys[:2])
        _, problem = map(self._problem, draws.extremes())
        with located("problem"):
            jax.eval_shape(Source(problem).at, jax.ShapeDtypeStruct((), jnp.result_type(float)))

    def __call__(self, key: PRNGKeyArray, design: dict[str, Any] | None = None) -> Problem:
        return self._problem(self._draws.for_run(key, design))

    def _problem(self, draws: Draws) -> Problem:
        parts = {name: draws.build(x, f"problem.{name}") for name, x in self._table.items()}
        with located("problem"):
            return Problem(**parts)


def is_one_value(value: Any) -> bool:
    """Whether it stands for one number or signal, and is not a table of them by name."""
    return not isinstance(value, dict) or not value.keys().isdisjoint(_ONE_VALUE)


def _checked_values(name: str, values: Any) -> list[float]:
    if not isinstance(values, list) or not all(
        type(value) in (int, float) and abs(value) < 1e300 for value in values
    ):
        raise InputError(f"{name} must be a list of finite numbers, not {values!r}")
    pair = len(values) == 2
    fits, form = {
        "uniform": (pair and values[0] <= values[1], "[low, high]"),
        "log_uniform": (pair and 0 < values[0] <= values[1], "[low, high], both above 0"),
        "normal": (pair and values[1] >= 0, "[mean, standard deviation]"),
        "choice": (bool(values), "a list of at least one number"),
    }[name]
    if not fits:
        raise InputError(f"{name} must be {form}, not {values!r}")
    return [float(value) for value in values]


def _sample(name: str, values: list[float], key: PRNGKeyArray) -> Scalar:
    if name == "choice":
        return jax.random.choice(key, jnp.array(values))
    first, second = values
    if name == "normal":
        return first + second * jax.random.normal(key)
    if name == "uniform":
        return jax.random.uniform(key, minval=first, maxval=second)
    return jnp.exp(jax.random.uniform(key, minval=math.log(first), maxval=math.log(second)))


def _logged_signal(table: dict[str, Any], folder: Path) -> signals.Sampled:
    """Columns of a log as a signal, whose time is 0 at the first usable row."""
    from ..logs import read_log

    check_keys(
        table,
        ("kind", "path", "column", "time", "time_unit", "dt", *_READER_KEYS),
        ("path", "column"),
    )
    if ("time" in table) == ("dt" in table):
        raise InputError("give either time, the column of times, or dt, the step in seconds")
    if "time_unit" in table and "dt" in table:
        raise InputError("time_unit is that of the column time; dt is in seconds")
    several = isinstance(table["column"], list)
    columns = table["column"] if several else [table["column"]]
    names = [*columns, table.get("time", 1), table.get("sheet", 1)]
    texts = [table[key] for key in ("path", "encoding", "separator", "decimal") if key in table]
    if not columns or any(type(name) not in (str, int) for name in names):
        raise InputError("a column or a sheet is a name, or a number from 1")
    if not all(isinstance(text, str) for text in texts):
        raise InputError("path, encoding, separator and decimal must be text in quotes")
    log = read_log(folder / table["path"], **{k: table[k] for k in _READER_KEYS if k in table})
    selected = log.select(columns, table.get("time"), table.get("time_unit"))
    values = np.column_stack(selected.values)
    if selected.times:
        times = selected.times.seconds
    else:
        times = np.arange(len(values)) * positive_number("dt", table["dt"])
    check_forwards(times)
    usable = np.isfinite(times) & np.isfinite(values).all(axis=1)
    if skipped := int((~usable).sum()):
        warn(f"{table['path']}: {skipped:,} row(s) lack a number, so the row before holds on")
    times, values = times[usable], values[usable]
    lasting = np.diff(times, append=np.inf) > 0
    if lasting.sum() < 2:
        raise InputError(f"{table['path']} has fewer than two usable rows")
    values = values[lasting]
    return signals.Sampled(times[lasting] - times[0], values if several else values[:, 0])
