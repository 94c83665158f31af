"""A program serves every family of one structure, and its results are never stale."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies.ensemble import checked_ensemble
from regen_jax.drivers.tuning.losses import checked_loss
from regen_jax.drivers.tuning.objective import loss_digest
from tests.support import compilations, programs

pytestmark = pytest.mark.filterwarnings("ignore:the excitation is", "ignore:tuning has not")

NOW = {}
RUN = {"runs": 3, "key": 0, "t1": 1.0, "dt": 0.01}
LAG = rj.preset("gradient", model=rj.Equation("x' = a*x + u", ["a"], 5.0, from_rest=True))


def decaying(gain, table, start, least):
    """x' = −(gain + table[1] + NOW["rate"])·x with a cost of x, written afresh as a cell would."""

    def family(key):
        theta = jax.random.uniform(key, minval=least, maxval=least + 1)
        return rj.Plant(
            lambda t, x, u, p: -(gain + jnp.asarray(table)[1] + NOW["rate"]) * x + 0 * theta,
            initial=start,
            theta=theta,
            measure=lambda t, x: {"x": x},
            input=lambda t: gain * t,
            cost=lambda t, x, u: x,
        )

    return family


@pytest.mark.parametrize("compiler", ["cc", "false"])
@pytest.mark.slow(but=["cc"])
def test_closures_globals_arrays_and_times_are_arguments(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    table, now = (
        np.array([9.0, 0.5]),
        {"gain": 0.5, "start": 1.0, "least": 1, "t1": 1.0, "dt": 0.01},
    )
    NOW["rate"] = 0.5
    changes = [{}, {"gain": 1.0}, {"start": 0.0}, {"start": 2.0}, {"least": 3}, {"t1": 0.555}]
    for number, change in enumerate([*changes, {"dt": 0.02}, "table", "global"]):
        table[1] += change == "table"
        NOW["rate"] += change == "global"
        now |= change if isinstance(change, dict) else {}
        family = decaying(now["gain"], table, now["start"], now["least"])
        with compilations() as compiled:
            study = rj.monte_carlo(LAG, family, **RUN | {"t1": now["t1"], "dt": now["dt"]})
        rate, truth = now["gain"] + table[1] + NOW["rate"], study.theta - study.error
        exact = now["start"] * -np.expm1(-rate * now["t1"]) / rate
        np.testing.assert_allclose(study.cost, exact, rtol=1e-6)
        assert (np.floor(truth) == now["least"]).all()
        assert not (number and programs(compiled) and jax.default_backend() == "cpu"), change


@pytest.mark.cpu
def test_one_program_serves_every_grid_and_agrees_with_one_for_each():
    def family(key):
        noise = signals.GaussianNoise(key, 0.1, dt=0.02)
        return rj.Problem(signals.Exponential(2.0, jax.random.uniform(key)), 3.0, noise)

    estimator, grids = rj.preset("paper"), [(1.0, 0.01), (1.005, 0.01), (0.9, 0.03), (1.0, 0.015)]
    with compilations() as compiled:
        studies = [rj.monte_carlo(estimator, family, **RUN | {"t1": a, "dt": b}) for a, b in grids]
    assert programs(compiled) <= 1
    for (t1, dt), study in zip(grids[1:3], studies[1:3], strict=True):

        def plain(index, t1=t1, dt=dt):
            problem = family(jax.random.fold_in(jax.random.key(0), index))
            return rj.simulate(estimator, problem, t1, dt=dt, ts=[t1], check_step=False).theta[0]

        np.testing.assert_allclose(study.theta, jax.vmap(plain)(np.arange(3)), rtol=1e-12)


def test_a_single_run_takes_its_numbers_and_times_as_arguments():
    def theta(level, t1):
        problem = rj.Problem(lambda t: level + 0 * t, 1.0)
        return rj.simulate(rj.preset("gradient", gamma=1.0), problem, t1, dt=0.01).theta[-1]

    theta(1.0, 1.0)
    with compilations() as compiled:
        assert theta(2.0, 0.5) == pytest.approx(1 - np.exp(-2))
    assert not programs(compiled) or jax.default_backend() != "cpu"


@pytest.mark.slow
def test_another_structure_gets_another_program():
    def truth(function):
        study = rj.monte_carlo(
            rj.preset(), lambda key: rj.Problem(1.0, function), **RUN | {"runs": 1}
        )
        return (study.theta - study.error)[0]

    values = np.array([4.0, 5.0, 6.0])
    for function in [
        lambda t: (t + 2) ** 2,
        lambda t: (t + 2) ** 3,
        lambda t: (jnp.asarray(values) * t)[0],
        lambda t: (jnp.asarray(values) * t)[1],
        lambda t: (jnp.asarray(values) * t)[np.array([2, 1])].sum(),
        lambda t: (jnp.asarray(values) * t)[np.array([0, 1])].sum(),
        jax.jit(lambda t: 7.0 * t),
        jax.jit(lambda t: 8.0 * t),
        lambda t: jax.lax.cond(t > 0, lambda: 1.5, lambda: 0.0),
        lambda t: jax.lax.cond(t > 0, lambda: 2.5, lambda: 0.0),
        lambda t: 1.25,
        lambda t: 2.25,
    ]:
        assert truth(function) == pytest.approx(float(function(jnp.array(1.0))))


@pytest.mark.slow
def test_a_controller_is_traced_with_the_estimate_that_it_will_be_given():
    def family(key):
        def controller(t, measured, estimate):
            return NOW["level"] + 0 * t if estimate.stderr is None else estimate.stderr[0]

        parts = {"measure": lambda t, x: {"x": x}, "controller": controller}
        return rj.Plant(lambda t, x, u, p: -x, 1.0, [-1.0], cost=lambda t, x, u: u, **parts)

    plain = rj.preset("gradient", model=rj.Equation("x = a*u", ["a"]))
    for NOW["level"] in (1.0, 2.0):
        assert rj.monte_carlo(plain, family, **RUN | {"runs": 1}).cost == pytest.approx(
            NOW["level"]
        )


@pytest.mark.slow
def test_a_class_may_keep_a_draw():
    def family(key):
        level = jax.random.uniform(key) + NOW["level"]

        class Level(signals.AbstractSignal):
            def at(self, t):
                return level

        return rj.Problem(1.0, Level())

    for NOW["level"] in (1.0, 2.0):
        assert (np.floor(rj.monte_carlo(rj.preset(), family, **RUN).theta) == NOW["level"]).all()


@pytest.mark.slow
def test_a_derivative_rule_in_a_family_is_not_stale():
    def family(key, design):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], NOW["slope"] * dx[0]))
        return rj.Problem(lambda t: same(design) + 0 * t, 1.0)

    options = {"steps": 1, "batch": 1, "validation": 1, "optimizer": optax.sgd(0.01), "design": 1.0}
    estimator, moves = rj.preset("gradient", gamma=1.0), []
    for NOW["slope"] in (1.0, 2.0):
        tuning = rj.tune(estimator, family, key=0, t1=1.0, dt=0.05, freeze="gamma", **options)
        moves.append(np.arcsinh(2 * float(tuning.design)) - np.arcsinh(2))
    assert moves[0] > 0
    assert moves[1] == pytest.approx(2 * moves[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("hiding", ["function", "class", "rule"])
def test_a_single_run_sees_a_traced_value_wherever_it_is_hidden(hiding):
    def theta(level):
        class Level(signals.AbstractSignal):
            def at(self, t):
                return level

        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], level * dx[0]))
        truth = {
            "function": lambda t: level,
            "class": Level(),
            "rule": lambda t: level + 0 * same(t),
        }
        return rj.simulate(rj.preset(), rj.Problem(1.0, truth[hiding]), 1.0, dt=0.1).theta[-1]

    assert jax.grad(theta)(2.0) == pytest.approx(1)
    np.testing.assert_allclose(jax.vmap(theta)(np.array([2.0, 3.0])), [2, 3])
    assert jax.jit(theta)(4.0) == pytest.approx(4)


