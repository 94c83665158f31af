"""Estimators of a system's states, with its parameters.

Start with `model`, which is what they all know of a `System`. `gpebo` makes a regression of it, for
a chain. `observer` runs one `filter` or a `bank` of them, and reads their `mixture`.
"""
