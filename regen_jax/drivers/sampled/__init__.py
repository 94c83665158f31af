"""Running an estimator on samples: a whole array with `fit`, or one at a time with `Online`.

Start with `step`, which takes in one row, and `loop`, which runs that over many. `stepper` is the
compiled form of the loop, for all but the calls under `jit`, `vmap` or `grad`. Two things run
beside the estimator: `monitor` says when its standard errors mislead, and `sandwich` corrects them
for `cov_type="HAC"`.
"""
