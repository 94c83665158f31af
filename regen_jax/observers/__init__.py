"""Estimators of a system's states, with its parameters.

Start with `model`, which is what they all know of a `System`.
"""
