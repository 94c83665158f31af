"""Fits with no guess, on plants that mislead a plain descent."""

import os
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import odeint

import regen_jax as rj
from regen_jax.kernels.runs import native

pytestmark = pytest.mark.slow
PROBLEMS = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "system_problems.py"))


@pytest.fixture(autouse=True)
def _optimised(monkeypatch):
    """A search runs for longer than it compiles."""
    monkeypatch.setattr(native, "OPTIMISE", {float("inf"): ["-O1"]})


def fit(text, **columns):
    return rj.identify(columns, system=text, time="t" if "t" in columns else None)


def noisy(signal, level):
    return np.random.default_rng(0).normal(signal, level)


def assert_near(fitted, **truth):
    """Each value is within 3.5 of its standard errors, and those are small."""
    for one in fitted.parameters:
        assert abs(one.value - truth[one.name]) < 3.5 * one.stderr < abs(truth[one.name]) / 2, one


def assert_reached(problem):
    options = {"system": problem.text, "time": problem.time, "weights": problem.weights}
    assert problem.cost(rj.identify(problem.logs, **options).rmse) <= problem.limit


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.parametrize("name", ["pendulum", "enzyme", "robertson", "damped_sine"])
def test_the_optimum_is_reached_in_any_units(name):
    assert_reached(PROBLEMS[name](PROBLEMS["Draw"](name, 0)))


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.skipif(not os.environ.get("REGEN_JAX_DATA"), reason="REGEN_JAX_DATA is not set")
@pytest.mark.parametrize("number", range(len(PROBLEMS["RECORDS"])), ids=list(PROBLEMS["RECORDS"]))
def test_a_measured_record_reaches_its_least_error(number):
    assert_reached(PROBLEMS["records"](os.environ["REGEN_JAX_DATA"])[number])


def test_nists_certified_values_and_errors():
    """BoxBOD, of NIST's Statistical Reference Datasets, from Box, Hunter and Hunter (1978)."""
    fitted = fit("y = b1*(1 - exp(-b2*x))", x=[1, 2, 3, 5, 7, 10], y=[109, 149, 149, 191, 213, 224])
    found = [(one.value, one.stderr) for one in fitted.parameters]
    certified = [(213.80940889, 12.354515176), (0.54723748542, 0.10455993237)]
    np.testing.assert_allclose(found, certified, rtol=1e-6)


def test_a_cycle_is_preferred_to_its_aliases():
    t = np.arange(21.0)
    x = noisy(np.cos(0.6 * t) * np.exp(-0.05 * t), 0.02)
    fitted = fit("x'' + c*x' + k*x = 0", t=t, x=x)
    assert_near(fitted, c=0.1, k=0.3625)
    assert not fitted.other_optima


def test_a_steady_sine_does_not_seem_to_give_three_parameters():
    t = 0.05 * np.arange(200)
    y = noisy(np.imag(50 / (25 - 64 + 16j) * np.exp(8j * t)), 0.01)
    data = {"t": t, "y": y}
    fitted = rj.identify(data, system="y'' + a1*y' + a0*y = b*sin(8*t)", time="t", progress=False)
    for one, truth in zip(fitted.parameters, (2, 25, 50), strict=True):
        assert not one.identified or one.stderr > 0.3 * truth


def test_a_sampled_sine_is_not_taken_for_steps():
    t = 0.05 * np.arange(401)
    x = noisy(1.6 * (0.5 * np.sin(t) - np.cos(t)) + 2.6 * np.exp(-0.5 * t), 0.01)
    fitted = fit("x' = -a*x + b*u", t=t, u=np.sin(t), x=x)
    assert_near(fitted, a=0.5, b=2)
    assert fitted.rmse["x"] < 0.0105


def test_an_unstable_plant_is_fitted_while_pulled():
    """Left to itself it would fall to a stable point, so no free run overflows."""
    random, x, u = np.random.default_rng(1), [0.0], []
    for wanted in np.repeat(random.normal(size=20), 15):
        u.append(wanted - 2 * x[-1])
        x.append(odeint(lambda x, _: 2 * np.sin(x) + 3 * u[-1], x[-1], [0, 0.1])[-1, 0])
    with pytest.warns(rj.EstimationWarning, match="unstable"):
        fitted = fit("x' = a*sin(x) + b*u", t=0.1 * np.arange(300), u=u, x=noisy(x[:-1], 0.005))
    assert_near(fitted, a=2, b=3)


def test_a_stable_plant_is_not_pulled_to_hide_a_poor_model():
    t = np.linspace(0, 30, 600)
    x = odeint(lambda z, _: (z[1], -0.05 * z[1] - 9 * np.sin(z[0])), (1.5, 0), t)[:, 0]
    with pytest.warns(rj.EstimationWarning):
        fitted = fit("x'' + c*x' + k*x = 0", t=t, x=x)
    assert "pulled" not in [finding.code for finding in fitted.warnings]
    assert fitted.rmse["x"] > 0.1
    assert 7 < fitted.parameters[1].value < 9


def test_the_errors_of_dry_friction_allow_for_the_times_of_its_jumps():
    t = np.linspace(0, 6, 60)

    def swing(t, k, f, start, speed):
        slopes = lambda z, _: (z[1], -k * z[0] - f * np.tanh(1e5 * z[1]))  # noqa: E731
        return odeint(slopes, (start, speed), t, rtol=1e-11, atol=1e-11, mxstep=10**5)[:, 0]

    truth = 4, 0.3, 1, 1
    x = noisy(swing(t, *truth), 0.01)
    best, covariance = optimize.curve_fit(swing, t, x, truth, epsfcn=1e-8)
    fitted = fit("x'' = -k*x - f*sign(x')", t=t, x=x)
    stderr = np.sqrt(np.diag(covariance))[:2]
    assert [one.stderr for one in fitted.parameters] == pytest.approx(stderr, rel=0.05)
    assert (abs([one.value for one in fitted.parameters] - best[:2]) < stderr / 5).all()


def test_a_long_log_is_fitted_on_all_its_rows():
    t = np.linspace(0, 400, 20_000)
    u = np.sign(np.sin(t / 3) + 0.1)
    x, kept = [1.0], np.exp(-0.5 * t[1])
    for held in u[:-1]:
        x.append(kept * x[-1] + 4 * (1 - kept) * held)
    fitted = fit("x' = -a*x + b*u", t=t, u=u, x=noisy(x, 0.1))
    assert_near(fitted, a=0.5, b=2)
    assert fitted.parameters[0].stderr < 6e-4  # a tenth of the rows would give three times this
