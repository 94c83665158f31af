import dataclasses
import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies import checkpoint
from regen_jax.drivers.studies.devices import layout_for
from regen_jax.drivers.studies.ensemble import Ensemble
from regen_jax.drivers.studies.family import key_data
from regen_jax.drivers.studies.monte_carlo import Wanted, study_chunk
from regen_jax.drivers.tuning.coordinates import zero_shifts
from regen_jax.drivers.tuning.losses import checked_loss
from regen_jax.drivers.tuning.objective import score
from tests.support import compilations, programs, reference

pytestmark = pytest.mark.filterwarnings(
    "ignore:the excitation is over", "ignore:the family ignores"
)

PAPER = rj.preset("paper")
RUN = {"key": 3, "t1": 4.0, "dt": 0.01}
OVER_TIME = {"quantiles": [0.1, 0.5, 0.9], "settle": 1.0, "ts": np.linspace(0, 4, 9)}


@pytest.fixture(scope="module")
def study():
    return rj.monte_carlo(PAPER, reference, runs=301, devices=1, **RUN, **OVER_TIME)


def test_a_study_is_its_runs_simulated_one_by_one(study):
    def one(index):
        problem = reference(jax.random.fold_in(jax.random.key(3), index))
        run = rj.simulate(PAPER, problem, 4.0, dt=0.01, ts=study.ts)
        return run.error, problem.regressor.amplitude, problem.regressor.rate

    errors, size, rate = jax.jit(jax.vmap(one))(jnp.arange(301))
    np.testing.assert_allclose(study.error, errors[:, -1], atol=1e-12)
    assert study.rmse == pytest.approx(np.sqrt(np.mean(errors[:, -1] ** 2)))
    energy = size**2 * -np.expm1(-8 * rate) / (2 * rate)
    np.testing.assert_allclose(study.bounds, 0.01 / np.sqrt(energy), rtol=1e-4)
    exact = np.quantile(np.abs(errors), study.quantiles, axis=0, method="inverted_cdf")
    np.testing.assert_allclose(study.bands, exact, rtol=0.024)
    stays = np.logical_and.accumulate(np.abs(errors)[:, ::-1] <= 1, axis=1)[:, ::-1]
    np.testing.assert_array_equal(study.settling, np.where(stays, study.ts, np.inf).min(axis=1))
    assert rj.replay(PAPER, reference, 200, **RUN).theta[-1] == pytest.approx(
        study.theta[200], 1e-12
    )


@pytest.mark.slow
@pytest.mark.cpu
def test_devices_and_chunks_change_nothing_and_a_stopped_study_resumes(
    study, tmp_path, monkeypatch
):
    options = {"runs": 301, "devices": 4, "chunk": 64, "checkpoint": tmp_path / "study.npz"}
    options |= RUN | OVER_TIME
    save, saved = checkpoint.Checkpoint.save, []

    def save_and_stop(self, progress, now=False):
        save(self, progress, now=True)
        saved.append(int(progress.done))
        if len(saved) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        rj.monte_carlo(PAPER, reference, **options)
    resumed = rj.monte_carlo(PAPER, reference, **options)
    assert saved == [64, 128, 192, 256, 301]
    for field in ("theta", "bands", "settling", "bounds"):
        np.testing.assert_allclose(getattr(resumed, field), getattr(study, field), rtol=1e-11)

    def louder(key):
        return rj.Problem(reference(key).regressor, 1.0, signals.UniformNoise(key, 0.2))

    others = [
        (rj.preset("paper", gamma=2.1), reference, {}),
        (PAPER, reference, {"key": 4}),
        (PAPER, louder, {}),
    ]
    for estimator, family, changes in others:
        with pytest.raises(rj.InputError, match="another scenario"):
            rj.monte_carlo(estimator, family, **options | changes)


def test_a_sweep_compiles_once_and_matches_single_studies(study):
    knobs = {"gamma": [0.5, 2.0], "beta": [0.3, 0.4, 0.45]}
    with compilations() as compiled:
        grid = rj.sweep(PAPER, reference, knobs, runs=301, devices=1, **RUN, **OVER_TIME)
    assert not programs(compiled)
    assert grid.rmse[1, 1] == study.rmse
    assert len(np.unique(grid.rmse)) == 6
    assert grid.best["gamma"] == 2.0


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1])
def test_a_seed_gives_the_key_that_jax_would(seed):
    np.testing.assert_array_equal(key_data(seed), key_data(jax.random.key(np.uint32(seed))))


def test_float32_studies_the_same_draws(study):
    single = rj.monte_carlo(PAPER, reference, runs=301, dtype=np.float32, **RUN)
    assert single.theta.dtype == np.float32
    np.testing.assert_allclose(single.theta, study.theta, atol=1e-3)


