"""Saving and loading estimators, states and studies, and writing tables as CSV.

Start with `estimators`. Every binary file is the versioned container of `core.archive`.
"""
