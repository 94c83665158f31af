"""The record that a model is fitted to: one output, its inputs, and the time of each row.

Start with `record`, and go on to `sources`. `frames` makes one from a DataFrame, and `logged` from
a log file, both through `building`. `sparse` fills in the inputs that are seldom written.
"""
