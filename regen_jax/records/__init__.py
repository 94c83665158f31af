"""The record that a model is fitted to: one output, its inputs, and the time of each row.

Start with `record`, and go on to `sources`, which makes one from a log or a DataFrame through
`building`. `times` turns numbers into seconds, and `sparse` fills in seldom written inputs.
`columns` checks the plain arrays that are given to `fit` and `Online`.
"""
