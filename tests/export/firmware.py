"""Running an exported estimator as firmware would, and records to run it on."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.signal

import regen_jax as rj
from regen_jax.export import writing
from tests.compilers import built, run

DT = 0.05
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "rig.h"

int main(int count, char **words)
{
    static rig_state state;
    rig_real sample[RIG_SAMPLE_SIZE];
    rig_estimate out;
    const unsigned every = (unsigned)atoi(words[count - 1]);
    rig_init(&state);
    while (fread(sample, sizeof sample, 1, stdin)) {
        rig_update(&state, sample, &out);
        if (state.samples % every == 0) {
            fwrite(out.theta, sizeof out.theta, 1, stdout);
            fwrite(out.std_error, sizeof out.std_error, 1, stdout);
            fwrite(out.identified, sizeof out.identified, 1, stdout);
        }
    }
    return 0;
}
"""
# For each number of parameters: the equation, its parameters, and the plant's transfer functions.
MODELS = {
    1: ("y' + a*y = u", "a", {"u": [1.0]}, [1.0, 1.5]),
    3: ("y'' + a1*y' + a0*y = b*u", "a1 a0 b", {"u": [3.0]}, [1.0, 0.8, 4.0]),
    8: (
        "y''' + a2*y'' + a1*y' + a0*y = b1*u' + b0*u + c1*v' + c0*v + d*r",
        "a2 a1 a0 b1 b0 c1 c0 d",
        {"u": [1.0, 3.0], "v": [-0.5, 2.0], "r": [1.5]},
        [1.0, 3.0, 6.0, 4.0],
    ),
}


class Estimates(NamedTuple):
    theta: np.ndarray
    stderr: np.ndarray
    identified: np.ndarray


def estimates_in_c(folder, samples, q, dtype=np.float64, every=1, optimised=False):
    """After every so many samples, from the export named `rig` in this folder."""
    (main := folder / "main.c").write_text(MAIN)
    program = built(folder / "rig.c", main, optimised=optimised)
    printed = run(program, every, given=np.asarray(samples, dtype).tobytes())
    rows = np.frombuffer(printed, [("", dtype, q), ("", dtype, q), ("", bool, q)])
    return Estimates(*(rows[name].reshape(-1, q) for name in rows.dtype.names))


def estimates_of_fit(estimator, samples, outputs=1, dt=DT, cov_type="nonrobust"):
    if estimator.model is not None:
        given = [dict(zip(estimator.model.signals, samples.T, strict=True))]
    else:
        given = samples[:, :-outputs].reshape(len(samples), outputs, -1), samples[:, -outputs:]
    result = rj.fit(estimator, *given, dt=dt, cov_type=cov_type)
    return Estimates(*map(np.asarray, (result.theta, result.stderr, result.identified)))


def assert_agree(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found.theta, expected.theta, tolerance, tolerance)
    np.testing.assert_allclose(found.stderr, expected.stderr, tolerance, tolerance)
    np.testing.assert_array_equal(found.identified, expected.identified)


def with_gaps(samples):
    samples[[0, 70, 71, 330], 0] = np.nan
    samples[120, -1], samples[400:410] = np.inf, np.nan
    return samples


def regression(q, outputs=1, rows=600, seed=0):
    """Rows of ψ and w, with a silence, two jumps of θ, a column that dies, and missing values."""
    random = np.random.default_rng(seed)
    psi = random.normal(size=(rows, outputs, q)) * np.geomspace(0.5, 2, q)
    psi[200:260], psi[480:, :, 0] = 0, 0
    theta = np.tile(random.uniform(-2, 2, q), (rows, 1, 1))
    theta[300:] += 1
    theta[450:, :, -1] -= 2
    w = (psi * theta).sum(axis=2) + 0.05 * random.normal(size=(rows, outputs))
    w[230:260] = 0
    return with_gaps(np.concatenate([psi.reshape(rows, -1), w], axis=1))


def model(q, bandwidth=3.0, **options):
    text, parameters, _, _ = MODELS[q]
    return rj.Equation(text, parameters.split(), bandwidth, **options)


def plant_signals(q, rows=600, dt=DT, seed=0, noise=0.01, eventful=True):
    """The signals of `model(q)`. If eventful, they have a silence, a jump in gain, and gaps."""
    random, (_, _, numerators, denominator) = np.random.default_rng(seed), MODELS[q]
    t, signals = dt * np.arange(rows), {"y": noise * random.normal(size=rows)}
    for name, numerator in numerators.items():
        rates, phases = random.uniform(0.3, 6, (2, 5, 1))
        signals[name] = drive = np.sin(rates * t + phases).sum(axis=0)
        if eventful:
            drive[200:260] = 0
            drive = drive * np.where(np.arange(rows) < 300, 1, 1.5)
        signals["y"] += scipy.signal.lsim((numerator, denominator), drive, t)[1]
    samples = np.column_stack([signals[name] for name in model(q).signals])
    return with_gaps(samples) if eventful else samples


def write_code(estimator, folder, parameters=None, **options):
    """`export_c` without the runs of `fit` for its self-test, which take most of its time."""
    with pytest.MonkeyPatch.context() as patch:
        for name, result in {"made_up": None, "doubts": [], "self_test": ""}.items():
            patch.setattr(writing, name, lambda *_, result=result: result)
        return rj.export_c(estimator, folder, parameters, name="rig", **options)
