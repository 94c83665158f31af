"""Fit systems with no guess: how many reach the optimum, and how soon beside other tools.

python experiments/system_fits.py nist [FOLDER] [--only NAME...]
python experiments/system_fits.py simulated [--seeds 2] [--first 0] [--only NAME...]
python experiments/system_fits.py records [--budget 30] [--tools TOOL...] [--only NAME...]

REGEN_JAX_DATA names the folder of measured records, and its `nist` is the default FOLDER.
"""

import argparse
import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import system_problems
from common import print_machine, print_table
from peers.record_fits import TOOLS
from system_problems import Problem

import regen_jax as rj

HERE = Path(__file__).parent
OPTIMISTIX_RECORDS = ("pelts", "tanks_plain")
# Like a peer, it gets its arguments as a pickle, and imports nothing else.
COLD_FIT = """
import json, pickle, sys
import regen_jax as rj
print(json.dumps(dict(rj.identify(**pickle.load(sys.stdin.buffer)).rmse)))
"""


class Outcome(NamedTuple):
    """One fit: its time, and each parameter's error as a share of its truth and in stderrs."""

    problem: Problem
    reached: bool
    seconds: float
    errors: np.ndarray
    scores: np.ndarray


def arguments(problem: Problem) -> dict[str, Any]:
    data = problem.logs if len(problem.logs) > 1 else problem.logs[0]
    return {"data": data, "system": problem.text, "time": problem.time, "weights": problem.weights}


def fit(problem: Problem) -> Outcome:
    """A refusal is a miss, and an interval that is not given does not hold the truth."""
    began, unknown = time.perf_counter(), np.full(len(problem.truth), np.nan)
    try:
        with warnings.catch_warnings(action="ignore"):
            fitted = rj.identify(**arguments(problem))
    except ValueError as error:
        print(f"{problem.name}: {error}", file=sys.stderr)
        return Outcome(problem, False, time.perf_counter() - began, unknown, unknown)
    seconds = time.perf_counter() - began
    found = {one.name: one for one in fitted.parameters}
    truth = problem.nearest_truth({name: one.value for name, one in found.items()})
    errors = np.abs([found[name].value - value for name, value in truth.items()])
    stderr = np.array([found[name].stderr for name in truth], float)
    scores = errors / np.where(np.isfinite(stderr), stderr, np.nan)
    reached = problem.cost(fitted.rmse) <= problem.limit
    return Outcome(problem, reached, seconds, errors / np.abs(list(truth.values())), scores)


def share(flags: list[Any]) -> str:
    return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.0%})" if flags else "")


def nist(problems: list[Problem]) -> None:
    """Some certified values are one of several equal optima, and then the digits may be few."""
    outcomes = []

    def row(problem: Problem) -> tuple[Any, ...]:
        outcomes.append(one := fit(problem))
        digits = -np.log10(one.errors.max() + 1e-11)
        return problem.name, "yes" if one.reached else "NO", digits, one.seconds

    print_table(["", "certified SSE", "digits of the values", "s"], map(row, problems))
    print(f"{share([one.reached for one in outcomes])} reach the certified sum of squares")


def simulated(problems: list[Problem]) -> None:
    """Intervals are counted over all fits, also those that missed the optimum."""
    outcomes: list[Outcome] = []

    def summary(label: str, some: list[Outcome]) -> list[Any]:
        held = [
            [z <= 1.96 for one in some if one.problem.correlated == kind for z in one.scores]
            for kind in (False, True)
        ]
        seconds = [one.seconds for one in some]
        reached = [one.reached for one in some]
        return [label, share(reached), *map(share, held), np.median(seconds), max(seconds)]

    def rows() -> Any:
        for name in dict.fromkeys(problem.name for problem in problems):
            some = [fit(problem) for problem in problems if problem.name == name]
            outcomes.extend(some)
            yield summary(name, some)
        yield summary("all", outcomes)

    intervals = [f"95% intervals that hold, {kind} noise" for kind in ("white", "correlated")]
    print_table(["", "reach the optimum", *intervals, "median, s", "longest, s"], rows())


