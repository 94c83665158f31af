"""A model and a record in, the parameters of least output error out.

Start with `parameters`, which lays out θ. `transfer` simulates a transfer function and `difference`
a difference equation, `search` finds where to start, and `descent` goes on to the minimum.
`uncertainty` gives the result's covariance, and `dynamics` its gains and poles.
"""
