"""A program is named by what the user's code computes, wherever in that code a value changes."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.digest import traced_digest
from tests.support import compilations

pytestmark = pytest.mark.filterwarnings("ignore:the excitation is", "ignore:tuning has not")

RUN = {"t1": 1.0, "dt": 0.125}
NOW = {}


@pytest.fixture(autouse=True)
def _reset():
    NOW.update(init=0.0, field=0.0, between=0.0, output=0.0, internals=0.0, slope=1.0)


class Reader(rj.laws.AbstractLaw):
    """Each method reads a global of its own, and a 1 in any of them makes θ̂(1) = 1."""

    def init(self, regression):
        return jnp.full(1, NOW["init"])

    def vector_field(self, t, state, regression):
        return jnp.full(1, NOW["field"])

    def between_steps(self, t, state, regression):
        return state + NOW["between"] / 8

    def output(self, t, state, regression):
        return state + NOW["output"]

    def internals(self, t, state, regression):
        return {"shown": jnp.asarray(NOW["internals"])}


def family(key):
    return rj.Problem(1.0, jax.random.uniform(key))


READER = rj.Estimator(law=Reader())
DRIVERS = {
    "simulate": lambda: rj.simulate(READER, rj.Problem(1.0, 1.0), **RUN).theta[-1],
    "study": lambda: rj.monte_carlo(READER, family, runs=2, key=0, **RUN).theta[0],
    "fit": lambda: rj.fit(READER, np.ones(8), np.ones(8), dt=0.125).theta[-1],
}


@pytest.mark.slow
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_global_in_any_method_of_a_stage(driver):
    assert DRIVERS[driver]() == 0
    with compilations() as compiled:
        DRIVERS[driver]()
    assert not compiled
    for total, name in enumerate(("output", "init", "between", "field"), 1):
        NOW[name] = 1.0
        assert DRIVERS[driver]() == pytest.approx(total), name


def test_a_global_in_the_internals():
    for NOW["internals"] in (1.0, 2.0):
        run = rj.simulate(READER, rj.Problem(1.0, 1.0), internals=True, **RUN)
        assert run.internals["shown"][-1] == NOW["internals"]


@pytest.mark.slow
def test_a_global_under_an_implicit_solver():
    for NOW["field"] in (1.0, 2.0):
        run = rj.simulate(READER, rj.Problem(1.0, 1.0), solver=diffrax.ImplicitEuler(), **RUN)
        assert run.theta[-1] == pytest.approx(NOW["field"])


@pytest.mark.slow
def test_a_global_in_a_users_signal():
    class Level(signals.AbstractSignal):
        def at(self, t):
            return jnp.asarray(NOW["output"])

    for NOW["output"] in (1.0, 2.0):
        run = rj.simulate(rj.preset(), rj.Problem(1.0, Level()), **RUN)
        assert run.theta[-1] == pytest.approx(NOW["output"])


def jitted(value):
    table = np.array([0.0, value])
    return jax.jit(lambda: jnp.asarray(table).sum())


def called_back(value):
    shape = jax.ShapeDtypeStruct((), float)
    return lambda: jax.pure_callback(lambda: np.float64(value), shape)


@pytest.mark.slow
@pytest.mark.parametrize("make", [jitted, called_back])
def test_a_constant_in_a_helper_changes_the_study_and_refuses_its_checkpoint(make, tmp_path):
    def drawn(key):
        return rj.Problem(1 + jax.random.uniform(key), NOW["helper"]())

    def study(**options):
        return rj.monte_carlo(rj.preset(), drawn, runs=2, key=0, devices=1, **RUN, **options)

    NOW["helper"] = make(1.0)
    np.testing.assert_allclose(study(checkpoint=tmp_path / "kept").theta, 1)
    NOW["helper"] = make(2.0)
    np.testing.assert_allclose(study().theta, 2)
    with pytest.raises(rj.InputError, match="another scenario"):
        study(checkpoint=tmp_path / "kept")


def test_digests_tell_constants_apart_however_they_print():
    values = [1e-9, 2e-9, 1700000000.0, 1700000003.0, 0.0, -0.0]
    with np.printoptions(suppress=True, precision=2):
        for wrap in (jitted, lambda value: lambda: jnp.ones(()) * np.array(value)):
            digests = [str(traced_digest(wrap(value))) for value in values * 2]
            assert len(set(digests)) == len(values)


@pytest.mark.slow
def test_a_changed_derivative_rule_changes_the_tuning():
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], NOW["slope"] * dx[0]))

    class Law(rj.Gradient):
        def output(self, t, state, regression):
            return same(state)

    options = {"key": 0, "steps": 1, "batch": 2, "validation": 2, "optimizer": optax.sgd(0.1)}
    for NOW["slope"] in (1.0, 2.0):
        tuned = rj.tune(rj.Estimator(law=Law(0.5)), family, **options, **RUN).estimator
        assert tuned.law.gamma == pytest.approx(0.5 * np.exp(0.1 * NOW["slope"]), rel=1e-5)


@pytest.mark.slow
def test_a_checkpoint_knows_a_loss_that_agrees_at_the_start(tmp_path):
    def loss(run):
        return jnp.maximum(run.error[-1] ** 2, NOW["output"])

    options = {"key": 0, "steps": 0, "validation": 2, "checkpoint": tmp_path / "kept", **RUN}
    rj.tune(rj.preset("gradient"), family, loss=loss, **options)
    NOW["output"] = 1e-30
    with pytest.raises(rj.InputError, match="another scenario"):
        rj.tune(rj.preset("gradient"), family, loss=loss, **options)
