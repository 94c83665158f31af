"""Running an estimator on samples: a whole array with `fit`, or one at a time with `Online`.

Start with `loop`, which both share. `long_records` is the fast path of `fit` for many rows.
"""
