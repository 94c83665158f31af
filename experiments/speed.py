"""The whole table of speeds in one run, after the details of each. It takes about ten minutes.

python experiments/speed.py [COMMIT]

Given a commit, the table also has the ratios to that commit's first calls, which take far longer.
"""

import sys

import closed_loop_speed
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
    closed_loop, first = closed_loop_speed.closed_loop(), first_call.first_calls(*sys.argv[1:])
    rows = [(f"Cold: {name}, over {sys.argv[1]}", ratio) for name, ratio in first.items()]
    rows += [
        (f"The reference study, over {peer}", scalar["paper"] / scalar[peer])
        for peer in ("Numba", "C")
    ]
    rows += [
        (f"A study with q = 4 and `{name}`, over Numba", ratio) for name, ratio in vector.items()
    ]
    rows.append(("A closed loop, over Numba", closed_loop))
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
