"""Continuous-time transfer functions.

Start with `experiment`, which states the plant's equation. `fixed_filter` makes it a regression
through a given filter, which works on line. `offline` takes the filter from the whole record, by
the `search` for the least `output_error`.
"""
