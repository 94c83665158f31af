"""Integrating an estimator together with its problem.

Start with `system`, the differential equation, and then `fixed`, the default loop of RK4 steps.
`adaptive` and `solvers` hand the same system to diffrax. `step_error` and `verification` find out
whether a fixed step was too coarse.
"""
