"""The simulator's slopes and the descent's algebra, against SciPy and dense least squares."""

import numpy as np
import pytest
from scipy.integrate import odeint

import regen_jax as rj
from regen_jax.fitting.system import Experiment, simulator
from regen_jax.fitting.system.combinations import combinations
from regen_jax.fitting.system.errors import Uncertainty
from regen_jax.fitting.system.excerpts import excerpts
from regen_jax.fitting.system.fit import _set_up

SYSTEM = rj.System(
    "x' = -a*x^3 + b*u; v' = x - v*a; v(0) = b/2; y = v*x + u", inputs=["u"], measured=["x"]
)
VALUES = np.array([0.7, 1.3, 0.4, -0.9])  # a, b, and x(0) of each experiment


def experiment(rows, seed):
    random = np.random.default_rng(seed)
    outputs = random.normal(size=(rows, 2))
    outputs[random.random(outputs.shape) < 0.2] = np.nan
    times = np.append(0, random.uniform(0.1, 0.5, rows - 1).cumsum())
    return Experiment(times, random.normal(size=(rows, 1)), outputs)


EXPERIMENTS = [experiment(40, 0), experiment(9, 1)]  # more rows than one call keeps, and fewer


def by_scipy(one, start, a, b, hold="next"):
    u, states = one.inputs[:, 0], [(start, b / 2)]
    for k in range(len(u) - 1):
        span = one.times[k : k + 2]
        ends = {"next": u[[k, k]], "previous": u[[k + 1, k + 1]], "linear": u[k : k + 2]}[hold]

        def slopes(z, t, span=span, ends=ends):
            ramp = ends[0] + (t - span[0]) * np.diff(ends)[0] / np.diff(span)[0]
            return -a * z[0] ** 3 + b * ramp, z[0] - z[1] * a

        states.append(odeint(slopes, states[-1], span, rtol=1e-12, atol=1e-12)[-1])
    x, v = np.transpose(states)
    return np.column_stack([v * x + u, x])


