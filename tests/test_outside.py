"""A law and an estimator written outside the package are served as the library's own are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from tests.compilers import needs_c
from tests.export import firmware
from tests.outside import Covariance, Normalised, with_outside_law
from tests.support import compilations, forget_programs, programs

THETA = np.array([2.0, -3.0])
PSI = np.random.default_rng(0).normal(size=(200, 2)) @ np.array([[1.0, 0.6], [0.0, 1.0]])
W = PSI @ THETA + 0.1 * np.random.default_rng(1).normal(size=200)


class Undeclared(Normalised):
    """The same equations. A subclass does not inherit the rate."""


class Flow(rj.AbstractEstimator):
    """The gradient law as an estimator of its own, which declares no rate."""

    gamma: float

    def init(self, given, *, sampled):
        return jnp.zeros(given.parameters)

    def vector_field(self, t, state, given):
        return self.gamma * given.regressor.T @ (given.output - given.regressor @ state)

    def step(self, t, dt, state, given):
        return state + dt * self.vector_field(t, state, given)

    def output(self, t, state, given):
        return rj.Estimate(state)


class Sure(Normalised):
    def output(self, t, state, regression):
        return rj.Estimate(state, stderr=jnp.full_like(state, 0.5))


class Bare(Covariance):
    def output(self, t, state, given):
        return state["theta"]


class Fading(Normalised):
    def past_weight(self):
        return jnp.array(0.9)


class FadingCovariance(Covariance):
    def past_weight(self):
        return jnp.array(0.9)


def family(key):
    psi = signals.Sinusoid(1.0, [2.0, 5.0])
    return rj.Problem(psi, THETA, signals.GaussianNoise(key, 0.1, 0.01))


def test_a_past_weight_below_one_counts_as_forgetting():
    assert rj.Estimator(law=Fading()).forgets and FadingCovariance().forgets
    assert not rj.Estimator(law=Normalised()).forgets and not Covariance().forgets
    assert rj.preset("rls-directional").forgets and not rj.preset("rls").forgets


@pytest.mark.slow
def test_a_past_weight_may_read_a_variable_that_changes():
    class Law(rj.Gradient):
        def past_weight(self):
            return jnp.array(weight)

    weight = 1.0
    first = rj.fit(rj.Estimator(law=Law()), PSI, W, cov_type="HAC")
    weight = 0.5
    second = rj.fit(rj.Estimator(law=Law()), PSI, W, cov_type="HAC")
    assert (first.stderr[-1] != second.stderr[-1]).all()


def test_a_declared_rate_fails_a_coarse_step_and_names_one_that_works():
    estimator, problem = with_outside_law(gamma=500.0), rj.Problem(1.0, 3.0)
    with pytest.warns(rj.EstimationWarning, match="too coarse"):
        run = rj.simulate(estimator, problem, 0.02, dt=0.01)
    assert run.suggested_dt == pytest.approx(0.001)  # the longest round step below 0.4/250
    run = rj.simulate(estimator, problem, 0.02, dt=run.suggested_dt)
    assert run.ok
    assert run.theta[-1] == pytest.approx(3 * (1 - np.exp(-5)), rel=1e-5)


@pytest.mark.slow
def test_a_declared_rate_spares_a_run_the_second_integration():
    def count(law):
        forget_programs()
        # The steps are far shorter than 1/rate, but the start is too sudden for a watched stage.
        problem = rj.Problem(signals.Sinusoid(1.0, 24.0), 3.0)
        with compilations() as compiled:
            assert rj.simulate(rj.Estimator(law=law), problem, 0.02, dt=0.01).ok
        return programs(compiled)

    assert (count(Normalised(1.0)), count(Undeclared(1.0))) == (1, 2)


def test_bounds_refit_the_other_parameters_of_a_users_law():
    bounded = with_outside_law(gamma=10.0, upper=[1.0, np.inf])
    refitted = np.linalg.lstsq(PSI[:, 1:], PSI @ THETA - PSI[:, 0])[0]
    assert abs(refitted[0] - THETA[1]) > 0.3
    np.testing.assert_allclose(rj.fit(bounded, PSI, PSI @ THETA).theta[-1], [1, *refitted], 1e-6)


def test_a_law_may_give_an_error_and_leave_out_identified():
    run = rj.simulate(rj.Estimator(law=Sure()), rj.Problem(1.0, 3.0), 0.1, dt=0.01)
    assert run.identified.all()


@needs_c
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the residuals are not white")
@pytest.mark.parametrize(
    "estimator", [with_outside_law(upper=[1.0, 9.0]), Covariance()], ids=["law", "no chain"]
)
def test_the_c_export_gives_what_fit_gives(estimator, tmp_path):
    samples = np.column_stack([PSI, W])
    firmware.write_code(estimator, tmp_path, 2, dt=firmware.DT)
    found = firmware.estimates_in_c(tmp_path, samples, 2)
    firmware.assert_agree(found, firmware.estimates_of_fit(estimator, samples))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_estimator_that_is_no_chain_fits_samples(dtype):
    fitted = rj.fit(Covariance(), PSI.astype(dtype), W.astype(dtype))
    information = PSI.T @ PSI + np.eye(2) / 100
    assert fitted.theta.dtype == dtype
    np.testing.assert_allclose(fitted.theta[-1], np.linalg.solve(information, PSI.T @ W), 1e-5)
    stderr = 0.1 * np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(fitted.stderr[-1], stderr, rtol=0.1)
    assert fitted.identified[-1].all()


def test_an_estimator_that_gives_a_bare_theta_is_told_what_to_give():
    with pytest.raises(rj.InputError, match=r"return rj.Estimate\(theta\)"):
        rj.fit(Bare(), PSI, W)
    with pytest.raises(rj.InputError, match=r"return rj.Estimate\(theta\)"):
        rj.simulate(Bare(), rj.Problem(1.0, 3.0), 0.1, dt=0.01, solver="sampled")


@pytest.mark.slow
def test_an_estimator_that_is_no_chain_goes_on_from_a_saved_state(tmp_path):
    rj.save_state(tmp_path / "state.npz", rj.fit(Covariance(), PSI[:-1], W[:-1]).state)
    online = rj.Online(Covariance(), 2, state=rj.load_state(tmp_path / "state.npz", Covariance()))
    found, whole = online.update(PSI[-1], W[-1]), rj.fit(Covariance(), PSI, W)
    np.testing.assert_allclose(found.theta, whole.theta[-1])
    np.testing.assert_allclose(found.stderr, whole.stderr[-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tuning has not converged")
def test_an_estimator_that_is_no_chain_is_swept_and_tuned():
    options = {"key": 0, "t1": 0.5, "dt": 0.01, "solver": "sampled"}
    swept = rj.sweep(Covariance(), family, {"prior": [1.0, 100.0]}, runs=8, **options)
    assert "Best: prior = 100" in str(swept)
    tuning = rj.tune(Covariance(0.1), family, steps=3, batch=8, validation=8, **options)
    assert tuning.estimator.prior > 0.12


@pytest.mark.slow
def test_an_estimator_that_is_no_chain_runs_in_simulations_and_studies():
    options = {"t1": 3.0, "dt": 0.01, "solver": "sampled"}
    run = rj.simulate(Covariance(), family(jax.random.key(0)), **options)
    assert run.ok
    assert run.identified[-1].all()
    study = rj.monte_carlo(Covariance(), family, runs=400, key=0, **options)
    np.testing.assert_allclose(np.sqrt((study.error**2).mean(axis=0)), run.bound, rtol=0.15)
    plain = rj.simulate(Covariance(), family(jax.random.key(0)), 3.0, dt=0.01)
    np.testing.assert_array_equal(plain.theta, run.theta)


@pytest.mark.slow
def test_an_estimator_that_is_no_chain_has_its_steps_checked_in_continuous_time():
    run = rj.simulate(Flow(2.0), rj.Problem(1.0, 3.0), 1.0, dt=0.01)
    np.testing.assert_allclose(run.theta, 3 * (1 - np.exp(-2 * run.ts)), atol=1e-8)
    with pytest.warns(rj.EstimationWarning, match="too coarse"):
        rj.simulate(Flow(300.0), rj.Problem(1.0, 3.0), 1.0, dt=0.01)
