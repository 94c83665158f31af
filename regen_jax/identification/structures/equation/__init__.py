"""An equation that the user has written, fitted through the estimator's own filters.

Start with `structure`. `reading` turns the caller's text into an `Equation`, `bandwidth` chooses
its filter, and `filtering` gives its regression. The standard errors are the estimator's, and two
checks need the whole record: `noise_trials` finds a disturbance, and `sampling` too long a step.
"""
