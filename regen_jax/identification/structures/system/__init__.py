"""A written system as the model of a log, fitted by the error of its simulated outputs.

Start with `structure`. `reading` gives it the system and the options, and `experiments` the rows,
which may be cut at their `gaps`. The `outcome` runs the fitted system on other rows, and reports
its `values` and `findings`.
"""
