"""Observers in scenario files, and as saved estimators."""

import equinox as eqx
import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.cli.jobs import variants

MOTOR = """
[run]
t1 = 1.0
dt = 0.01

[design]
gear = 2.0

[plant]
equation = "J*speed' = gear*drive - c*speed - load; load' = ?; angle' = speed"
theta = { c = 0.3, J = 0.1, gain = 2.0 }
initial.load = { kind = "step", time = 0.5, after = 0.5 }
input.drive = 1.0
measure = { tacho = "gain*speed", angle = "angle" }

[estimator]
preset = "ekf"
model = { ranges = "0.1 < c < 1", known = { J = 0.1 } }
noise = { tacho = 0.01 }
"""


def written(tmp_path, text):
    (tmp_path / "motor.toml").write_text(text)
    return str(tmp_path / "motor.toml")


def test_an_observer_has_the_system_and_the_sensors_of_the_plant(tmp_path):
    path = written(tmp_path, MOTOR)
    (other,) = variants(path, ["observer"], None, None, False, False).values()
    for estimator in rj.load_scenario(path).estimator, rj.load_estimator(path), other.estimator:
        system = estimator.model.system
        assert (system.parameters, system.inputs) == (("c", "gain"), ("drive", "gear"))
        assert (set(system.outputs), system.ranges) == ({"tacho", "angle"}, {"c": (0.1, 1.0)})
    assert other.estimator.members > 1
    with pytest.raises(rj.InputError, match="robust needs an equation and a bandwidth"):
        variants(path, ["robust"], None, None, False, False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("known = { J", "known = { K", "estimator.model: 'K' is no parameter"),
        ("ranges =", "bandwidth =", "bandwidth"),
        ("noise = { tacho", "noise = { speed", "noise has 'speed'"),
        ('preset = "ekf"\nmodel = {', "model = { bandwidth = 1.0 }\n#", "only be followed by an"),
    ],
)
def test_a_mistake_in_an_observers_table_is_named(tmp_path, old, new, message):
    text = MOTOR.replace(old, new)
    with pytest.raises(rj.InputError, match=message):
        rj.load_scenario(written(tmp_path, text.removesuffix("noise = { tacho = 0.01 }\n")))


@pytest.mark.parametrize(
    "system",
    [
        rj.System("x' = -a*x + b*u\ny = 2*x  # a sensor", ["u"], ["x"], ["b", "a"]),
        rj.System.for_columns("x' = -a*x + b*u; log(y) = x", ["t", "u", "y", "other"]),
    ],
)
def test_a_saved_observer_is_read_back_the_same(tmp_path, system):
    system = system.given(b=0.1, **{"x(0)": 1 / 3})
    settings = {"members": 3, "noise": {system.outputs[0]: 0.1}, "hold": "next"}
    observer = rj.preset("observer", model=system, process_noise={"a": 0.5}, **settings)
    for _ in range(2):  # the file is known for ours, so it may be replaced
        rj.save_estimator(tmp_path / "saved.toml", observer)
    loaded = rj.load_estimator(tmp_path / "saved.toml")
    assert loaded.structure() == observer.structure()
    assert loaded.model.hold == "next"
    for part in lambda x: x.noise, lambda x: x.process_noise, lambda x: x.model.known:
        assert eqx.tree_equal(part(loaded), part(observer))


LOOP = """
run = { t1 = 4.0, dt = 0.01 }

[plant]
equation = "x'' = u; y = x"
initial = { x = 1.0 }
controller = "-4*y - 4*x'"

[estimator]
"""


@pytest.mark.parametrize(
    "table", ['preset = "gpebo"', 'model = { kind = "gpebo", forgetting = 1.0 }']
)
def test_a_controller_is_given_the_estimate_of_a_hidden_state(tmp_path, table):
    scenario = rj.load_scenario(written(tmp_path, LOOP + table))
    rj.save_estimator(tmp_path / "saved.toml", scenario.estimator)
    estimator = rj.load_estimator(tmp_path / "saved.toml")
    assert eqx.tree_equal(estimator, scenario.estimator)
    if "preset" in table:
        run = rj.simulate(estimator, scenario.family(jax.random.key(0)), **scenario.run_options)
        np.testing.assert_allclose(
            run.measured["y"], (1 + 2 * run.ts) * np.exp(-2 * run.ts), atol=0.02
        )
