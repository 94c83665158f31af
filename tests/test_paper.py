"""The paper's scenarios, against SciPy in the paper's own coordinates (z, ξ, Φ)."""

import numpy as np
import pytest

import regen_jax as rj
from tests.support import solve

TS = [1.0, 3.0, 7.0, 11.0, 30.0]
DELTAS = {
    "delta1": lambda t: 0.5 * np.exp(-t),
    "delta2": lambda t: 0.5 * (t < 5),
    "delta3": lambda t: 1 / (2 * t + 1),
    "delta4": lambda t: np.sin(np.pi * t / 10) * (t < 12),
    "weak": lambda t: 0.1 * np.exp(-t),
}
NAMES = ["z", "xi1", "xi2", "phi11", "phi12", "phi21", "phi22", "theta", "old"]


def truth(name, ts):
    def field(t, x):
        z, xi, phi, theta, old = x[0], x[1:3], x[3:7].reshape(2, 2), x[7], x[8]
        delta = DELTAS[name](t)
        y = delta * (-4 if name == "delta4" and t >= 10 else -5)
        alpha = np.exp(-t / 10) - 0.1 * y * z if name == "delta3" else 1.0
        u1, u2, u3 = -alpha * delta, alpha, 0.4 - (phi[0, 0] ** 2 + phi[1, 0] ** 2) / 2
        a = np.array([[0, u1], [u2 * delta, u3]])
        new = 2 * phi[1, 0] * (z - xi[1] - phi[1, 0] * theta)
        rates = u2 * y + u3 * z, a @ xi - [u1 * z, 0], (a @ phi).ravel(), new
        return np.hstack([*rates, 2 * delta * (y - delta * old), abs(u1)])

    states = solve(field, [0, 0, 0, 1, 0, 0, 1, 0, 0, 0], ts, breaks=[5, 10, 12])
    return dict(zip([*NAMES, "integral_abs_alpha_delta"], states.T, strict=True))


@pytest.mark.slow(but=["delta1-0.01", "weak-0.01"])
@pytest.mark.filterwarnings("ignore:the excitation is over")
@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("name", DELTAS)
def test_every_signal_matches_scipy(name, dt):
    scenario, expected = rj.load_scenario(name), truth(name, TS)
    options = {"key": 0, "t1": 30.0, "ts": TS, "dt": dt}
    run = rj.replay(scenario.estimator, scenario.family, 0, internals=True, **options)
    found = run.internals | {"theta": run.theta}
    if dt:
        found["old"] = rj.replay(rj.preset("gradient"), scenario.family, 0, **options).theta
    else:
        del expected["old"]
    expected["y2"] = expected["z"] - expected["xi2"]
    for signal, values in expected.items():
        np.testing.assert_allclose(found[signal], values, atol=1e-6, rtol=0, err_msg=signal)


@pytest.mark.parametrize(
    ("size", "stalls_at"), [(0.5, None), (0.3, -3.195), (0.1, -0.443), (3.3, -4.658)]
)
def test_the_corollary_is_false_and_robust_does_not_need_it(size, stalls_at, recwarn):
    problem = rj.Problem(rj.signals.Exponential(size, rate=1.0), -5.0)
    run = rj.simulate(rj.preset("paper"), problem, 1000.0)
    assert run.theta[-1] == pytest.approx(stalls_at or -5.0, abs=5e-4)
    assert run.ok
    assert run.stalled == (stalls_at is not None)
    assert [("stalled" in str(w.message)) for w in recwarn] == [True] * bool(run.stalled)
    assert rj.simulate(rj.preset("robust"), problem, 1000.0).theta[-1] == pytest.approx(-5, 1e-12)
