"""A fixed step that cannot resolve a run fails it, and one that can is left alone."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation import simulate as simulate_module
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.simulation.integration.step_error import declared_rate
from tests.support import PLAIN_PRESETS, compilations, forget_programs, programs

pytestmark = pytest.mark.filterwarnings("ignore:the excitation is over")

PAPER, GRADIENT = rj.preset("paper"), rj.preset("gradient")


class Pull(rj.Gradient):
    """Ten times as fast as the law whose rate it inherits."""

    def vector_field(self, t, state, regression):
        return 10 * super().vector_field(t, state, regression)


class Shaken(rj.AbstractStage):
    """A lightly damped filter at 200 rad/s, whose two states have very different units."""

    def init(self, regression):
        return jnp.zeros((2, 2))

    def vector_field(self, t, state, regression):
        pull = regression.augmented[0] - state[0]
        return jnp.stack([200e6 * state[1], 200e-6 * pull - state[1]])

    def output(self, t, state, regression):
        return rj.Rows.split(1e6 * state[1:])


class Chopped(rj.AbstractStage):
    """It has no state that could show how fast it is."""

    def init(self, regression):
        return None

    def vector_field(self, t, state, regression):
        return None

    def output(self, t, state, regression):
        return rj.Rows.split(jnp.sin(100 * jnp.pi * t) * regression.augmented)


class Saturated(rj.Gradient):
    """It keeps a clock too, whose slope is a Python number."""

    def init(self, regression):
        return super().init(regression), 0.0

    def vector_field(self, t, state, regression):
        return super().vector_field(t, state[0], regression), 1.0

    def output(self, t, state, regression):
        return jnp.clip(state[0], -10, 10)

    def internals(self, t, state, regression):
        return {}


class Root(rj.Gradient):
    """A finite-time law, whose slope has no finite derivative where the error is 0."""

    def vector_field(self, t, state, regression):
        given = regression.as_scalars()
        error = given.output - given.regressor * state
        return self.gamma * given.regressor * jnp.sign(error) * jnp.abs(error) ** 0.5


class Ringing(rj.Gradient):
    """θ̂ swings about θ at the frequency ψ, and dies away as exp(−t/200)."""

    def init(self, regression):
        return jnp.zeros((2, 1))

    def vector_field(self, t, state, regression):
        pull = super().vector_field(t, state[0], regression) / self.gamma
        return jnp.stack([state[1], pull - 0.01 * state[1]])

    def output(self, t, state, regression):
        return state[0]

    def internals(self, t, state, regression):
        return {}


def decay(size, rate=1.0):
    return rj.Problem(signals.Exponential(size, rate), -5.0)


def test_the_papers_estimator_on_a_large_signal():
    for size in (230.0, 250.0):
        with pytest.warns(rj.EstimationWarning, match="too coarse.*try dt=0.0005"):
            run = rj.simulate(PAPER, decay(size), 30.0, dt=0.01)
        assert not run.ok
        assert not run.stalled
        assert not run.identified.any()
        again = rj.simulate(PAPER, decay(size), 30.0, dt=run.suggested_dt)
        assert again.ok
        assert again.theta[-1] == pytest.approx(-5, abs=1e-3)


@pytest.mark.slow
def test_a_run_is_right_or_it_fails_under_jit_and_vmap():
    sizes = np.concatenate([np.linspace(1, 40, 8), np.linspace(50, 300, 26)])

    def final(size, dt):
        run = rj.simulate(PAPER, decay(size), 30.0, dt=dt, ts=[30.0])
        return run.theta[0], run.ok

    batch = jax.jit(jax.vmap(final, (0, None)), static_argnums=1)
    (theta, ok), (fine, all_ok) = batch(sizes, 0.01), batch(sizes, 0.0005)
    assert all_ok.all()
    assert ok[:8].all()
    assert np.nanmax(np.abs(theta - fine)[~ok]) > 1
    np.testing.assert_allclose(theta[ok], fine[ok], atol=0.03)


PULSE = rj.Problem(signals.Window(0.1, 0.15, 3.6), -5.0)
PAIR = rj.Problem(signals.Window(0.1, 0.13, [11.0, 12.0]) + signals.Step(0.5, 0.0, [1, 0]), [2, -3])
NOISE = signals.GaussianNoise(0, 0.1)


COARSE = {
    "law": (rj.Estimator(law=Pull()), PULSE),
    "stage": (rj.Estimator(Shaken()), decay(1.0)),
    "stateless": (rj.Estimator(Chopped()), rj.Problem(1.0, -5.0)),
    "offset": (rj.Estimator(law=Pull(initial=1e4)), rj.Problem(PULSE.regressor, 1e4 + 1)),
    "bounded": (rj.preset("gradient", lower=-10.0, upper=10.0), rj.Problem(30.0, -5.0)),
    "saturated": (rj.Estimator(law=Saturated()), rj.Problem(signals.Window(0.1, 0.2, 30), -5.0)),
    "finite-time": (rj.preset("finite-time", gamma=30.0), rj.Problem(PULSE.regressor, -5.0, NOISE)),
    "gd": (rj.preset("gd"), PAIR),
    "free": (rj.Estimator(generator=rj.generator.FreeGenerator(-200.0, 200.0)), decay(1.0)),
    "alpha": (rj.preset("paper", alpha=signals.Sinusoid(1.0, 1250.0, 1.0)), decay(2.0)),
    "fast": (GRADIENT, decay(3.0, rate=500.0)),
    "ramp": (GRADIENT, rj.Problem(signals.Sinusoid(3e3) * signals.Window(0.0, 0.01), -5.0)),
    "alias": (GRADIENT, rj.Problem(lambda t: jnp.cos(400 * jnp.pi * t), -5.0)),
    "bound": (rj.preset("rls"), rj.Problem(signals.Exponential(3.0, 300.0), -5.0, NOISE)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "problem", "solver"),
    [
        *(pytest.param(*case, None, id=name) for name, case in COARSE.items()),
        pytest.param(PAPER, decay(230.0), diffrax.Bosh3(), id="solver"),
        pytest.param(*COARSE["stage"], "sampled", id="sampled"),
    ],
)
def test_every_stage_and_signal_is_watched(estimator, problem, solver, monkeypatch):
    # The program that checks a doubt must raise it too, so the one that only doubts is left out.
    monkeypatch.setattr(
        simulate_module,
        "checked_settings",
        lambda *given: checked_settings(*given)._replace(verifies=True),
    )
    with pytest.warns(rj.EstimationWarning, match="try dt="):
        run = rj.simulate(estimator, problem, 1.0, dt=0.01, solver=solver)
    assert not run.ok
    assert 1e-5 <= run.suggested_dt <= 0.005


def test_the_step_suggested_for_a_users_law_gives_the_closed_form():
    estimator = rj.Estimator(law=Pull())
    with pytest.warns(rj.EstimationWarning, match="too coarse"):
        dt = rj.simulate(estimator, PULSE, 1.0, dt=0.01).suggested_dt
    run = rj.simulate(estimator, PULSE, 1.0, dt=dt)
    assert run.ok
    assert run.theta[-1] == pytest.approx(-5 * (1 - np.exp(-20 * 3.6**2 * 0.05)), rel=1e-6)


def test_a_fast_transient_that_does_no_harm_is_no_failure():
    run = rj.simulate(GRADIENT, decay(10.0), 30.0, dt=0.01)
    assert run.ok
    assert np.isnan(run.suggested_dt)
    np.testing.assert_allclose(run.theta, -5 * (1 - np.exp(100 * np.expm1(-2 * run.ts))), atol=1e-4)


@pytest.mark.slow
def test_least_squares_is_not_judged_by_its_first_estimates():
    psi = signals.Sinusoid(1.0, [10.0, 17.0, 23.0, 31.0], [0.0, 1.0, 2.0, 0.5])
    run = rj.simulate(rj.preset("rls"), rj.Problem(psi, [1, 2, -3, 4], NOISE), 3.0, dt=0.01)
    assert run.ok
    assert (np.abs(run.error[-1]) < 4 * run.bound).all()


def test_a_signal_that_is_not_a_number_is_not_blamed_on_the_step():
    with pytest.warns(rj.EstimationWarning, match="check the signals"):
        run = rj.simulate(GRADIENT, rj.Problem(lambda t: jnp.sqrt(0.5 - t), 1.0), 1.0, dt=0.01)
    assert np.isnan(run.suggested_dt)


@pytest.mark.slow
def test_a_verified_run_keeps_its_gradient():
    def final(size):
        problem = rj.Problem(lambda t: size * jnp.exp(-40 * t), 1.0)
        return rj.simulate(GRADIENT, problem, 0.5, dt=0.01, ts=[0.5]).theta[0]

    slope = 0.2 * np.exp(-0.4)  # of 1 − exp(−size²/40)
    assert jax.grad(final)(4.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_a_study_fails_just_those_runs_and_keeps_the_suggestion(tmp_path):
    def family(key):
        return decay(jnp.where(jax.random.bernoulli(key), 230.0, 30.0))

    with pytest.warns(rj.EstimationWarning, match="runs failed.*try dt=0.0005"):
        study = rj.monte_carlo(PAPER, family, runs=12, key=0, t1=30.0, dt=0.01)
    large = [jax.random.bernoulli(jax.random.fold_in(jax.random.key(0), i)) for i in range(12)]
    np.testing.assert_array_equal(~study.ok, large)
    rj.save_study(tmp_path / "study.npz", study)
    assert rj.load_study(tmp_path / "study.npz").failures == study.failures


def test_a_study_with_no_doubt_compiles_one_program():
    def family(key):
        return decay(jax.random.uniform(key))

    forget_programs()
    with compilations() as compiled:
        assert not rj.monte_carlo(PAPER, family, runs=4, key=0, t1=1.0, dt=0.01).failed
    assert programs(compiled) == 1


@pytest.mark.slow
def test_tuning_names_the_step():
    def family(key):
        return decay(30 + jax.random.uniform(key))

    with pytest.raises(rj.InputError, match="too coarse") as caught:
        rj.tune(GRADIENT, family, key=0, t1=1.0, dt=0.01, batch=4, validation=4)
    assert float(re.search(r"dt=(\S+)", str(caught.value))[1]) * 2 * 31**2 < 1


@pytest.mark.slow
def test_the_diagnostics_are_right_for_a_signal_that_is_too_fast_or_else_nan():
    def energy(rate):
        return rj.excitation(signals.Exponential(1.0, rate), 1.0, dt=0.01).interval[-1]

    assert energy(300.0) == pytest.approx(1 / 600, rel=1e-6)
    hidden = jax.vmap(energy)(jnp.array([300.0, 3.0]))
    np.testing.assert_allclose(hidden, [np.nan, -np.expm1(-6) / 6], rtol=1e-3)
    with pytest.raises(rj.InputError, match="not finite"):
        energy(-1e4)


@pytest.mark.slow
def test_a_law_with_no_finite_rate_is_judged_by_its_result():
    def family(key):
        size = jax.random.uniform(key, minval=1, maxval=3)
        return rj.Problem(1.0, lambda t: size * t**2)

    study = rj.monte_carlo(rj.Estimator(law=Root(20.0)), family, runs=8, key=0, t1=2.0, dt=0.02)
    assert not study.failed
    # θ = a·t² is followed by θ̂ = c·t², where c²/100 + c = a.
    a = (study.theta - study.error) / 4
    np.testing.assert_allclose(study.theta / 4, np.sqrt(100 * a + 2500) - 50, rtol=1e-5)


@pytest.mark.slow
def test_small_errors_that_add_up_in_a_users_law_fail_the_run():
    @jax.vmap
    def final(omega):
        problem = rj.Problem(omega, 1.0)
        run = rj.simulate(rj.Estimator(law=Ringing()), problem, 100.0, ts=[100.0], dt=0.01)
        return run.ok, run.error[0]

    # From 150 on, the repeated run is damped away too, and both end on θ.
    ok, error = final(jnp.array([10.0, 45.0, 100.0, 150.0, 200.0, 250.0]))
    assert ok.tolist() == [True] + [False] * 5
    assert error[0] == pytest.approx(-np.exp(-0.5) * np.cos(1000), abs=1e-3)


def rk4_factor(z):
    return 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24


@pytest.mark.slow
def test_without_the_check_a_result_is_what_the_steps_give(tmp_path):
    def family(key):
        return rj.Problem(10.0, jax.random.uniform(key, minval=1, maxval=2))

    options, left = {"key": 0, "t1": 0.02, "dt": 0.01, "check_step": False}, rk4_factor(-2) ** 2
    run = rj.replay(GRADIENT, family, 0, **options)
    assert run.ok
    assert run.error[-1] == pytest.approx(-left * run.truth[-1])
    study = rj.monte_carlo(GRADIENT, family, runs=4, checkpoint=tmp_path / "study", **options)
    np.testing.assert_allclose(study.error, -left * (study.theta - study.error))
    tuning = rj.tune(GRADIENT, family, steps=0, validation=4, **options)
    assert left**2 < tuning.validation_losses[0] < 4 * left**2
    options |= {"check_step": True, "checkpoint": tmp_path / "study"}
    with pytest.raises(rj.InputError, match="another scenario"):
        rj.monte_carlo(GRADIENT, family, runs=4, **options)
    with pytest.raises(rj.InputError, match="True or False"):
        rj.simulate(GRADIENT, PULSE, 1.0, check_step="no")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(set(PLAIN_PRESETS) - {"tracking"})
)  # it has robust's stages
def test_the_declared_rates_cover_the_eigenvalues_of_every_preset(name):
    changes = {"forgetting": 1e-9} if "rls" in name else {}
    estimator, psi = rj.preset(name, **changes), jnp.array([3.0, -4.0])
    assert all(stage.has_known_rate for stage in estimator.stages().values())

    @jax.jit
    def rates(t):
        state = estimator.init(psi)
        for row in (psi[::-1], psi):
            state = estimator.step(t, 0.5, state, row, row.sum())
        flat, unflatten = jax.flatten_util.ravel_pytree(state)

        def field(x):
            rate = estimator.vector_field(t, unflatten(x), psi, psi.sum())
            return jax.flatten_util.ravel_pytree(rate)[0]

        rows = rj.Rows.of(psi, psi.sum())
        return jax.jacfwd(field)(flat), declared_rate(estimator, t, state, rows)

    jacobian, declared = rates(jnp.zeros(()))
    assert np.abs(np.linalg.eigvals(jacobian)).max() <= (declared or 0) * (1 + 1e-6) + 1e-6


@pytest.mark.slow
def test_only_the_suspect_runs_are_done_again_and_the_results_are_the_same():
    def family(key):
        return rj.Problem(13 * jax.random.uniform(key), 1.0)

    estimator, options = rj.preset("gradient"), {"runs": 37, "key": 0, "t1": 1.0, "dt": 0.01}
    with pytest.warns(rj.EstimationWarning, match="runs failed"):
        # With quantiles, the whole chunk is done again.
        some, whole = (
            rj.monte_carlo(estimator, family, **x, **options)
            for x in ({}, {"quantiles": [1], "ts": [1.0]})
        )
    assert 0 < some.failed < 10
    np.testing.assert_array_equal(some.status, whole.status)
    np.testing.assert_allclose(some.theta, whole.theta, rtol=1e-12)
