"""The transfer function that fits a whole record best, with no guess from the user.

Start with `solution`, which calls the rest. `search` finds the least free-run error from many
starting points, with `delay_scan` for dead times, and on `excerpts` if the record is long.
`assumptions` revises what the log leaves unsaid, and `prediction_error` takes over under feedback.
"""
