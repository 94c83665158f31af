import numpy as np
import pytest
from scipy import linalg, signal


@pytest.fixture(scope="session")
def respond():
    """A plant's exact output for a held input, from the steady state for the input `before`."""

    def response(numerator, denominator, times, inputs, before=0.0):
        a, b, c, d = signal.tf2ss(numerator, denominator)
        generator = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
        steps, which = np.unique(np.diff(times, append=times[-1]), return_inverse=True)
        flows = linalg.expm(generator * steps[:, None, None])[:, :-1]
        state = -np.linalg.solve(a, b)[:, 0] * before if before else np.zeros(len(a))
        output = []
        for flow, value in zip(which, inputs, strict=True):
            output.append(c[0] @ state + d[0, 0] * value)
            state = flows[flow] @ np.append(state, value)
        return np.array(output)

    return response
