"""Time whole processes, from Python's start to its exit.

python experiments/first_call.py [COMMIT]

*Cold* is with no compiled programs on disk, and *warm* is with those that the cold run left there.
Given a commit, it also prints the ratios to that commit's times in the same run.
"""

import compileall
import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
from common import print_machine, print_table

ROOT = Path(__file__).parent.parent
ROUNDS = 2

EIGHT_FITS = """
import numpy as np, regen_jax as rj
rj.configure()
random = np.random.default_rng(0)
for rows in (100, 230, 517, 1000, 1300, 2500, 4000, 7000):
    regressor = random.normal(size=(rows, 4))
    result = rj.fit(rj.preset("robust"), regressor, regressor @ [2.0, -3.0, 0.5, 1.0])
    assert np.allclose(np.asarray(result.theta)[-1], [2.0, -3.0, 0.5, 1.0])
"""
_LOG = f"{ROOT}/regen_jax/scenarios/step-test.csv"
_FIT = "-m", "regen_jax", "fit", _LOG, "--time=time", "--input=power", "--output=temperature"
JOBS = {
    "`regen-jax study ring-down --runs 256`": (
        "-m",
        "regen_jax",
        "study",
        "ring-down",
        "--runs=256",
    ),
    "`fit` on eight records of different lengths": ("-c", EIGHT_FITS),
    "`regen-jax fit`, 401 rows, `arx:2,2,1`": (*_FIT, "--model=arx:2,2,1"),
    "`regen-jax fit`, 401 rows, `tf:2`": (*_FIT, "--model=tf:2"),
    "`regen-jax tune reference`": ("-m", "regen_jax", "tune", "reference"),
}


def checked_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", "--format=zip", commit, "regen_jax"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)
    return folder


def cold_and_warm(arguments: tuple[str, ...], library: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": str(library)}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        settings = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"} | cache
        times = []
        for _ in range(2):
            began = time.perf_counter()
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
    return times


def first_calls(commit: str | None = None) -> None:
    header, rows = ["", "cold, s", "warm, s"], []
    with tempfile.TemporaryDirectory() as folder:
        libraries = [ROOT]
        if commit:
            libraries.append(checked_out(commit, Path(folder)))
            header += [f"cold / {commit}", f"warm / {commit}"]
        for library in libraries:  # as pip does
            compileall.compile_dir(library / "regen_jax", quiet=1)
        for name, arguments in JOBS.items():
            rounds = [[cold_and_warm(arguments, each) for each in libraries] for _ in range(ROUNDS)]
            ours, *others = np.min(rounds, axis=0)
            rows.append((name, *ours, *(ratio for other in others for ratio in ours / other)))
    print_table(header, rows)


if __name__ == "__main__":
    print_machine()
    first_calls(*sys.argv[1:])
