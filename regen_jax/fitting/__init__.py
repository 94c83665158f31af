"""A model and a record in, the parameters of least output error out.

Start with `parameters`, and then `transfer`, which simulates a transfer function and descends, and
`search`, which finds where to start. `uncertainty` gives the covariance of the result, and
`dynamics` its gains and poles.
"""
