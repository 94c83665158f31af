"""The whole table of speeds in one run, after the details of each. It takes about 15 minutes."""

import subprocess
import sys
from pathlib import Path

import first_call
import fit_speed
import study_speed
from common import print_machine, print_table

import regen_jax as rj

if __name__ == "__main__":
    rj.configure()
    print_machine()
    scalar, vector = study_speed.scalar(), study_speed.vector()
    fits, updates = fit_speed.fits(), fit_speed.updates()
    first_call.first_calls()
    # In a process of its own, whose memory does not hold the peers.
    subprocess.run([sys.executable, Path(__file__).with_name("growth.py")], check=True)
    rows = [
        (f"The reference study, over {peer}", scalar["paper"] / scalar[peer])
        for peer in ("Numba", "C")
    ]
    rows += [
        (f"A study with q = 4 and `{name}`, over Numba", ratio) for name, ratio in vector.items()
    ]
    for ours, peer in (("robust", "polars-ds"), ("robust", "Numba"), ("tracking", "robust")):
        rows += [
            (f"`fit` with `{ours}`, q = {q}, {count:,} rows, over {peer}", each[ours] / each[peer])
            for (q, count), each in fits.items()
        ]
    rows += [
        (f"`Online.update`, q = {q}, over padasip", each["robust"] / each["padasip"])
        for q, each in updates.items()
    ]
    print_table(["", "ratio of times"], rows)
