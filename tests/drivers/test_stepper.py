"""`fit` and `Online` on known values, against the plain loop that runs under `jit`."""

import copy
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.drivers.sampled import stepper
from regen_jax.kernels.streams import jitted, native
from tests.compilers import needs_c
from tests.support import PLAIN_PRESETS

pytestmark = pytest.mark.filterwarnings("ignore:the residuals are not white")
ROWS = 120
FIELDS = "theta", "stderr", "identified", "determined", "converged", "restarted"


def record(seed, shape=(3,), dtype=np.float64):
    """With a late start, a jump, gaps, and uneven times."""
    random = np.random.default_rng(seed)
    psi = random.normal(size=(ROWS, *shape))
    psi[:9, ..., -1] = 0
    theta = random.normal(size=shape[-1])
    w = psi @ theta * np.where(np.arange(ROWS) < 80, 1, 2).reshape(-1, *[1] * (len(shape) - 1))
    w += 0.05 * random.normal(size=w.shape)
    w[[0, 2, 3, -1]] = np.nan
    w[random.random(w.shape) < 0.05] = np.nan
    ts = 100 + np.cumsum(random.uniform(0.05, 0.15, ROWS))
    ts[50] = np.nan
    return psi.astype(dtype), w.astype(dtype), ts


def plainly(estimator, *data, **options):
    return jax.jit(lambda data: rj.fit(estimator, *data, **options))(data)


def assert_same(found, expected, tolerance=1e-8):
    for field in (*FIELDS, "rows_used", "rows_skipped", "ok"):
        ours, theirs = getattr(found, field), getattr(expected, field)
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype, field
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=field)
    assert_same_state(found.state, expected.state, tolerance)


def assert_same_state(found, expected, tolerance=1e-8):
    # While a noise level has only rounding to learn from, the monitor's sums are not repeatable.
    found, expected = (dataclasses.replace(x, monitor=x.monitor[:3]) for x in (found, expected))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance), found, expected
    )


@pytest.fixture(params=[pytest.param("native", marks=needs_c), "jax"])
def backend(request, monkeypatch):
    """Each kind of stream, with nothing falling back unseen."""
    kind = {"native": native.NativeStream, "jax": jitted.JittedStream}[request.param]
    monkeypatch.setattr(stepper.streams, "compiled", kind)
    monkeypatch.setattr(stepper, "_settings", lambda: request.param)


@needs_c
@pytest.mark.slow(but=["robust"])
@pytest.mark.parametrize("backend", ["native"], indirect=True)
@pytest.mark.parametrize("name", PLAIN_PRESETS)
def test_every_preset(name, backend):
    estimator, (psi, w, ts) = rj.preset(name), record(0)
    assert_same(rj.fit(estimator, psi, w, ts=ts), plainly(estimator, psi, w, ts=ts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "shape", "dtype", "cov_type"),
    [
        ({"lower": -0.2, "upper": 0.5}, (2, 5), np.float64, "HAC"),
        ({}, (9,), np.float32, "nonrobust"),
    ],
)
def test_options_together(options, shape, dtype, cov_type):
    estimator, (psi, w, _) = rj.preset("robust", **options), record(1, shape, dtype)
    settings = {"dt": 0.1, "cov_type": cov_type}
    tolerance = 1e-8 if dtype == np.float64 else 3e-3
    assert_same(
        rj.fit(estimator, psi, w, **settings), plainly(estimator, psi, w, **settings), tolerance
    )


@pytest.mark.slow
def test_a_model_says_which_rows_come_first():
    model = rj.Equation("y' + a*sqrt(y) = b*u", ["a", "b"], 3.0)
    estimator, (psi, _, ts) = rj.preset("gradient", model=model), record(2)
    signals = {
        "y": np.where(np.isin(np.arange(ROWS), range(1, 6)), -1, 2 + np.sin(ts)),
        "u": psi[:, 0],
    }
    assert_same(rj.fit(estimator, signals, ts=ts), plainly(estimator, signals, ts=ts))


@pytest.mark.parametrize("clock", ["ts", "dt"])
def test_a_record_may_be_cut_anywhere_and_go_on_in_either_driver(clock, backend):
    estimator, (psi, w, ts) = rj.preset("gradient"), record(3, (2,))

    def times(rows):
        return {"ts": ts[rows]} if clock == "ts" else {"dt": 0.1}

    whole = plainly(estimator, psi, w, **times(slice(None)))
    for cut in (1, 2, 3, 5, 51):
        state = rj.fit(estimator, psi[:cut], w[:cut], **times(slice(cut))).state
        rest = rj.fit(estimator, psi[cut:], w[cut:], state=state, **times(slice(cut, None)))
        online = rj.Online(estimator, 2, state=state, dt=times(0).get("dt"))
        each = [online.update(psi[k], w[k], times(k).get("ts")) for k in range(cut, ROWS)]
        known = max(cut, 4)  # the first row's length is known from the second
        for theta in (rest.theta, np.array([estimate.theta for estimate in each])):
            np.testing.assert_allclose(theta[known - cut :], whole.theta[known:], 1e-9, 1e-12)
        assert_same_state(rest.state, whole.state)
        assert_same_state(online.state, whole.state)


