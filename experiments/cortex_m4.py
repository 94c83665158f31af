"""Measure exported C on an emulated Cortex-M4, against recursive least squares written by hand.

    python experiments/cortex_m4.py [parts of the labels of the rows to run]

It needs arm-none-eabi-gcc with newlib, and qemu-system-arm. The peers always run. The emulator
counts instructions, not cycles: on the chip a load takes two, and a division or a root fourteen.
"""

import collections
import functools
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from common import print_table

import regen_jax as rj

rj.configure()  # before any estimator is made

ROWS, DT = 1000, 0.05
THETA = np.array([2.0, -3.0, 0.5, 1.0])
MODEL = rj.Equation("y'' + a1*y' + a0*y = b*u", ["a1", "a0", "b"], bandwidth=5.0)
FLOAT = {"parameters": 4, "dtype": np.float32}
DOUBLE = {"parameters": 4, "dtype": np.float64}

# The estimator, and the options of `export_c`.
CASES: dict[str, tuple[rj.Estimator, dict[str, Any]]] = {
    "`rls`, float": (rj.preset("rls"), FLOAT),
    "`robust`, float": (rj.preset("robust"), FLOAT),
    "`kalman`, float": (rj.preset("kalman"), FLOAT),
    "`paper`, float": (rj.preset("paper"), FLOAT),
    "`tracking`, float": (rj.preset("tracking"), FLOAT),
    "`adaptive`, float": (rj.preset("adaptive"), FLOAT),
    "`rls`, double": (rj.preset("rls"), DOUBLE),
    "`robust`, double": (rj.preset("robust"), DOUBLE),
    "`robust` with a model, float": (rj.preset("robust", model=MODEL), {"dtype": np.float32}),
}
# The type, whether it does the whole job or gives only θ̂, and whether its loops are unrolled.
PEERS = {
    "Bare peer, float": (np.float32, False, False),
    "Full peer, float": (np.float32, True, False),
    "Bare peer, unrolled, float": (np.float32, False, True),
    "Full peer, unrolled, float": (np.float32, True, True),
    "Bare peer, double": (np.float64, False, False),
    "Full peer, double": (np.float64, True, False),
}

HERE = Path(__file__).resolve().parent
BOARD = HERE / "board"
COMPILER, SIZE, EMULATOR = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
FLAGS = [
    *("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"),
    *("-O2", "-std=c99", "-fno-math-errno", "-ffunction-sections"),
]
LINK = ["-nostartfiles", "-Wl,--gc-sections", "-T", BOARD / "board.ld", "--specs=rdimon.specs"]
# Each instruction takes 2¹⁰ ns of the board's time and its timer ticks every 40 ns, so a reading
# that is a tick out still rounds to the right count.
SHIFT = 10
TICKS_PER_INSTRUCTION = 2**SHIFT / 40
MACHINE = [
    *("-machine", "mps2-an386", "-nodefaults", "-display", "none", "-semihosting"),
    *("-icount", f"shift={SHIFT},sleep=off"),
]


class Measured(NamedTuple):
    """Sizes are in bytes. `static` is the RAM of globals, such as the C library's for errno."""

    flash: int
    state: int
    static: int
    stack: int
    instructions: np.ndarray
    theta: np.ndarray
    failures: int | None


def run(folder: Path, *command: Any) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def regression(parameters: int) -> np.ndarray:
    """Rows of ψ and then w."""
    random = np.random.default_rng(0)
    regressor = random.normal(size=(ROWS, parameters))
    output = regressor @ np.resize(THETA, parameters) + 0.1 * random.normal(size=ROWS)
    return np.column_stack([regressor, output])


def plant_signals(names: Sequence[str]) -> np.ndarray:
    """Rows of the signals of y'' + 0.8y' + 4y = 3u, from rest."""
    ts = DT * np.arange(ROWS)
    u = np.sin(0.7 * ts) + np.sin(1.9 * ts) + np.sin(3.1 * ts)
    y = scipy.signal.lsim(([3.0], [1.0, 0.8, 4.0]), u, ts)[1]
    signals = {"u": u, "y": y + 0.01 * np.random.default_rng(0).normal(size=ROWS)}
    return np.column_stack([signals[name] for name in names])


def sizes(folder: Path) -> tuple[int, int]:
    """The flash and the static RAM of rig.o, linked with only what it needs from the libraries."""
    roots = "-Wl,--entry=rig_update,--require-defined=rig_init"
    run(folder, COMPILER, *FLAGS, *LINK, roots, "rig.o", "-lm", "-o", "alone.elf")
    text, data, bss = map(int, run(folder, SIZE, "alone.elf").splitlines()[1].split()[:3])
    return text + data, data + bss


def instructions(ticks: Sequence[float], nothing: float) -> np.ndarray:
    """From a function's first instruction to its return. An empty function has one."""
    return np.rint((np.array(ticks) - nothing) / TICKS_PER_INSTRUCTION).astype(int) + 1


