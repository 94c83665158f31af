"""Single precision: long runs, and the warnings that it is not enough."""

import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from tests.compilers import built, needs_c, run
from tests.export import firmware
from tests.export.firmware import DT, estimates_in_c, write_code

FLOAT = {"dt": DT, "dtype": np.float32}
ROBUST = rj.preset("robust")


@needs_c
@pytest.mark.slow
@pytest.mark.parametrize(("name", "rows"), [("robust", 10_000_000), ("adaptive", 1_000_000)])
def test_a_long_run_stays_within_its_standard_errors(name, rows, tmp_path):
    """With plain sums, θ̂ stops moving after some tens of thousands of these samples."""
    random, theta = np.random.default_rng(0), np.array([2.0, -3.0])
    psi = random.standard_normal((rows, 2), np.float32) + np.float32([0, 1])
    samples = np.column_stack([psi, psi @ theta + 0.01 * random.standard_normal(rows)])
    write_code(rj.preset(name), tmp_path, 2, **FLOAT)
    found = estimates_in_c(tmp_path, samples, 2, np.float32, every=rows, optimised=True)
    best = 0.01 * np.sqrt(np.array([1, 0.5]) / rows)
    assert found.identified.all()
    assert (np.abs(found.theta - theta) < 4 * best).all()
    assert (found.stderr > 0.98 * best).all()
    assert (found.stderr < (1.02 if name == "robust" else 10) * best).all()


@needs_c
@pytest.mark.slow
def test_a_model_notices_a_missing_sample_however_late_it_is(tmp_path):
    samples, late = firmware.plant_signals(1), np.full((5_000_000, 2), np.nan)
    write_code(rj.preset("robust", model=firmware.model(1)), tmp_path, **FLOAT)
    early, after = (
        estimates_in_c(tmp_path, x, 1, np.float32, every=len(x), optimised=True)
        for x in (samples, np.concatenate([late, samples]))
    )
    assert early.identified.all()
    np.testing.assert_array_equal(after.theta, early.theta)


@needs_c
@pytest.mark.filterwarnings("error::regen_jax.EstimationWarning")
def test_float_has_no_double_in_it_and_passes_its_self_test(tmp_path):
    _, source, test = rj.export_c(ROBUST, tmp_path, 2, name="rig", **FLOAT)
    assert "double" not in source.read_text()
    assert run(built(source, test)) == b"rig: passed\n"


def test_a_large_offset_is_warned_of_in_python_and_in_the_header(tmp_path):
    x = 1e7 + np.random.default_rng(0).normal(size=300)
    samples = np.column_stack([np.ones(300), x, 3 + 2 * x + np.sin(1e3 * x)])
    with pytest.warns(rj.EstimationWarning, match="float loses the estimate: on the samples given"):
        header, _, _ = rj.export_c(ROBUST, tmp_path, 2, samples=samples, **FLOAT)
    assert "Warning: float loses the estimate" in header.read_text()


def test_float_that_is_wrong_and_identified_on_the_users_samples_is_refused(tmp_path):
    x = np.random.default_rng(0).normal(size=300)
    large = 1e5 * (1 + x**2)
    samples = np.column_stack([large, x, 100 * large + 0.2 * x])
    with pytest.raises(rj.InputError, match="float loses the estimate"):
        rj.export_c(ROBUST, tmp_path, 2, samples=samples, **FLOAT)
    assert not list(tmp_path.iterdir())


@needs_c
def test_a_sample_that_would_overflow_is_passed_over(tmp_path):
    x = np.random.default_rng(0).normal(size=100)
    samples = np.column_stack([np.ones(100), x, 3 + 2 * x])
    samples[30, 1] = samples[60, 2] = 3e38
    write_code(ROBUST, tmp_path, 2, **FLOAT)
    found = estimates_in_c(tmp_path, samples, 2, np.float32)
    np.testing.assert_allclose(found.theta[-1], [3, 2], rtol=1e-5)
    assert found.identified[-1].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "q", "dt", "warning"),
    [
        (
            rj.preset("rls", model=firmware.model(1)),
            None,
            1e-4,
            "bandwidth times dt is only 0.0003",
        ),
        (rj.preset("rls", forgetting=0.9999), 1, 1e-4, "one sample forgets only 1e-08"),
        (rj.preset("gradient", gamma=1e39), 1, DT, "law.gamma is beyond the range"),
        (rj.preset("rls", model=rj.Equation("y = a*sin(9*t)", "a")), None, DT, "reads the time"),
    ],
    ids=["filter", "forgetting", "range", "clock"],
)
def test_what_float_cannot_do_is_warned_of(estimator, q, dt, warning, tmp_path):
    with pytest.warns(rj.EstimationWarning) as warned:
        rj.export_c(estimator, tmp_path, q, dt=dt, dtype=np.float32)
    assert warning in str(warned[0].message)


@pytest.mark.filterwarnings("error::regen_jax.EstimationWarning")
def test_a_parameter_that_is_zero_is_no_cause_for_a_warning(tmp_path):
    x = np.random.default_rng(0).normal(size=300)
    samples = np.column_stack([np.ones(300), x, 2.5 * x])
    header, _, _ = rj.export_c(ROBUST, tmp_path, 2, samples=samples, **FLOAT)
    assert "Warning" not in header.read_text()


class Timed(rj.laws.AbstractLaw):
    """Its timer fires after 20 samples or 21, as the sum happens to round."""

    def init(self, regression):
        return jnp.zeros(1), 0.0, np.inf, False, np.zeros(2, int)

    def vector_field(self, t, state, regression):
        raise NotImplementedError

    def step(self, t, dt, state, regression):
        theta, timer, age, fired, count = state
        fires = timer + dt >= 0.2
        theta += (0.1 * fired + 1 / age + 1e-4 * count[0]) * regression.output
        return theta, jnp.where(fires, 0, timer + dt), age + dt, fires, count + 1

    def output(self, t, state, regression):
        return state[0]


@needs_c
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the estimator's state is not finite")
def test_a_users_state_may_be_of_any_kind_and_is_rounded_as_in_fit(tmp_path):
    estimator, samples = rj.Estimator(law=Timed()), firmware.regression(1).astype(np.float32)
    write_code(estimator, tmp_path, 1, dt=0.01, dtype=np.float32)
    expected = firmware.estimates_of_fit(estimator, samples, dt=0.01)
    found = estimates_in_c(tmp_path, samples, 1, np.float32)
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-5)
