"""Continuous-time transfer functions.

Start with `form` and `experiment`, which state the plant and its data. `responses` simulates it,
and `output_error` descends to the least misfit of that free run. `equation_error` passes the
plant's equation through a given filter instead, which `fixed_filter` makes a model that works on
line.
"""
