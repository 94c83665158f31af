"""The loops that run an estimator. Each works with any chain of stages.

`simulation` makes one run in continuous time, `sampled` runs on arrays of samples, and `studies`
makes many runs. Start with `simulation.simulate`. The modules here serve all three: checks on a
user's arrays, standard errors for an estimator that has none, and the digests that tell when a
program must be compiled again.
"""
