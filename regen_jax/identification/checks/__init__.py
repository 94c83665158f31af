"""What is wrong with a fit, and why.

Start with `misfit`, which gives the warnings. The causes that it names come from trying other
accounts of the record. `outliers` finds the rows that no model should be asked to explain.
"""
