"""Names for the arrays that every part of a fit passes around."""

import numpy as np
from jaxtyping import Bool, Float, Int

Values = Float[np.ndarray, " q"]
"""θ: the values of the free parameters."""
Entries = Float[np.ndarray, " entries"]
"""The values of all the parameters, the fixed ones included."""
Polynomial = Float[np.ndarray, " order+1"]
"""Coefficients, with the highest power first."""
Denominators = Float[np.ndarray, "paths poles+1"]
"""One monic polynomial that all the inputs share, or one for each input."""
Delays = Float[np.ndarray, " inputs"]
"""The dead time of each input, in seconds."""
Column = Float[np.ndarray, " rows"]
Columns = Float[np.ndarray, "rows columns"]
Mask = Bool[np.ndarray, " rows"]
Indices = Int[np.ndarray, " n"]
