"""The transfer function that fits a whole record best.

Start with `model` and `accounts`, and go on to `search`, which finds the least free-run error.
`delay_scan` and `own_poles` give it starting points, and `excerpts` keep it quick on a long record.
`starts` revises what came before the rows, and `disturbed` takes over where feedback would bias it.
"""