def measure(folder: Path, source: Path, samples: np.ndarray, options: Sequence[str]) -> Measured:
    """Build `source` with the harness, and with its self-test if it has one, and run it."""
    run(folder, COMPILER, *FLAGS, *options, "-c", source, "-o", "rig.o")
    harness = [BOARD / "startup.c", BOARD / "timing.S", BOARD / "main.c", *folder.glob("*_test.c")]
    macros = [f'-DHEADER="{source.with_suffix(".h")}"', "-DRIG_NO_MAIN", *options]
    run(folder, COMPILER, *FLAGS, *LINK, *macros, *harness, "rig.o", "-lm", "-o", "board.elf")
    samples.tofile(folder / "samples.bin")
    print(run(folder, EMULATOR, *MACHINE, "-kernel", "board.elf"), end="", file=sys.stderr)

    found = collections.defaultdict(list)
    for name, value in map(str.split, (folder / "results.txt").read_text().splitlines()):
        found[name].append(float(value))
    loops, updates = (instructions(found[name], *found["nothing"]) for name in ("loop", "update"))
    if list(loops) != [4 * turns + 2 for turns in found["turns"]] or found["loop_stack"] != [16]:
        sys.exit(f"the known loops measure {loops} instructions and {found['loop_stack']} bytes")
    if len(updates) != len(samples):
        sys.exit(f"the board read {len(updates)} samples of {len(samples)}")
    flash, static = sizes(folder)
    state, stack = int(*found["state"]), int(*found["stack"])
    failures = int(*found["failures"]) if "failures" in found else None
    return Measured(flash, state, static, stack, updates, np.array(found["theta"]), failures)


@functools.cache
def peer(parameters: int, dtype: Any, full: bool, unrolled: bool) -> tuple[Measured, np.ndarray]:
    """What the board measured, and NumPy's θ̂ from the same samples."""
    samples = regression(parameters).astype(dtype)
    real = "float" if dtype == np.float32 else "double"
    options = [f"-DRIG_PARAMETERS={parameters}", f"-DRLS_REAL={real}"]
    options += [f"-DRLS_FULL={full:d}", f"-DRLS_UNROLLED={unrolled:d}"]
    with tempfile.TemporaryDirectory() as folder:
        measured = measure(Path(folder), HERE / "peers" / "rls.c", samples, options)
    exact = samples.astype(float)
    return measured, np.linalg.lstsq(exact[:, :-1], exact[:, -1])[0]


def exported(estimator: rj.Estimator, options: dict[str, Any]) -> tuple[Measured, np.ndarray]:
    """What the board measured, and the θ̂ of `fit` in double precision from the same samples."""
    model = estimator.model
    samples = regression(options["parameters"]) if model is None else plant_signals(model.signals)
    samples = samples.astype(options.get("dtype", float))
    with tempfile.TemporaryDirectory() as folder:
        rj.export_c(estimator, folder, dt=DT, name="rig", **options)
        measured = measure(Path(folder), Path(folder) / "rig.c", samples, [])
    exact = samples.astype(float)
    if model is None:
        fit = rj.fit(estimator, exact[:, :-1], exact[:, -1], dt=DT)
    else:
        fit = rj.fit(estimator, dict(zip(model.signals, exact.T, strict=True)), dt=DT)
    return measured, np.asarray(fit.theta[-1])


def row(label: str, measured: Measured, theta: np.ndarray, peers: Sequence[Measured]) -> list[Any]:
    mean, failures = measured.instructions.mean(), measured.failures
    counts = *measured[:4], mean, measured.instructions.max()
    return [
        label,
        *(f"{count:,.0f}" for count in counts),
        *([f"{mean / each.instructions.mean():.2f}" for each in peers] or "–––"),
        {None: "–", 0: "passed"}.get(failures, f"{failures} FAILED"),
        f"{np.abs(measured.theta - theta).max():.0e}",
    ]


def peers(parameters: int | None = None, dtype: Any = np.float64, **_: Any) -> list[Measured]:
    """The peers for an export's options. None takes a model."""
    kinds = (False, False), (True, False), (True, True)
    return [peer(parameters, dtype, *kind)[0] for kind in kinds if parameters]


def rows(filters: Sequence[str]) -> Iterator[list[Any]]:
    for label, (dtype, full, unrolled) in PEERS.items():
        yield row(label, *peer(len(THETA), dtype, full, unrolled), peers(len(THETA), dtype))
    for label, (estimator, options) in CASES.items():
        if not filters or any(part in label for part in filters):
            yield row(label, *exported(estimator, options), peers(**options))


if __name__ == "__main__":
    for tool in (COMPILER, EMULATOR):
        if not shutil.which(tool):
            sys.exit(f"{tool} is not installed")
        print(run(HERE, tool, "--version").splitlines()[0])
    print(f"{' '.join(FLAGS)}\nSizes in bytes, and instructions for each of {ROWS:,} samples\n")
    header = ["Estimator", "Flash", "State", "Static", "Stack", "Mean", "Worst"]
    header += ["÷ bare", "÷ full", "÷ full, unrolled"]
    print_table([*header, "Self-test", "Error of θ̂"], rows(sys.argv[1:]))