@pytest.mark.parametrize("restart_clock", [False, True])
def test_a_new_trial_keeps_what_was_learnt_even_if_its_first_row_comes_alone(restart_clock):
    estimator = rj.preset("rls", model=rj.Equation("y = a*u", ["a"]))
    u, y = np.random.default_rng(0).normal(size=(2, 20))
    first, state, ts = rj.Online(estimator).state, None, np.arange(20.0)
    ts[10:] -= 10 * restart_clock
    for rows in (slice(10), slice(10, 11), slice(11, 20)):
        if rows.start == 10:
            state = state.for_new_trial(estimator, first, restart_clock=restart_clock)
        fitted = rj.fit(estimator, {"u": u[rows], "y": y[rows]}, ts=ts[rows], state=state)
        state = fitted.state
    np.testing.assert_allclose(fitted.theta[-1], u @ y / (u @ u))


def test_lengths_knobs_and_clocks_share_one_compilation(backend):
    psi, w, ts = record(4, (2,))
    rj.fit(rj.preset("gradient"), psi, w)
    compiled = []

    def listener(event, *_, **__):
        compiled.extend([event] * ("compile" in event))

    streams_made = stepper._compiled.cache_info().misses
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        for count in (1, 10, 77):
            estimator = rj.preset("gradient", gamma=float(count))
            rj.fit(estimator, psi[:count], w[:count], dt=1 / count)
            rj.fit(estimator, psi[:count], w[:count], ts=ts[:count])
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert (compiled, stepper._compiled.cache_info().misses) == ([], streams_made)


def test_estimates_and_copies_are_their_own(backend):
    online = rj.Online(rj.preset("gradient"), 2, dt=0.1)
    first = online.update([1.0, 2.0], 3.0)
    before, state, copies = (
        first.theta.copy(),
        online.state,
        [copy.copy(online), copy.deepcopy(online)],
    )
    after = [x.update([2.0, -1.0], 1.0).theta for x in (online, *copies)]
    np.testing.assert_array_equal(first.theta, before)
    np.testing.assert_array_equal(after, [after[0]] * 3)
    assert state.clock.used == 1 and after[0].all()


def test_a_sample_that_overflows_leaves_the_state_as_it_was(backend):
    psi, w, ts = record(5, (2,))
    online, w[4] = rj.Online(rj.preset("gradient"), 2), np.nan
    with pytest.warns(rj.EstimationWarning, match="passed over"):
        for k in range(20):
            online.update(*(([1e300, 1.0], 1e300) if k == 4 else (psi[k], w[k])), ts[k])
    assert_same_state(
        online.state, rj.fit(rj.preset("gradient"), psi[:20], w[:20], ts=ts[:20]).state
    )


def test_known_values_inside_a_transformation_take_the_plain_loop():
    psi, w, _ = record(6, (2,))

    def last(scale):
        return scale * rj.fit(rj.preset("gradient"), psi, w).theta[-1]

    np.testing.assert_allclose(jax.jit(last)(2.0), last(2.0), 1e-9)
    with pytest.raises(rj.InputError, match="under jit"):
        jax.jit(lambda: rj.Online(rj.preset("gradient"), 2).update([1.0, 2.0], 3.0))()


@dataclasses.dataclass
class Settings:
    gain: float


class Masked(rj.laws.AbstractLaw):
    """A sign law, with knobs of every awkward kind and a flag that guards a quotient."""

    mask: np.ndarray
    key: jax.Array | None = None
    settings: Settings = dataclasses.field(default_factory=lambda: Settings(0.1))

    def init(self, regression):
        return jnp.zeros(regression.parameters, regression.output.dtype)

    def vector_field(self, t, state, regression):
        psi, error = regression.regressor[0], regression.output[0] - regression.regressor[0] @ state
        return self.settings.gain * ((psi != 0) * (psi / jnp.abs(psi))) * error * self.mask

    def step(self, t, dt, state, regression):
        return state + self.vector_field(t, state, regression)

    def output(self, t, state, regression):
        return state


def by_hand(law, psi, w):
    theta = np.zeros(psi.shape[1])
    for row, measured in zip(psi, w, strict=True):
        theta += law.settings.gain * np.sign(row) * (measured - row @ theta) * law.mask
    return theta


@pytest.mark.slow
def test_a_users_knobs_are_read_at_each_call():
    psi, mask = record(7)[0], np.array([True, True, False])
    w, first = psi @ [1.0, 2.0, 3.0], Masked(mask)

    def check(law):
        online = rj.Online(rj.Estimator(law=law), 3)
        last = [online.update(*row) for row in zip(psi, w, strict=True)][-1]
        np.testing.assert_allclose(last.theta, by_hand(law, psi, w), 1e-9)

    check(first)
    mask[:] = [False, True, True]
    check(Masked(np.array([True, True, False])))
    first.settings.gain = 0.05
    check(first)
    check(Masked(mask, jax.random.key(0)))
