"""Fitting an equation that the user has written.

Start with `model`, which runs the equation's filters over a record. `errors` finds how far the
estimates can be trusted, and `bandwidth` chooses the filter at which that is furthest. `request`
turns the caller's text and options into the model.
"""