def set_up(**settings):
    descent, _ = _set_up(SYSTEM, EXPERIMENTS, None, {}, {})
    units = {"sizes": np.ones(3), "output_sizes": np.ones(2)}
    return descent.changed(tolerance=1e-9, allowance=100.0, **units, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hold", "stiff"), [("next", False), ("previous", False), ("linear", False), ("linear", True)]
)
def test_the_misfit_and_its_slopes_are_scipys(hold, stiff):
    own = set_up(holds=(hold,), stiff=stiff).simulator
    factors = own.factors(VALUES[None])[0][0]
    for n, (one, (table, _)) in enumerate(zip(EXPERIMENTS, own.trace(VALUES), strict=True)):
        z = np.array([VALUES[2 + n], *VALUES[:2]])
        slopes = [
            (by_scipy(one, *(z + step), hold) - by_scipy(one, *(z - step), hold)) / 2e-4
            for step in 1e-4 * np.eye(3)
        ]
        expected = np.stack([*slopes, one.outputs - by_scipy(one, *z, hold)], axis=-1)
        np.testing.assert_allclose(table, expected, atol=2e-6)
        for factor, rows in zip(factors[n], table.swapaxes(0, 1), strict=True):
            read = rows[np.isfinite(rows[:, -1])]
            np.testing.assert_allclose(factor.T @ factor, read.T @ read, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
def test_xla_computes_what_c_does_also_when_pulled(monkeypatch):
    own, candidates = set_up(pull=0.3).simulator, np.outer([1, 0.5, 2], VALUES)
    in_c = own.factors(candidates)[0]
    monkeypatch.setattr(simulator, "native_runs", lambda *_: None)
    np.testing.assert_allclose(own.factors(candidates)[0], in_c, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_run_that_diverges_fails_alone():
    points = set_up().at(np.array([VALUES, [-5, 1, 3, 3]]))
    assert points.cost[0] == pytest.approx(set_up().at(VALUES[None]).cost[0])
    assert points.cost[1] == np.inf


def test_eliminating_the_starts_gives_the_step_of_the_whole_problem():
    random = np.random.default_rng(0)
    triangles, damping = np.triu(random.normal(size=(1, 2, 4, 4))), random.random((1, 4))
    whole = np.zeros((2, 4, 5))
    whole[..., [0, 1, 4]] = triangles[0, :, :, 1:]
    whole[0, :, 2], whole[1, :, 3] = triangles[0, :, :, 0]
    whole = np.vstack([*whole, np.eye(4, 5) * damping.T])
    expected = np.linalg.lstsq(whole[:, :-1], whole[:, -1])[0]
    np.testing.assert_allclose(set_up()._solved(triangles, damping)[0], expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_typical_sizes_follow_the_units(seed):
    system = rj.System("m*x'' + c*x' + k*x + cubic*x^3 = u", inputs=["u"], measured=["x"])
    t = np.linspace(0, 20, 200)[:, None]
    T, U, X = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    plain, scaled = (
        _set_up(system, [Experiment(a * t[:, 0], b * np.cos(t), c * np.sin(t))], None, {}, {})[1]
        for a, b, c in [(1, 1, 1), (T, U, X)]
    )
    units = [X, X / T, U * T**2 / X, U * T / X, U / X, U / X**3]
    np.testing.assert_allclose(scaled.sizes / plain.sizes, units, rtol=0.01)


def test_generous_ranges_leave_the_starts_varied_and_of_the_right_size():
    system = rj.System("x' = -a*x + b*u; 0 < a < 1e6; -1e6 < b < 0; 0.5 < x(0) < 2", ["u"], ["x"])
    t = np.linspace(0, 20, 200)
    logs = [Experiment(t, np.cos(t)[:, None], np.sin(t)[:, None])]
    descent, starts = _set_up(system, logs, None, {}, {})
    a, b, start = (starts.drawn(logs, 640, 1.0) * descent.simulator.spread(starts.sizes)).T
    assert len(set(a)) == 640
    assert 0.1 < np.median(a) < 10 and -10 < np.median(b) < -0.1
    assert a.min() > 0 > b.max() and 0.5 <= start.min() < start.max() <= 2


@pytest.mark.parametrize(
    ("loose", "formulas"),
    [
        ([2, 3, 5], {"b/a": 1.5, "c/a": 2.5}),
        ([2, -3, 0], {"a*b": 6}),
        ([0, 1, -1], {"b + c": 8}),
        ([0, 1, 1], {"-b + c": 2}),
        ([1, 0, 5], {"c/a^2": 1.25}),
        ([0, 1, 0], {}),
    ],
)
def test_what_is_known_along_a_valley_is_named(loose, formulas):
    errors = Uncertainty(1e-3 * np.eye(3), np.array(loose, float)[:, None])
    (found,) = combinations("abc", np.array([2.0, 3.0, 5.0]), errors, np.zeros(3, bool))
    assert found.names == tuple(name for name, x in zip("abc", loose, strict=True) if x)
    assert {text: value for text, value, _ in found.known} == pytest.approx(formulas)
    assert combinations("abc", np.ones(3), errors, np.ones(3, bool))[0].known == []


def test_an_excerpt_is_short_but_reaches_a_late_response():
    t = np.arange(200_000.0)
    u = 1.0 * (t > 150_000)
    y = u * np.sin(t / 300) + np.random.default_rng(0).normal(0, 0.01, len(t))
    (part,) = excerpts([Experiment(t, u[:, None], y[:, None])], dynamic=True).values()
    assert len(part.times) < 10_000
    assert np.ptp(part.outputs) > 1.9
    assert part.inputs[:-1, 0] @ np.diff(part.times) == pytest.approx(
        u[: int(part.times[-1])].sum()
    )
