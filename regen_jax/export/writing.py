"""`export_c`: check the arguments, make the three texts, and write them."""

import contextlib
import itertools
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from ..core import seals
from ..core.arguments import argument
from ..core.atomic import FilePath, atomic_write, check_replaceable
from ..core.errors import InputError, warn
from ..core.estimator import AbstractEstimator, checked_estimator
from ..core.numerics import positive_number
from ..drivers.sampled.measured import row_shape
from ..drivers.sampled.sandwich import CovType, is_hac
from .doubts import doubts
from .header import header
from .self_test import self_test
from .source import source
from .step import translated_step
from .target import SIGNATURE, Target, checked_name
from .trial import checked_samples, made_up


def export_c(
    estimator: AbstractEstimator,
    folder: FilePath,
    parameters: int | None = None,
    *,
    dt: float,
    name: str = "estimator",
    dtype: DTypeLike = np.float64,
    outputs: int = 1,
    cov_type: CovType = "nonrobust",
    samples: Any = None,
) -> list[Path]:
    """Write an estimator as C, for a microcontroller or a robot.

    The code gives what `fit` gives, a sample at a time. It is strict C99 that also compiles as
    C++, with no heap, no globals and no loop without a bound, and it needs only the maths library.
    Stages of your own are translated too. Exporting needs no compiler.

    Args:
        estimator: From `preset` or `tune`, or an `Estimator` of your own. Its knobs are built in.
        folder: Where the files go. It is made if need be. An earlier export is replaced, unless
            it has been edited. That, or any other file with one of the names, is an error.
        parameters: q, the length of the regressor. Leave it out if the estimator has a model.
        dt: The time between samples, in seconds.
        name: A C identifier, which starts the name of each file, type and function.
        dtype: `np.float64` for double, or `np.float32` for float. Float is tried against double,
            with a warning if it would lose the estimate. It is refused if it gives a wrong value
            as identified on your `samples`.
        outputs: m, if each sample has several measurements.
        cov_type: As in `fit`, except that None is `"nonrobust"`.
        samples: A record from your own system, on which float is tried, and whose start goes into
            the self-test unless it is idle. Each row is ψ and then w. With a model, give the
            signals by name. By default the samples are made up, and an observer's obey its system.

    Returns:
        The header `name.h`, the source `name.c` and the self-test `name_test.c`.

    Examples:
        >>> files = rj.export_c(rj.preset("robust"), "firmware", parameters=2, dt=0.05, name="rig")
        >>> [file.name for file in files]
        ['rig.h', 'rig.c', 'rig_test.c']
    """
    estimator, dtype = checked_estimator(estimator), _checked_dtype(dtype)
    if parameters is None and estimator.model is None:
        raise InputError(f"give {argument('parameters')}, the length of the regressor")
    shape, dt = row_shape(estimator, parameters, outputs), positive_number("dt", dt)
    target = Target(estimator, shape, dt, dtype, is_hac(cov_type), checked_name(name))
    folder = _checked_folder(folder)
    paths = [folder / f"{name}{ending}" for ending in (".h", ".c", "_test.c")]
    for path in paths:
        check_replaceable(path, _is_exported)
    samples = None if samples is None else checked_samples(target, samples)
    with target.in_precision(dtype) as own:
        step = translated_step(own)
    invented = made_up(target, step.observed)
    found = list(doubts(target, step, samples, invented))
    test = self_test(target, step, samples, invented)
    texts = header(target, step, found), source(target, step), test
    for doubt in found:  # first, so that a warning made into an error leaves no files
        warn(doubt)
    _write(folder, dict(zip(paths, texts, strict=True)))
    return paths


def _checked_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f"dtype must be float32 or float64, not {dtype!r}")


def _checked_folder(folder: Any) -> Path:
    try:
        path = Path(folder)
    except TypeError:
        raise InputError(f"folder must be a path, not {folder!r}") from None
    if files := [part for part in (path, *path.parents) if part.exists() and not part.is_dir()]:
        raise InputError(f"cannot write to the folder {path}: {files[0]} is a file")
    return path


def _is_exported(path: Path) -> bool:
    """Whether the file is an unedited export, or an export with no seal to tell by."""
    return seals.is_unedited(path, lambda content: SIGNATURE.encode() in content)


def _keep_if_unsealed(path: Path) -> None:
    """Copy an earlier release's export to a .bak, as nothing shows whether it has been edited."""
    old = path.read_bytes() if path.exists() else b""
    if old and seals.MARK not in old:
        copies = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
        copy = next(copy for copy in copies if not os.path.lexists(copy))
        warn(f"{path} has no checksum to show that it is unedited, so it is kept as {copy.name}")
        shutil.copy(path, copy)


def _write(folder: Path, texts: dict[Path, str]) -> None:
    """Write all the files or none, as a header suits only its own source."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from error
    with contextlib.ExitStack() as files:
        for path, text in texts.items():
            file = files.enter_context(atomic_write(path, _is_exported))
            _keep_if_unsealed(path)
            file.write(seals.sealed(f"{text}\n/* {seals.BLANK} */\n".encode("ascii")))
            file.flush()
