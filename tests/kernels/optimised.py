"""The fast paths against plain JAX, with XLA's and the C compiler's optimisers on, as for a user.

conftest.py turns both off for its whole process, so `test_optimised.py` runs this as a script.
"""

import logging

import jax
import numpy as np
import optax

import regen_jax as rj
from regen_jax.kernels import use_rewrites
from regen_jax.kernels.streams import compiler
from tests.support import reference

RUNS = {"key": 0, "t1": 3.0, "dt": 0.01, "progress": False}
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}


class NoFallback(logging.Handler):
    """A fast path that gives way to plain JAX logs why. It would agree with plain JAX, too."""

    def emit(self, record):
        raise AssertionError(self.format(record))


def assert_agree(found, expected, dtype):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert a.dtype == b.dtype and np.isfinite(b).all() and b.any()
        np.testing.assert_allclose(a, b, TOLERANCES[dtype], TOLERANCES[dtype] * abs(b).mean())


def two_sinusoids(key):
    draw, noise = jax.random.split(key)
    regressor = rj.signals.Sinusoid(np.ones(2), jax.random.uniform(draw, (2,), minval=1, maxval=9))
    return rj.Problem(regressor, np.array([1.0, -2.0]), rj.signals.UniformNoise(noise, 0.1, 0.01))


def study_in_float32():
    study = rj.monte_carlo(rj.preset("robust"), two_sinusoids, runs=50, dtype="float32", **RUNS)
    assert not study.failures
    return study.theta, study.stderr


def losses_and_gradient():
    gradients = []

    def record(gradient, _):
        jax.debug.callback(gradients.append, gradient)
        return jax.tree.map(lambda x: 0 * x, gradient)

    options = {"steps": 1, "batch": 50, "validation": 50, "optimizer": optax.stateless(record)}
    tuning = rj.tune(rj.preset("paper"), reference, **options, **RUNS)
    jax.effects_barrier()
    return tuning.losses, np.hstack(jax.tree.leaves(gradients[0]))


def check_studies():
    fast, fast_study = losses_and_gradient(), study_in_float32()
    use_rewrites(False)
    assert_agree(fast, losses_and_gradient(), "float64")
    assert_agree(fast_study, study_in_float32(), "float32")


def check_samples(name, q, dtype):
    """`fit` and `Online` in native code. Under `jit`, `fit` is a plain scan."""
    random, estimator = np.random.default_rng(0), rj.preset(name)
    psi = random.normal(size=(400, q))
    w = psi @ np.arange(1, q + 1) * np.repeat([1, 2], 200) + 0.1 * random.normal(size=400)
    w[random.random(400) < 0.05] = np.nan
    psi, w = psi.astype(dtype), w.astype(dtype)
    plain = jax.jit(lambda *data: rj.fit(estimator, *data, dt=0.1))(psi, w)
    fast = rj.fit(estimator, psi, w, dt=0.1)
    np.testing.assert_array_equal(fast.identified, plain.identified)
    assert_agree(*((x.theta[20:], x.stderr[20:]) for x in (fast, plain)), dtype)
    state = rj.fit(estimator, psi[:20], w[:20], dt=0.1).state
    online = rj.Online(estimator, q, dt=0.1, state=state)
    estimates = [online.update(*row).theta for row in zip(psi[20:], w[20:], strict=True)]
    assert_agree(np.array(estimates, dtype), plain.theta[20:], dtype)


if __name__ == "__main__":
    rj.configure()
    assert compiler.OPTIMISE == "-O2"
    log = logging.getLogger("regen_jax.kernels")
    log.setLevel(logging.DEBUG)
    log.addHandler(NoFallback())
    check_samples("robust", 9, "float64")
    check_samples("robust", 4, "float32")
    check_studies()
