"""Files as the releases wrote them. They must open for ever: never make them again."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import regen_jax as rj
from regen_jax.core.archive import read_archive
from regen_jax.drivers.studies.checkpoint import CHECKPOINT
from regen_jax.presets import OF_A_SYSTEM, PRESETS
from tests.support import PLAIN_PRESETS, STORED

# The saved states had taken in the first 20 of these rows.
PSI = np.column_stack([np.sin(np.arange(40.0)), np.cos(0.3 * np.arange(40.0))])
W = PSI @ [2.0, -3.0] + 0.01 * np.sin(np.arange(40.0) ** 2)
LAG = rj.Equation("y' + a*y = b*u", ["a", "b"], 3.0)
MODELS = {
    "linear": {"intercept": True},
    "arx": {"model": "arx:1,1,1"},
    "tf": {"model": "tf:1", "bandwidth": 3.0},
}


@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("name", PLAIN_PRESETS)
def test_a_state_goes_on(name):
    estimator, paths = rj.preset(name), sorted(STORED.glob(f"state-v?-{name}.npz"))
    assert paths
    again = rj.fit(estimator, np.vstack([PSI[:20]] * 2), np.tile(W[:20], 2), dt=0.1)
    for path in paths:
        state = rj.load_state(path, estimator)
        early = rj.fit(estimator, PSI[:20], W[:20], dt=0.1, state=state)
        np.testing.assert_allclose(early.theta, again.theta[20:], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "knobs", "cov_type"),
    [("hac-robust", {}, "HAC"), ("bounded-gradient", {"upper": 1.5}, None)],
)
def test_a_state_with_optional_parts_goes_on(sample, knobs, cov_type):
    estimator = rj.preset(sample.rpartition("-")[2], **knobs)
    state = rj.load_state(STORED / f"state-v3-{sample}.npz", estimator)
    later = rj.fit(estimator, PSI[20:], W[20:], dt=0.1, state=state, cov_type=cov_type)
    whole = rj.fit(estimator, PSI, W, dt=0.1, cov_type=cov_type)
    np.testing.assert_allclose(later.theta, whole.theta[20:], rtol=1e-9)
    np.testing.assert_allclose(later.stderr, whole.stderr[20:], rtol=1e-9)


def test_every_preset_has_a_stored_state():
    stored = [path.stem.split("-", 2)[2] for path in STORED.glob("state-v[34]-*.npz")]
    assert {name.removeprefix("lag-") for name in stored} >= {*PRESETS, *OF_A_SYSTEM}


def observed_lag(name, rows, state=None):
    """An observer of a lag, and its fit to some rows of a step response."""
    system = rj.System("y' + a*y = b*u; 0.5 < a < 8", ["u"], ["y"])
    estimator = rj.preset(name, model=system, **{"members": 2} if name == "observer" else {})
    t = np.arange(80.0)[rows] / 40
    log = {"u": np.ones_like(t), "y": 1.5 - np.exp(-2 * t) + 0.01 * np.sin((40 * t) ** 2)}
    return rj.fit(estimator, log, dt=1 / 40, state=state and rj.load_state(state, estimator))


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_A_SYSTEM)
def test_an_observers_state_goes_on(name):
    later = observed_lag(name, slice(40, None), STORED / f"state-v4-{name}.npz")
    whole = observed_lag(name, slice(None))
    np.testing.assert_allclose(later.theta, whole.theta[40:], rtol=1e-6)
    np.testing.assert_allclose(later.observed["y"], whole.observed["y"][40:], rtol=1e-6)
    np.testing.assert_allclose(later.theta[-1], [2, 3], rtol=0.05)


@pytest.mark.slow(but=["1-eight-rls"])
@pytest.mark.parametrize(
    "sample",
    ["1-eight-rls", "1-eight-robust", "1-eight-tracking", "2-eight-robust", "3-eight-robust"],
)
def test_a_state_of_many_parameters_goes_on(sample):
    rows = np.arange(40.0)
    psi = np.sin(np.outer(rows + 1, np.arange(1, 9) * 0.37) + np.arange(8))
    w = psi @ np.arange(1.0, 9) + 0.01 * np.sin(rows**2)
    estimator = rj.preset(sample.rpartition("-")[2])
    state = rj.load_state(STORED / f"state-v{sample}.npz", estimator)
    later = rj.fit(estimator, psi[20:], w[20:], dt=0.1, state=state)
    whole = rj.fit(estimator, psi, w, dt=0.1)
    np.testing.assert_allclose(later.theta, whole.theta[20:], rtol=1e-9)
    np.testing.assert_allclose(later.stderr, whole.stderr[20:], rtol=1e-9)


@pytest.mark.slow
def test_a_state_saved_just_after_a_restart_keeps_the_estimate_from_before():
    estimator = rj.preset(restart_times=1.85)
    state = rj.load_state(STORED / "state-v1-just-restarted.npz", estimator)
    first_only = np.column_stack([PSI[20:, 0], np.zeros(20)])
    later = rj.fit(estimator, first_only, W[20:] + 3 * PSI[20:, 1], dt=0.1, state=state)
    assert np.abs(later.theta - np.array([2.0, -3.0])).max() < 0.02
    assert not later.restarted.any()


@pytest.mark.slow
def test_an_old_state_of_a_gradient_law_is_refitted_within_bounds():
    estimator = rj.preset("gradient", lower=[1.5, -np.inf], upper=[1.5, np.inf])
    state = rj.load_state(STORED / "state-v1-gradient.npz", estimator)
    later = rj.fit(estimator, PSI[20:], W[20:], dt=0.1, state=state)
    whole = rj.fit(estimator, PSI, W, dt=0.1)
    np.testing.assert_allclose(later.theta, whole.theta[20:], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["robust", "iv"])
def test_an_estimator_with_a_model_and_its_state(name):
    estimator = rj.load_estimator(STORED / f"estimator-v1-equation-{name}.toml")
    state = rj.load_state(STORED / f"state-v1-equation-{name}.npz", estimator)
    later = rj.fit(estimator, {"y": W[20:], "u": PSI[20:, 0]}, dt=0.1, state=state)
    # No plant made these rows, so the stages' own estimate is compared with that of version 3.
    own = estimator.uncompensated_output(
        later.state.clock.latest, later.state.estimator, later.state.row.regressor[0]
    )
    wanted = {"robust": [0.04341062470, 1.92989248941], "iv": [0.18489983465, 2.61589652743]}
    np.testing.assert_allclose(own.theta, wanted[name], rtol=1e-7)


def lag_record(rows):
    """y' + 2y = 3u, every 0.05 s. The saved states had taken in the first 400 rows."""
    k = np.arange(600)
    u, pole = np.sign(np.sin(0.11 * k) + np.sin(0.047 * k)), np.exp(-0.1)
    y = signal.lfilter([0, 1.5 * (1 - pole)], [1, -pole], u) + 0.02 * np.sin(k**2.0)
    return {"t": 0.05 * k[rows], "u": u[rows], "y": y[rows]}


