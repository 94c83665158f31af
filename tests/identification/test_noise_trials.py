"""The short cuts of an equation's noise trials, each against the long way, and BLAS' threads."""

import numpy as np
import pytest
import threadpoolctl

import regen_jax as rj
from regen_jax.fitting.threads import one_blas_thread
from regen_jax.identification import pipeline
from regen_jax.identification.structures.equation import noise_trials
from regen_jax.identification.structures.equation.filtering import filtered, filtered_blocks


def table(rows, start=0.0):
    t = np.arange(rows) * 0.05
    noise = 0.02 * np.random.default_rng(rows).normal(size=rows)
    return np.column_stack([start + t, np.sin(t - 0.5) + np.cos(3 * t) + noise, np.sin(t)])


def test_each_trial_is_filtered_as_if_it_were_alone():
    equation = rj.Equation("y' + a*y = b*u + c*t", ["a", "b", "c"], 2.0)
    trials = [table(30, 5.0), table(1, 4.0), table(12, 3.0), table(20, -1.0)]
    trials[0][0, 0] = trials[2][-1, 0] = trials[3][4, 1] = np.nan
    alone = [filtered(equation, one, {}) for one in trials]
    expected, whole = np.concatenate([rows for rows, _ in alone]), np.concatenate(trials)
    rows, memory = filtered(equation, whole, {})
    np.testing.assert_array_equal(rows, expected)
    np.testing.assert_equal(memory, alone[-1][1])
    parts = filtered_blocks(equation, np.split(whole, [1, 30, 35, 50]))
    np.testing.assert_array_equal(np.concatenate(list(parts)), expected)


def test_a_linear_equation_needs_only_one_of_two_opposite_noises(monkeypatch):
    equation, rows = rj.Equation("y' + a*y = b*u + c*t", ["a", "b", "c"], 2.0), table(400)
    rows[100:110, 1] = np.nan

    def errors():
        noises = noise_trials.noises_for(equation, rows, 3)
        return np.hstack(noise_trials.errors_of(equation, rows, noises))

    assert noise_trials._is_linear_in_outputs(equation)
    found = errors()
    monkeypatch.setattr(noise_trials, "_is_linear_in_outputs", lambda _: False)
    np.testing.assert_allclose(found, errors(), rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "inputs"),
    [("y' + a*y^3 = u", None), ("y'' + a*sign(y') = u", None), ("y' + a*y = u", ["y"])],
)
def test_any_other_needs_both(text, inputs):
    assert not noise_trials._is_linear_in_outputs(rj.Equation(text, ["a"], 1.0, inputs=inputs))


@pytest.mark.parametrize("count", [1, 2, 300, 1024, 20_011])
def test_the_cosine_sums_are_those_of_every_row(count):
    effects = np.random.default_rng(0).normal(size=(3, count))
    effects[1, count // 2 :][:20] *= 1e3  # the whole pace is in one segment
    effects[2] = 0
    knots = np.union1d(np.arange(0, count, max(count // 128, 1)), count - 1)
    for effect, found in zip(effects, noise_trials._cosine_sums(effects), strict=True):
        energy = np.cumsum(effect**2)
        pace = np.interp(np.arange(count), knots, energy[knots] / (energy[-1] or 1))
        expected = np.cos(np.pi * np.arange(1, 17)[:, None] * pace) @ effect
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.sqrt(energy[-1]))


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def test_a_fit_has_one_blas_thread_and_gives_the_others_back(monkeypatch):
    def failing(*_):
        seen.append(blas_threads())
        raise KeyboardInterrupt

    seen = []
    monkeypatch.setattr(pipeline, "_estimate", failing)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(KeyboardInterrupt):
            rj.identify({"y": np.arange(9.0), "u": np.arange(9.0)}, output="y", inputs="u")
        assert blas_threads() == before

        first, second = one_blas_thread(), one_blas_thread()  # as two threads' fits may overlap
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        seen.append(blas_threads())
        second.__exit__(None, None, None)
        assert blas_threads() == before
    assert seen == [{1} if before else set()] * 2
