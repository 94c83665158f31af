"""One run of an estimator on a problem, in continuous time.

Start with `simulate`, which checks its arguments, and go on to `run`, which integrates and judges
the result. `diagnostics` describes a signal before any estimator is chosen. The steps themselves
are in `integration`.
"""
