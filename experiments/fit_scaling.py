"""Whether ten times the rows, columns or trials take at most twelve times the time and the memory.

python experiments/fit_scaling.py [part of a case's name]

Each fit is of a CSV file, by the command line, in a process of its own that has compiled already.
Time is CPU time, and memory is the peak above that of the idle process. Linux only.
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import print_machine, print_table
from reader_scaling import megabytes
from scipy import signal

from regen_jax.cli.main import main


class Size(NamedTuple):
    rows: int
    inputs: int = 1
    trials: int = 1


ROWS = Size(100_000), Size(1_000_000)
COLUMNS = Size(100_000, inputs=5), Size(100_000, inputs=50)
TRIALS = Size(70_000, trials=100), Size(700_000, trials=1000)
EQUATION = "y'' + a*y' + b*y = c*u0"
CASES: dict[str, tuple[list[str], tuple[Size, Size]]] = {
    "rows: linear": (["--model", "linear"], ROWS),
    "rows: arx:2,2,1": (["--model", "arx:2,2,1"], ROWS),
    "rows: tf:2": (["--model", "tf:2"], ROWS),
    "rows: an equation": (["--equation", EQUATION, "--bandwidth", "10"], ROWS),
    "columns: linear": (["--model", "linear"], COLUMNS),
    "trials: arx:2,2,1": (["--model", "arx:2,2,1", "--trial", "trial"], TRIALS),
    "trials: tf:2": (["--model", "tf:2", "--trial", "trial"], TRIALS),
    "trials: an equation": (
        ["--equation", EQUATION, "--bandwidth", "10", "--trial", "trial"],
        TRIALS,
    ),
}


def write(size: Size, path: Path) -> None:
    """A log of two lags in series, of 0.2 s and 0.08 s, driven by steps."""
    random, rows = np.random.default_rng(0), np.arange(size.rows)
    inputs = np.repeat(random.normal(size=(size.inputs, size.rows // 50)), 50, axis=1).round(2)
    numerator, denominator, _ = signal.cont2discrete(([62.5], [1, 17.5, 62.5]), 0.01)
    output = signal.lfilter(numerator[0], denominator, inputs.sum(axis=0))
    columns = {"t": rows / 100, "y": (output + 0.02 * random.normal(size=size.rows)).round(4)}
    columns |= {f"u{number}": column for number, column in enumerate(inputs)}
    if size.trials > 1:
        columns["trial"] = rows * size.trials // size.rows
    pd.DataFrame(columns).to_csv(path, index=False)


def cost(path: Path, tiny: Path, options: list[str]) -> tuple[float, float]:
    def run(log: Path) -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            try:
                main(["fit", str(log), "--time", "t", *options])
            except SystemExit as end:
                assert not end.code, options

    run(tiny)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    idle, began = megabytes("VmRSS"), time.process_time()
    run(path)
    return time.process_time() - began, (megabytes("VmHWM") - idle) * 1.024**2


def measure(name: str, folder: Path) -> tuple[object, ...]:
    options, sizes = CASES[name]
    costs = []
    for size in sizes:
        both = size, Size(5000, size.inputs, min(size.trials, 20))
        paths = [folder / "{}-{}-{}.csv".format(*one) for one in both]
        for one, path in zip(both, paths, strict=True):
            if not path.exists():
                write(one, path)
        inputs = [word for number in range(size.inputs) for word in ("--input", f"u{number}")]
        columns = [] if "--equation" in options else ["--output", "y", *inputs]
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            costs.append(pool.apply(cost, (*paths, options + columns)))
    (short, less), (seconds, peak) = costs
    more = sizes[1].rows - sizes[0].rows
    each = round(1e6 * (peak - less) / more) if sizes == ROWS else ""
    return name, f"{sizes[1].rows:,}", seconds, seconds / short, round(peak), peak / less, each


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["Case", "Rows", "CPU s", "× a tenth's", "MB", "× a tenth's", "Bytes a further row"],
            (measure(name, Path(scratch)) for name in CASES if " ".join(sys.argv[1:]) in name),
        )
