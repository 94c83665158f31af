"""Many runs at once: Monte Carlo studies, and sweeps over a grid of knobs.

Start with `monte_carlo`. Its `ensemble` draws problems from a `family`. They are spread over
`devices` and a `cluster`, and gathered into a `study`, with a `checkpoint` on the way.
"""
