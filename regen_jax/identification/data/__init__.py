"""The record that a model is fitted to: one output, its inputs, and the time of each row.

Start with `record`. `frames` makes one from a DataFrame, and `logged` from a log file.
"""
