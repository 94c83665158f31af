"""Time first calls, each in a new process with no compiled programs on disk.

python experiments/first_call.py [COMMIT]

Given a commit, it also prints the ratios to that commit's first calls in the same run.
"""

import compileall
import io
import math
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import fit_jobs
import numpy as np
from common import print_machine, print_table

ROOT = Path(__file__).parent.parent
# Each job is run again for the best of so many times, unless it took longer than QUICK seconds.
ROUNDS, QUICK, TIMEOUT = 3, 40, 400

# A script prints the seconds of its first call, and then those of any later ones.
CELL = """
import time, jax, jax.numpy as jnp, regen_jax as rj
rj.configure()

def cell(least=15.0, t1=10.0, dt=0.01):
    began = time.perf_counter()

    def family(key):
        c, k, noise = jax.random.split(key, 3)
        return rj.Plant(
            dynamics=lambda t, x, u, p: jnp.array([x[1], -p[0] * x[1] - p[1] * jnp.sin(x[0])]),
            initial=[1.5, 0.0],
            theta=jnp.array([
                jax.random.uniform(c, minval=0.1, maxval=0.5),
                jax.random.uniform(k, minval=least, maxval=35.0),
            ]),
            measure=lambda t, x: {"angle": x[0]},
            noise={"angle": rj.signals.GaussianNoise(noise, std=0.02, dt=0.01)},
        )

    model = rj.Equation("angle'' + c*angle' + k*sin(angle) = 0", ["c", "k"], bandwidth=4.0)
    study = rj.monte_carlo(rj.preset("robust", model=model), family, runs=64, key=0, t1=t1, dt=dt)
    assert not study.failed and study.rmse.max() < 0.1
    return time.perf_counter() - began

print(cell(), cell(), cell(least=20.0), cell(t1=12.0), cell(dt=0.005))
"""
LATER = "the same cell again", "with another number", "with another `t1`", "with another `dt`"
WING_ROCK = (ROOT / "examples" / "wing_rock.py").read_text("utf-8").partition("\noptions =")[0]
CLOSED_LOOP = f"""{WING_ROCK}
import time
began = time.perf_counter()
options = dict(key=0, t1=5.0, dt=0.01, solver="sampled", loss="cost", batch=16, validation=16)
rj.tune(estimator, aircraft, design=1.0, steps=1, **options)
print(time.perf_counter() - began)
"""
_LOG = f"{ROOT}/regen_jax/scenarios/step-test.csv"
_COMMAND = "-m", "regen_jax"
_FIT = *_COMMAND, "fit", _LOG, "--time=time", "--input=power", "--output=temperature"
JOBS = {
    "a first study of a pendulum, 64 runs": ("-c", CELL),
    "the first tuning step of a closed loop with six parameters": ("-c", CLOSED_LOOP),
    "`regen-jax tune reference`": (*_COMMAND, "tune", "reference"),
    "`regen-jax study ring-down --runs 256`": (*_COMMAND, "study", "ring-down", "--runs=256"),
    "`regen-jax fit`, 401 rows, `arx:2,2,1`": (*_FIT, "--model=arx:2,2,1"),
    "`regen-jax fit`, 401 rows, `tf:2`": (*_FIT, "--model=tf:2"),
}


def checked_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", "--format=zip", commit, "regen_jax"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)
    return folder


def seconds(arguments: tuple[str, ...], library: Path) -> list[float]:
    """Those that a script prints, or those of a whole command."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
        settings |= {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": str(library)}
        options = {"cwd": folder, "env": settings, "capture_output": True, "timeout": TIMEOUT}
        began = time.perf_counter()
        try:
            printed = subprocess.run([sys.executable, *arguments], check=True, **options).stdout
        except subprocess.TimeoutExpired:
            return [math.inf]
        whole = time.perf_counter() - began
    return list(map(float, printed.splitlines()[-1].split())) if arguments[0] == "-c" else [whole]


def best_times(arguments: tuple[str, ...], libraries: list[Path]) -> list[np.ndarray]:
    """The libraries take turns."""
    rounds = [[seconds(arguments, library) for library in libraries]]
    if max(first for first, *_ in rounds[0]) < QUICK:
        rounds += [[seconds(arguments, library) for library in libraries] for _ in range(1, ROUNDS)]
    return [np.min(each, axis=0) for each in zip(*rounds, strict=True)]


def first_calls(commit: str | None = None) -> dict[str, float]:
    """Print the times. With a commit, give the ratio of each to that commit's first call."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        libraries = [ROOT, *([checked_out(commit, Path(folder) / "old")] if commit else [])]
        for library in libraries:  # as pip does
            compileall.compile_dir(library / "regen_jax", quiet=1)
        for name, arguments in (JOBS | fit_jobs.jobs(Path(folder))).items():
            ours, *others = best_times(arguments, libraries)
            for label, taken in zip((name, *LATER), ours, strict=False):
                rows.append(
                    (label, taken, *(x for old in others for x in (old[0], taken / old[0])))
                )
    print_table(["", "s", *([f"{commit}, s", "ratio"] if commit else [])], rows)
    return {row[0]: row[-1] for row in rows} if commit else {}


if __name__ == "__main__":
    print_machine()
    first_calls(*sys.argv[1:])
