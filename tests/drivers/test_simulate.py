import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from tests.support import compilations, forget_programs

pytestmark = pytest.mark.filterwarnings("ignore:the excitation is over")

GRADIENT = rj.Estimator(law=rj.Gradient(2.0))
PLAIN = rj.Problem(signals.delta1(), -5.0)
PATHS = [(None, None), (0.1, None), (0.1, diffrax.Tsit5()), (0.1, "sampled")]


@pytest.mark.slow(but=["None-None", "0.1-None", "0.1-sampled"])
@pytest.mark.parametrize(
    ("dt", "solver"), [*PATHS, (None, diffrax.Kvaerno5()), (0.1, diffrax.Kvaerno5())]
)
def test_jumps_off_the_grid_and_any_save_times(dt, solver):
    ts = np.array([0.0, 0.31, 0.335, 0.335, 0.36, 0.7, 1.234])
    problem = rj.Problem(signals.Window(0.33, 0.37, 0.5) + signals.Step(0.9, 0.0, 0.2), 3.0)
    energy = 0.25 * np.clip(ts - 0.33, 0, 0.04) + 0.04 * np.maximum(ts - 0.9, 0)
    run = rj.simulate(GRADIENT, problem, 1.234, ts=ts, dt=dt, solver=solver)
    np.testing.assert_allclose(run.theta, 3 * (1 - np.exp(-2 * energy)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.01, 0.05, 0.003])
def test_each_sample_of_noise_counts_once_whatever_the_step(dt):
    noise = signals.UniformNoise(0, 1.0, 0.01)
    samples = np.asarray(noise(np.arange(100) * 0.01 + 0.005))
    run = rj.simulate(rj.preset(), rj.Problem(1.0, 0.0, noise), 1.0, dt=dt)
    assert run.theta[-1] == pytest.approx(samples.mean(), abs=1e-12)
    assert run.stderr[-1] == pytest.approx(samples.std() / 10, rel=1e-9)


@pytest.mark.slow(but=["0.01"])
@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_jump_time_has_a_gradient(dt):
    def final(stop):
        return rj.simulate(
            GRADIENT, rj.Problem(signals.Window(0.0, stop, 0.5), 3.0), 2.0, dt=dt
        ).theta[-1]

    assert jax.grad(final)(1.0) == pytest.approx(1.5 * np.exp(-0.5), rel=1e-6)


@pytest.mark.slow
def test_a_plain_function_may_jump_and_may_read_a_variable_that_changes():
    size = 0.5

    def pulse(t):
        return jnp.where((t > 7) & (t < 7.05), size, 0.0)

    for size in (0.5, 2.0):
        run = rj.simulate(GRADIENT, rj.Problem(pulse, 3.0), 30.0)
        assert run.theta[-1] == pytest.approx(3 * (1 - np.exp(-0.1 * size**2)), abs=1e-6)


def test_new_knobs_and_signals_do_not_recompile():
    def run(x):
        estimator = rj.preset("paper", beta=x, gamma=int(10 * x), alpha=signals.Exponential(x, x))
        return rj.simulate(estimator, rj.Problem(signals.Exponential(x), x), 1.0, dt=0.1).theta[-1]

    forget_programs()
    with compilations() as compiled:
        first = run(0.3)
        assert compiled
        compiled.clear()
        assert float(run(0.4)) != float(first)
    assert not compiled


class Uphill(rj.Gradient):
    def vector_field(self, t, state, regression):
        return -super().vector_field(t, state, regression)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "regressor", "options", "message"),
    [
        (GRADIENT, lambda t: jnp.sqrt(1 - t), {}, "not finite"),
        (GRADIENT, lambda t: jnp.sqrt(1 - t), {"dt": 0.1}, "not finite"),
        (GRADIENT, 6.0, {"dt": 0.1}, "too coarse"),
        (GRADIENT, 6.0, {"dt": 0.1, "solver": diffrax.Euler()}, "too coarse"),
        (rj.Estimator(law=Uphill()), 3.0, {"dt": 0.001}, "the estimator itself is unstable"),
        (GRADIENT, signals.Window(1.0, 1.2, 3.8), {"dt": 0.1}, "unstable"),
        (GRADIENT, 1e3, {"max_steps": 500}, "ran out of steps"),
    ],
)
def test_a_failure_is_never_silent(estimator, regressor, options, message):
    with pytest.warns(rj.EstimationWarning, match=message):
        run = rj.simulate(estimator, rj.Problem(regressor, 3.0), 2.0, **options)
    assert not run.ok
    assert message in repr(run)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (PLAIN, {"t1": -1.0}, "t1 must be a positive"),
        (PLAIN, {"dt": np.nan}, "dt must be a positive"),
        (PLAIN, {"dt": 1e-12}, "the limit is"),
        (PLAIN, {"ts": [0.0, 2.0]}, "from 0 to t1"),
        (PLAIN, {"ts": [0.5, 0.1]}, "increasing"),
        (PLAIN, {"ts": []}, "save times"),
        (PLAIN, {"solver": "rk4"}, "solver must be"),
        (PLAIN, {"solver": diffrax.Euler()}, "give dt"),
        (PLAIN, {"dtype": "int8"}, "dtype must be"),
        (signals.delta1(), {}, "expected a Problem"),
        (rj.Problem([1.0, 2.0], 1.0), {}, "does not go with theta"),
        (rj.Problem(1.0, 1.0, [1.0, 2.0]), {}, "the noise has shape"),
        (rj.Problem(np.sin, 1.0), {}, "traceable"),
        (rj.Problem(np.ones(65), np.ones(65)), {}, "1 to 64 parameters"),
        (rj.Problem(1.0, 1.0, signals.UniformNoise(0, dt=1e-12)), {}, "the limit is"),
    ],
)
def test_a_mistake_is_named(problem, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.simulate(GRADIENT, problem, **{"t1": 1.0} | options)


@pytest.mark.slow
def test_excitation_and_the_bound_have_their_closed_forms():
    found = rj.excitation(signals.Exponential(2.0, 0.5), 4.0, window=1.0, ts=[0.5, 4.0])
    np.testing.assert_allclose(found.interval, 4 * (1 - np.exp([-0.5, -4])), rtol=1e-7)
    np.testing.assert_allclose(found.windowed[1], 4 * (np.exp(-3) - np.exp(-4)), rtol=1e-6)
    regressor = [1.0, lambda t: t, 0.0]
    problem = rj.Problem(regressor, np.ones(3), signals.GaussianNoise(0, 0.5, 0.04))
    np.testing.assert_allclose(rj.least_squares_bound(problem, 1.0), [0.2, 0.1 * 12**0.5, np.inf])
