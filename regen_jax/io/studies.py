"""The results of a study as an .npz file, which NumPy opens as it is."""

import contextlib
import dataclasses
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from ..core.archive import FilePath, Format, read_archive, write_archive
from ..core.errors import InputError
from ..drivers.simulation.integration.status import Status
from ..drivers.studies.study import Study, flattened, nested

STUDY = Format("regen-jax study", 2)

_IN_HEADER = ("t1", "dt", "suggested_dt", "settle", "scenario", "estimator", "versions")
_NAMES = ("names", "states")
_NOT_BY_RUN = ("key", "ts", "quantiles", "bands", "observed_bands")


def save_study(path: FilePath, study: Study) -> None:
    """Write every run's results, with the seed and the versions of the packages that made them.

    Args:
        path: The .npz file to write, which `numpy.load` can open too. It may replace an earlier
            study, and no other file.
        study: What `monte_carlo` gave.
    """
    if not isinstance(study, Study):
        raise InputError(f"expected a Study, not {type(study).__name__}")
    values = {field.name: getattr(study, field.name) for field in dataclasses.fields(study)}
    header = {name: values.pop(name) for name in _IN_HEADER + _NAMES}
    header["seed"] = int(study.key[1]) if study.key[0] == 0 else None
    header["versions"] = study.versions or {
        "regen-jax": __version__,
        **{name: metadata.version(name) for name in ("jax", "diffrax", "equinox")},
    }
    arrays = {name: array for name, array in flattened(values).items() if array is not None}
    write_archive(path, STUDY, header, arrays)


def load_study(path: FilePath) -> Study:
    """Read a saved study.

    Args:
        path: What `save_study`, `regen-jax study` or `regen-jax tune` wrote.

    Returns:
        The study.
    """
    header, arrays = read_archive(path, STUDY)
    values: dict[str, Any] = {name: header.get(name) for name in _IN_HEADER}
    with contextlib.suppress(TypeError):
        values |= {x: tuple(map(str, header[x])) for x in _NAMES if header.get(x) is not None}
        study = Study(**values | nested(arrays))
        by_run = (x for name, x in arrays.items() if name.partition(".")[0] not in _NOT_BY_RUN)
        whole = all(len(array) == study.runs for array in by_run)
        parts = study.observed_error, study.observed_identified, study.observed_bounds
        whole &= all(name in part for part in parts for name in study.states)
        if whole and np.isin(study.status, list(Status)).all() and study.t1 > 0:
            return study
    raise InputError(f"{path} is damaged: its arrays are not those of a study")
