"""The loops that run an estimator. Each works with any `AbstractEstimator`.

`simulation` makes one run in continuous time, `sampled` runs on arrays of samples, `studies` makes
many runs, and `tuning` descends through them. Start with `simulation.simulate`. The modules here
serve them all: `digest` tells when a program must be compiled again, `dependence` reads from a
user's function what it depends on, and `summaries` prints results.
"""
