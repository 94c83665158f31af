"""Continuous-time transfer functions.

Start with `continuous`, which has what the two ways of fitting one share. `offline` finds the least
output error on a whole record. `fixed_filter` is causal, so it can be followed and resumed.
"""
