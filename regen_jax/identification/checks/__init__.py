"""What is wrong with a fit, and why. Each structure picks the checks that suit it.

Start with `misfit`, which says whether a fit is poor. A cause is named by fitting a model that has
it: `transfer_causes` does that for a transfer function, with the models of `alternatives` and
`distortions`. `outliers` finds rows that no model should explain.
"""
