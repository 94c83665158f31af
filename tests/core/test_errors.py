import numpy as np
import pytest

import regen_jax as rj


def test_a_warning_points_at_the_callers_line_however_deep_it_arises():
    with pytest.warns(rj.EstimationWarning, match="passed over") as caught:
        rj.fit(rj.preset("gradient"), np.ones(3), [1.0, 1e300, 1.0], dt=0.1)
    assert [warning.filename for warning in caught] == [__file__]