@pytest.mark.slow(but=["0.1"])
@pytest.mark.parametrize("dt", [0.1, None])
def test_failed_runs_are_counted_and_in_no_average(dt):
    def family(key):
        return rj.Problem(jnp.where(jax.random.bernoulli(key, 0.3), jnp.nan, 1.0), 2.0)

    with pytest.warns(rj.EstimationWarning, match="runs failed"):
        study = rj.monte_carlo(
            rj.preset("gradient"), family, runs=40, key=0, t1=1.0, dt=dt, quantiles=[1.0]
        )
    assert 0 < study.failed == np.isnan(study.theta).sum() < 40
    assert study.rmse == pytest.approx(2 * np.exp(-2), rel=1e-4)
    assert study.bands[0, -1] == pytest.approx(study.rmse, rel=0.024)
    assert f"{study.failed} failed" in repr(study)


@pytest.mark.slow
def test_a_family_that_reads_a_changed_variable_is_not_stale(capsys):
    theta = 0.0

    def family(key):
        return rj.Problem(1.0, theta)

    for theta in (1.0, 2.0):
        study = rj.monte_carlo(rj.preset(), family, runs=2, key=0, t1=1.0, dt=0.5, progress=True)
        np.testing.assert_allclose(study.theta, theta)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("module", [True, False])
def test_a_family_may_be_an_object_and_compiles_once(module):
    class Level(eqx.Module if module else object):
        theta: jax.Array

        def __call__(self, key):
            return rj.Problem(1.0, self.theta)

    level = Level if module else dataclasses.dataclass(Level)
    with compilations() as compiled:
        for theta in (1.0, 2.0):
            family = level(jnp.array(theta))
            study = rj.monte_carlo(rj.preset(), family, runs=2, key=0, t1=1.0, dt=0.5)
            np.testing.assert_allclose(study.theta, theta)
    assert programs(compiled) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda key: reference(jax.random.key(0)), "every run is the same problem"),
        (
            lambda key: rj.Problem(1.0, 1.0, signals.GaussianNoise(0, jax.random.uniform(key))),
            "every run has the same noise",
        ),
        (lambda key: rj.Problem(lambda t: jax.random.normal(key) * t, 1.0), None),
    ],
)
def test_a_key_that_is_not_used_is_reported(family, message, recwarn):
    warnings.simplefilter("always")
    rj.monte_carlo(rj.Estimator(), family, runs=2, key=0, t1=0.1, dt=0.01)
    said = [str(found.message) for found in recwarn if found.category is rj.EstimationWarning]
    assert [message in text for text in said] == [True] * bool(message)


@pytest.mark.slow
@pytest.mark.cpu
def test_no_device_waits_for_another(monkeypatch):
    """XLA aborts the process when a collective has waited for a minute."""
    settings, key = checked_settings(1.0, 0.1)._replace(batched=True), np.zeros(2, np.uint32)
    wanted, span = Wanted(jnp.array([0.5]), bands=True), np.array([0, 8], np.int32)
    layout, ensemble = layout_for(8, 4), Ensemble(rj.Estimator(), reference, None, key, settings)
    loss = checked_loss("quantile", 0.9)
    monkeypatch.setenv("CC", "false")
    for program in (
        lambda span: study_chunk(ensemble, span, wanted, layout),
        lambda span: score(ensemble, zero_shifts(ensemble, None), loss, layout, True, span),
    ):
        text = jax.jit(program).lower(span).compile().as_text()
        assert "num_partitions=4" in text
        assert not re.findall("all-gather|all-reduce|all-to-all|collective-permute", text)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (reference, {"runs": 0}, "runs must be from 1"),
        (reference, {"runs": 10**12}, "runs must be from 1"),
        (reference, {"runs": 1e3}, "whole number"),
        (reference, {"key": None}, "key must be"),
        (reference, {"devices": 99}, "devices must be"),
        (reference, {"quantiles": [95]}, "from 0 to 1"),
        (reference, {"ts": [1.0]}, "ask for one"),
        (reference, {"checkpoint": "/no/such/folder/x"}, "cannot write"),
        (rj.Problem(1.0, 1.0), {}, "use simulate"),
        (lambda key: rj.Problem(1.0, np.random.default_rng().random()), {}, "not numpy.random"),
        (lambda key: 1.0, {}, "must return a Problem"),
        (lambda key: rj.Problem(float(jax.random.uniform(key)), 1.0), {}, "traceable"),
    ],
)
def test_a_mistake_is_named(family, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.monte_carlo(PAPER, family, **{"runs": 4} | RUN | options)
