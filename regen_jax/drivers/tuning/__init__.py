"""Tuning knobs by gradient descent through the simulation.

Start with `tune`, the loop. `objective` scores one batch of runs with one of the `losses`, and
`descent` takes a step in `coordinates` that keep every knob in its range.
"""