@pytest.mark.slow
def test_a_single_run_with_another_callback():
    def calling(value):
        return lambda t: jax.pure_callback(lambda: np.float64(value), jax.typeof(t))

    for value in (1.0, 2.0):
        run = rj.simulate(rj.preset(), rj.Problem(1.0, calling(value)), 1.0, dt=0.5)
        assert run.theta[-1] == pytest.approx(value)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["cc", "false"])
def test_a_doubtful_step_is_verified_under_a_jit_with_no_arguments(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    estimator, problem = rj.preset("gradient", gamma=6.0), rj.Problem(1.0, 1.0)
    assert jax.jit(lambda: rj.simulate(estimator, problem, 5.0, dt=0.1, ts=[5.0]).ok)()


def study_of(make, **options):
    def family(key):
        return make(jax.random.uniform(key, minval=1, maxval=2))

    return rj.monte_carlo(rj.preset(), family, **RUN | options)


@pytest.mark.slow
def test_a_callback_in_a_function_of_a_family():
    for value in (1.0, 2.0):

        def truth(t, value=value):
            return jax.pure_callback(lambda: np.float64(value), jax.typeof(t))

        assert study_of(lambda size: rj.Problem(size, truth), dt=0.5).theta == pytest.approx(value)


@pytest.mark.slow
def test_an_array_that_is_changed_in_place_is_not_kept():
    class Level(signals.AbstractSignal):
        def at(self, t):
            return jnp.asarray(NOW["table"])[t.astype(int)]

    def theta():
        return study_of(lambda size: rj.Problem(size, Level())).theta

    NOW["table"] = np.ones(99) + np.arange(99) // 9
    assert theta() == pytest.approx(1)
    NOW["table"] *= 2
    assert theta() == pytest.approx(2)
    NOW["table"] = NOW["table"] / 2
    assert theta() == pytest.approx(1)


@pytest.mark.slow
def test_a_class_may_read_its_fields_and_a_nan_times_zero_fails_the_run():
    class Weighted(signals.AbstractSignal):
        weights: np.ndarray

        def at(self, t):
            return float(self.weights[0]) + float(self.weights[1]) * jnp.log(t - NOW["from"])

    NOW["from"] = -1.0
    assert study_of(
        lambda size: rj.Problem(size, Weighted(np.array([3, 0])))
    ).theta == pytest.approx(3)
    NOW["from"] = 0.5
    with pytest.warns(rj.EstimationWarning, match="3 of 3 runs failed"):
        study_of(lambda size: rj.Problem(Weighted(np.array([3, 0])), size))


@pytest.mark.slow
def test_a_function_keeps_its_own_precision():
    study = study_of(lambda size: rj.Problem(lambda t: size * (1 + t), 2.0), dtype="float32")
    assert study.theta.dtype == np.float32
    assert study.theta == pytest.approx(2, rel=1e-5)
    NOW["rate"] = 0.0
    plant = decaying(1.0, np.zeros(2), 1.0, 1)(jax.random.key(0))
    run = rj.simulate(LAG, plant, 1.0, dt=0.01, dtype="float32")
    assert float(run.cost) == pytest.approx(1 - np.exp(-1), rel=1e-5)


@pytest.mark.slow
def test_a_controller_gets_the_measurements_in_their_own_order():
    def controller(t, measured, estimate):
        return next(iter(measured.values()))

    def measure(t, x):
        return {"x": x, "a": x + 1}

    parts = {"controller": controller, "cost": lambda t, x, u: u}
    plant = rj.Plant(lambda t, x, u, p: 0 * x, 2.0, -1.0, measure, **parts)
    assert rj.simulate(LAG, plant, 1.0, dt=0.01).cost == pytest.approx(2)


def test_a_closure_is_let_go():
    def used(level):
        table = np.full(99, level)
        problem = rj.Problem(lambda t: jnp.asarray(table)[t.astype(int)], 1.0)
        rj.simulate(rj.preset(), problem, 1.0, dt=0.01)
        return weakref.ref(table)

    *_, last = map(used, (1.0, 2.0))
    gc.collect()
    assert last() is None


@pytest.mark.slow
def test_a_float32_plant_with_a_known_theta_can_be_traced_outside_its_program():
    def family(key):
        return rj.Plant(lambda t, x, u, p: p[0] * x + u, 0.0, [-1.0], lambda t, x: {"x": x}, 1.0)

    ensemble = checked_ensemble(
        LAG, family, None, 0, checked_settings(1.0, 0.05, None, "float32"), 1
    )
    assert ensemble.stored_bytes(1) > 0
    assert loss_digest(ensemble, checked_loss(lambda run: run.error[-1, 0] ** 2, 0.9)).complete


def test_the_hold_of_a_noise_tells_programs_apart():
    def bound(hold):
        return study_of(
            lambda size: rj.Problem(1.0, size, signals.UniformNoise(1, 1.0, hold)), runs=1
        ).bound

    assert bound(0.01) == pytest.approx(0.1)
    assert bound(0.01 + 1e-12) ** 2 == pytest.approx(0.01 + 1e-12, rel=1e-12, abs=0)