@pytest.mark.slow(spared=["3-lag-tracking"])
@pytest.mark.parametrize(
    "sample",
    [
        "3-lag-robust",
        "3-lag-gradient",
        "3-lag-adaptive",
        "3-lag-tracking",
        "3-lag-iv",
        "4-lag-robust",
    ],
)
def test_the_compensation_takes_over_the_rows_of_a_state(sample):
    estimator = rj.preset(sample.rpartition("-")[2], model=LAG)
    state = rj.load_state(STORED / f"state-v{sample}.npz", estimator)
    later = rj.fit(estimator, lag_record(slice(400, None)), dt=0.05, state=state)
    whole = rj.fit(estimator, lag_record(slice(None)), dt=0.05)
    assert later.identified.all()
    assert (np.abs(later.theta - whole.theta[400:]) < 2.5 * whole.stderr[400:]).all()
    np.testing.assert_allclose(later.stderr, whole.stderr[400:], rtol=0.5)
    if "iv" not in sample:
        np.testing.assert_allclose(later.theta, whole.theta[400:], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit to")
@pytest.mark.parametrize("version", [3, 4])
def test_a_model_state_of_an_equation_goes_on(version):
    state = rj.load_state(STORED / f"fit-state-v{version}-equation.npz", rj.preset())
    later = rj.identify(lag_record(slice(400, None)), equation=LAG, time="t", state=state)
    whole = rj.identify(lag_record(slice(None)), equation=LAG, time="t", estimator="robust")
    for one, other in zip(later.parameters, whole.parameters, strict=True):
        assert one.value == pytest.approx(other.value, rel=1e-4)


@pytest.mark.filterwarnings("ignore::regen_jax.EstimationWarning")
@pytest.mark.slow(but=["linear", "arx"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_model_state_goes_on(kind):
    options = {"output": "y", "inputs": "u", "time": "t", **MODELS[kind]}
    state = rj.load_state(STORED / f"fit-state-v3-{kind}.npz", rj.preset())
    later = rj.identify(lag_record(slice(400, None)), state=state, **options)
    whole = rj.identify(lag_record(slice(None)), **options)
    for one, other in zip(later.parameters, whole.parameters, strict=True):
        assert one.value == pytest.approx(other.value, rel=1e-9)


def test_a_model_state_still_knows_its_rows():
    state = rj.load_state(STORED / "fit-state-v4-stepped.npz", rj.preset())
    again = {name: column.round(6) for name, column in lag_record(slice(100, 200)).items()}
    with pytest.raises(rj.InputError, match="already taken rows"):
        rj.identify(again, output="y", inputs="u", dt=0.05, state=state)


def test_the_state_of_a_model_that_needs_the_whole_record_opens_but_cannot_go_on():
    state = rj.load_state(STORED / "fit-state-v3-refined.npz", rj.preset())
    options = {"output": "y", "inputs": "u", "time": "t", "model": "tf:1"}
    with pytest.raises(rj.InputError, match="give `bandwidth`"):
        rj.identify(lag_record(slice(400, None)), state=state, **options)


def test_a_tuned_estimator():
    estimator = rj.load_estimator(STORED / "estimator-v1.toml")
    assert estimator == rj.preset(
        "paper", beta=0.45, alpha=rj.signals.Exponential(2.5, 1.5), gamma=20.0
    )


def test_a_scenario_still_draws_the_runs_of_its_study(tmp_path):
    scenario, study = (
        rj.load_scenario(STORED / "scenario-v1.toml"),
        rj.load_study(STORED / "study-v1.npz"),
    )
    assert study.scenario == scenario.text
    assert (study.runs, study.bands.shape, study.versions["regen-jax"]) == (6, (3, 101), "0.1.0")
    again = rj.monte_carlo(
        scenario.estimator, scenario.family, runs=6, key=scenario.seed, **scenario.run_options
    )
    np.testing.assert_allclose(again.theta, study.theta, rtol=1e-9)
    rj.save_study(tmp_path / "again.npz", study)
    with np.load(tmp_path / "again.npz") as plain:
        assert json.loads(plain["header"].item())["seed"] == scenario.seed == 7
        np.testing.assert_array_equal(plain["error"], study.error)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_resumes(version, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-v{version}.npz", tmp_path)
    assert read_archive(path, CHECKPOINT)[0]["version"] == version
    scenario = rj.load_scenario(STORED / "scenario-v1.toml")
    options = {"runs": 6, "checkpoint": path, "devices": 1, "chunk": 2, **scenario.run_options}
    options["quantiles"] = [0.5] if version == 1 else None
    with pytest.raises(rj.InputError, match="computes other results"):
        rj.monte_carlo(scenario.estimator, scenario.family, key=scenario.seed + 1, **options)
    with pytest.warns(rj.EstimationWarning, match="was begun by"):
        resumed = rj.monte_carlo(scenario.estimator, scenario.family, key=scenario.seed, **options)
    stored = rj.load_study(STORED / "study-v1.npz")
    np.testing.assert_allclose(resumed.theta, stored.theta, rtol=1e-12)


def test_an_observers_study_opens():
    study = rj.load_study(STORED / "study-v2.npz")
    assert (study.names, study.states, study.observed_bands["x"].shape) == ((), ("x",), (1, 3))
    assert study.observed_rmse["x"] == pytest.approx(np.mean(study.observed_error["x"] ** 2) ** 0.5)


def test_other_files_are_refused_by_name(tmp_path):
    with pytest.raises(rj.InputError, match="is a regen-jax study file, not a regen-jax state"):
        rj.load_state(STORED / "study-v1.npz", rj.preset())
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "regen-jax study", "version": 3}))
    with pytest.raises(rj.InputError, match="upgrade"):
        rj.load_study(tmp_path / "new.npz")
    with pytest.raises(rj.InputError, match="cannot read"):
        rj.load_study(tmp_path / "absent.npz")


def test_an_old_state_that_lacks_an_array_is_refused(tmp_path):
    with np.load(STORED / "state-v3-tracking.npz") as stored:
        arrays = dict(stored)
    del arrays["estimator.restart.since.count"]
    np.savez(tmp_path / "short.npz", **arrays)
    with pytest.raises(rj.InputError, match="damaged"):
        rj.load_state(tmp_path / "short.npz", rj.preset("tracking"))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return shutil.copy, (__file__, tmp_path / "sprung")

    np.savez(tmp_path / "trap.npz", header=np.array([Trap()]))
    with pytest.raises(rj.InputError, match="damaged"):
        rj.load_state(tmp_path / "trap.npz", rj.preset())
    assert not (tmp_path / "sprung").exists()


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255), st.booleans())
def test_a_damaged_state_is_refused_or_unharmed(tmp_path_factory, place, byte, cut):
    original = STORED / "state-v1-rls.npz"
    data, path = bytearray(original.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.npz"
    index = int(place * len(data))
    data[index] = byte
    path.write_bytes(data[:index] if cut else data)
    try:
        state = rj.load_state(path, rj.preset("rls"))
    except rj.InputError as error:
        assert "damaged.npz" in str(error)
    else:
        assert state == rj.load_state(original, rj.preset("rls"))
