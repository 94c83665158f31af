"""Compiling loop.c for this machine, and calling it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]


def compiled_study() -> Callable[..., np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("loop.c"), Path(folder) / "loop"
        # Linked without fast maths, which would change the whole process's floating point.
        subprocess.run(["gcc", *_FLAGS, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["gcc", "-shared", "-fopenmp", f"{built}.o", "-o", built, "-lm"], check=True)
        function = ctypes.CDLL(str(built)).study
    floats, words = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.uint32))
    function.argtypes = [ctypes.c_long, *[floats] * 3, words, ctypes.c_double, floats, floats]

    def study(size: np.ndarray, *rest: np.ndarray | float) -> np.ndarray:
        estimates, energies = np.empty(size.size), np.empty(size.size)
        function(size.size, size, *rest, estimates, energies)
        return estimates

    return study
