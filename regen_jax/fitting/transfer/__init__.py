"""Continuous-time transfer functions.

Start with `form` and `experiment`, which state the plant and its data, and then `output_error`,
which simulates the plant and descends to the least misfit. Under it, `responses` gives each
coefficient's share of the output, from the exact `filters` and the `delayed` inputs.
`equation_error` passes the plant's equation through a given filter instead, which works on line.
"""
