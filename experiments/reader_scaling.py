"""Whether a log of ten times the rows takes ten times the time and the memory, in each format.

Each read is in a process of its own. Time is CPU time, and memory is the peak above that of the
idle process. Linux only.
"""

import json
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

from regen_jax.logs import read_log, stream_rows

ROWS = 100_000
Writer = Callable[[pd.DataFrame, Path], object]


def experiment(rows: int) -> pd.DataFrame:
    noise = np.random.default_rng(0).normal(size=rows)
    steps = np.arange(rows)
    return pd.DataFrame({"t": steps / 100, "u": steps // 500 % 2 * 40, "y": (20 + noise).round(4)})


def dated(frame: pd.DataFrame) -> pd.DataFrame:
    steps = pd.to_timedelta(10 * np.arange(len(frame)), unit="ms")
    return frame.assign(t=pd.Timestamp("2024-03-01") + steps)


def lines(form: str, head: str = "") -> Writer:
    def write(frame: pd.DataFrame, path: Path) -> None:
        clock = dated(frame)["t"].dt.strftime("%H:%M:%S.%f")
        rows = enumerate(zip(clock, frame["t"], frame["u"], frame["y"], strict=True))
        texts = (form.format(k=k, at=at, t=t, u=u, y=y) + "\n" for k, (at, t, u, y) in rows)
        path.write_text(head + "".join(texts))

    return write


# By name: the file's suffix, its writer, and the column of times.
FORMATS: dict[str, tuple[str, Writer, str]] = {
    "CSV": ("csv", lambda frame, path: frame.to_csv(path, index=False), "t"),
    "CSV with dates": ("csv", lambda frame, path: dated(frame).to_csv(path, index=False), "t"),
    "Oscilloscope": (
        "csv",
        lines("{k},{u},{y},", "X,u,y,Start,Increment\nSequence,V,V,0,1\n"),
        "X",
    ),
    "Serial monitor": ("txt", lines("{at} -> {u},{y}", "u,y\n"), "time"),
    "name:value": ("txt", lines("t:{t},u:{u},y:{y}"), "t"),
    "Teleplot": ("txt", lines(">t:{t}\n>u:{u}\n>y:{y}"), "t"),
    "Long form": ("csv", lines("u,{u},{t}\ny,{y},{t}", "name,value,t\n"), "t"),
    "JSON lines": ("json", lambda f, path: f.to_json(path, orient="records", lines=True), "t"),
    "JSON records": ("json", lambda frame, path: frame.to_json(path, orient="records"), "t"),
    "JSON columns": ("json", lambda f, path: path.write_text(json.dumps(f.to_dict("list"))), "t"),
    "Parquet": ("parquet", lambda frame, path: frame.to_parquet(path), "t"),
    "Parquet with dates": ("parquet", lambda frame, path: dated(frame).to_parquet(path), "t"),
    "xlsx": ("xlsx", lambda frame, path: dated(frame).to_excel(path, index=False), "t"),
    "mat": ("mat", lambda frame, path: scipy.io.savemat(path, frame.to_dict("list")), "t"),
    "npz": (
        "npz",
        lambda frame, path: np.savez(path, t=frame["t"], u=frame["u"], y=frame["y"]),
        "t",
    ),
    "CSV from a pipe": ("pipe", lambda frame, path: frame.to_csv(path, index=False), "t"),
}
FEWER_ROWS = {"xlsx": 10, "CSV from a pipe": 5}  # by this factor, as they are slow


def read(path: Path, clock: str) -> None:
    if path.suffix != ".pipe":
        read_log(path).select(["u", "y"], clock)
        return
    with path.open("rb") as file:
        for _ in stream_rows(file, ["u", "y"], time=clock):
            pass


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def cost(path: Path, tiny: Path, clock: str) -> tuple[float, float]:
    read(tiny, clock)  # so that imports are not counted
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    idle, began = megabytes("VmRSS"), time.process_time()
    read(path, clock)
    return time.process_time() - began, megabytes("VmHWM") - idle


def measure(name: str, folder: Path) -> tuple[object, ...]:
    suffix, write, clock = FORMATS[name]
    rows = ROWS // FEWER_ROWS.get(name, 1)
    tiny, *paths = (folder / f"{size}.{suffix}" for size in (100, rows, 10 * rows))
    for path in (tiny, *paths):
        write(experiment(int(path.stem)), path)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(cost, (path, tiny, clock)) for path in paths)
    growth = large[1] / small[1] if small[1] > 1 else "none"
    return name, f"{10 * rows:,}", large[0], large[0] / small[0], round(large[1]), growth


if __name__ == "__main__":
    from common import print_machine, print_table  # the workers need no JAX

    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["Format", "Rows", "CPU s", "× a tenth's", "MB", "× a tenth's"],
            (measure(name, Path(scratch)) for name in FORMATS),
        )
