"""Many runs at once: Monte Carlo studies, and sweeps over a grid of knobs.

Start with `monte_carlo`. It draws problems from a `family`, spreads them over `devices` and a
`cluster`, and gathers them into a `study`, with a `checkpoint` on the way.
"""