def cold(command: list[str], given: dict[str, Any], limit: float) -> list[dict[str, Any]]:
    """The lines of JSON that a new process, with no compiled programs, prints within a limit."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
        path = os.pathsep.join(map(str, [HERE, HERE.parent]))
        settings |= {"JAX_COMPILATION_CACHE_DIR": folder, "PYTHONPATH": path}
        options = {"input": pickle.dumps(given), "env": settings, "capture_output": True}
        try:
            done = subprocess.run([sys.executable, *command], timeout=limit, **options)
        except subprocess.TimeoutExpired as late:
            printed = late.stdout or b""
        else:
            if done.returncode:
                raise RuntimeError(done.stderr.decode())
            printed = done.stdout
    return [json.loads(line) for line in printed.splitlines() if line.startswith(b"{")]


def ours(problem: Problem) -> list[Any]:
    """It runs once, and its time is the whole process's."""
    began = time.time()
    printed = cold(["-c", COLD_FIT], arguments(problem), 300)
    seconds, sse = time.time() - began, min(map(problem.cost, printed), default=math.inf)
    reached = sse <= problem.limit
    return [f"{sse:.6g}", "", share([reached]), "", "", "", seconds if reached else "MISSED"]


def peer(tool: str, problem: Problem, **settings: Any) -> list[Any]:
    """Its time is the set-up, and the n restarts for which (1 − p)ⁿ falls to 0.05.

    p is the share of restarts that reach the optimum. If none does, the time spent is a lower
    bound, with 95% confidence. The start from all ones is shown apart, with its set-up.
    """
    given = {"tool": tool, "name": problem.name, "logs": problem.logs, "limit": problem.limit}
    given |= {"outputs": list(problem.readings), **settings}
    began = time.time()
    lines = cold(["-m", "peers.record_fits"], given, settings["budget"] + 60)
    told = {key: value for line in lines for key, value in line.items()}
    if "sse" not in told:
        return ["", "", "", "", "", "", f"> {time.time() - began:.3g}"]
    sse, seconds = np.transpose([[line["sse"], line["seconds"]] for line in lines if "sse" in line])
    setup, (ones, *restarts) = told["ready"] - began, sse <= problem.limit
    each = seconds[1:].mean() if restarts else ""
    if any(restarts):
        count = 1 if all(restarts) else math.ceil(math.log(0.05) / math.log1p(-np.mean(restarts)))
        needed = setup + each * count
    else:
        needed = f"> {setup + seconds[1:].sum():.3g}"
    found = [f"{np.nanmin(sse):.6g}", setup + seconds[0] if ones else "missed", share(restarts)]
    return [*found, setup, told.get("compiling", ""), each, needed]


def records(problems: list[Problem], tools: list[str], **settings: Any) -> None:
    rows = (
        [p.name, tool, *(ours(p) if tool == "regen-jax" else peer(tool, p, **settings))]
        for p in problems
        for tool in tools
        if tool != "optimistix" or p.name in OPTIMISTIX_RECORDS
    )
    first = f"from {'the optimum' if settings['at_best'] else 'all ones'}, s"
    found = ["record", "tool", "least SSE", first, "starts that reach the optimum"]
    times = ["set-up, s", "of it compiling, s", "a start, s", "to the optimum, s"]
    print_table([*found, *times], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    of = {name: commands.add_parser(name) for name in ("nist", "simulated", "records")}
    for command in of.values():
        command.add_argument("--only", nargs="+", metavar="NAME", help="of the problems")
    of["nist"].add_argument("folder", nargs="?")
    of["simulated"].add_argument("--seeds", type=int, default=2, help="draws of each system")
    of["simulated"].add_argument("--first", type=int, default=0, help="seed")
    tools = ["regen-jax", *TOOLS]
    of["records"].add_argument("--tools", nargs="+", choices=tools, default=tools)
    of["records"].add_argument("--budget", type=float, default=30, help="s, a peer and record")
    of["records"].add_argument("--decades", type=float, default=2, help="of restarts, about 1")
    of["records"].add_argument("--at-best", action="store_true", help="start peers at the optimum")
    given, data = parser.parse_args(), os.environ.get("REGEN_JAX_DATA")

    def chosen(problems: list[Problem]) -> list[Problem]:
        some = [problem for problem in problems if problem.name in (given.only or [problem.name])]
        return some or parser.error("there is no such problem")

    print_machine()
    if given.command == "simulated":
        seeds = range(given.first, given.first + given.seeds)
        simulated(chosen([one for seed in seeds for one in system_problems.simulated(seed)]))
    elif given.command == "nist" and (given.folder or data):
        nist(chosen(system_problems.nist(given.folder or f"{data}/nist")))
    elif data:
        settings = {name: getattr(given, name) for name in ("budget", "decades", "at_best")}
        records(chosen(system_problems.records(data)), given.tools, **settings)
    else:
        print("skipped: set REGEN_JAX_DATA to the folder of measured records")


if __name__ == "__main__":
    main()
