"""An `Estimate` is a tuple of three, which also carries what an observer has found."""

import copy
import pickle

import jax
import jax.numpy as jnp
import pytest

import regen_jax as rj


def test_it_unpacks_into_three_and_observes_nothing_by_default():
    estimate = rj.Estimate(1.0, 2.0, True, observed={"x": 3.0})
    assert tuple(estimate) == (1.0, 2.0, True)
    assert rj.Estimate(1.0).observed == rj.Estimate(1.0).observed_identified == {}
    assert repr(rj.Estimate(1.0)) == "Estimate(theta=1.0, stderr=None, identified=None)"


@pytest.mark.parametrize(
    "through",
    [
        jax.jit(lambda x: x),
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: x._replace(stderr=1.0),
    ],
)
def test_what_is_observed_is_kept(through):
    given = rj.Estimate(jnp.zeros(0), observed={"x": 3.0})._replace(observed_stderr={"x": 0.5})
    found = through(given)
    assert type(found) is rj.Estimate
    assert (found.observed, found.observed_stderr) == ({"x": 3.0}, {"x": 0.5})
