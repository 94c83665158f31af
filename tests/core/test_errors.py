import jax
import numpy as np
import pytest

import regen_jax as rj


def test_a_warning_points_at_the_callers_line_however_deep_it_arises():
    offset = 1e6 + np.arange(8) / 16
    with (
        jax.enable_x64(False),
        pytest.warns(rj.EstimationWarning, match="changes too little") as caught,
    ):
        rj.fit(rj.preset("gradient"), np.ones(8), offset, dt=0.1)
    assert [warning.filename for warning in caught] == [__file__]
