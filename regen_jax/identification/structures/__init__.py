"""What a model is, and the two simplest: static regression and ARX.

Start with `regression`, the interface, and then `linear`. `dynamics` reads gains and poles from a
fitted model, and `uncertainty` gives the covariance of its parameters. `sequences` filters rows.
"""
