"""The generalised parameter-estimation-based observer, as the model stage of a chain.

Start with `stage`. `affine` finds a system's matrices, `transition` steps them from row to row,
`states` is what is known of x given θ, `residuals` finds the noise and how much to forget, and
`readout` gives the estimates. `screen` judges the readings with no model, and `sceptic` the starts.
"""

from .stage import Gpebo

__all__ = ["Gpebo"]
