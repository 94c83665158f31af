import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj

ARM = """
[run]
t1 = 1.0
[plant]
equation = ["2*x'' + m*cos(z)*z'' = u1 - x", "cos(z)*x'' + 3*z'' + d*z' = u2*t"]
theta = { m = 0.5, d = { uniform = [1.0, 2.0] } }
initial = { z = 0.4, "x'" = -1.0 }
input = { design = "gain" }
measure = { x = "x", z = "z", speed = "2*z'" }
controller = ["gain*(r - x)", "-d*speed"]
cost = "x^2 + u2^2"
[design]
gain = 4.0
[estimator]
model = { bandwidth = 3.0 }
"""


def loaded(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text, "utf-8")
    return rj.load_scenario(tmp_path / "plant.toml")


def test_the_table_gives_the_plant_that_it_describes(tmp_path):
    scenario = loaded(tmp_path, ARM)
    assert scenario.estimator.model.parameters == ("m", "d")
    plant = scenario.family(jax.random.key(0), {"gain": 5.0})
    np.testing.assert_array_equal(plant.initial, [0.0, -1.0, 0.4, 0.0])
    t, x, u, p = 2.0, jnp.array([0.1, 0.2, 0.3, 0.4]), jnp.array([5.0, 6.0]), jnp.array([0.5, 1.5])
    fast = np.linalg.solve([[2, 0.5 * np.cos(0.3)], [np.cos(0.3), 3]], [5 - 0.1, 12 - 1.5 * 0.4])
    np.testing.assert_allclose(plant.dynamics(t, x, u, p), [0.2, fast[0], 0.4, fast[1]])
    measured = plant.measure(t, x) | {"r": plant.input(t)}
    np.testing.assert_allclose(plant.controller(t, measured, rj.Estimate(p)), [5 * 4.9, -1.2])
    assert plant.cost(t, x, u) == pytest.approx(36.01)


def test_a_design_keeps_its_shape_and_reaches_the_model(tmp_path):
    scenario = loaded(tmp_path, ARM.replace("u1 - x", "u1 - gain*x"))
    plant = scenario.family(jax.random.key(0), {"gain": 5.0})
    assert "gain" in scenario.estimator.model.signals
    assert plant.measure(0.0, plant.initial)["gain"] == 5.0
    with pytest.raises(rj.InputError, match="own entries"):
        scenario.family(jax.random.key(0), {"gain": [5.0, 6.0]})


def test_a_state_whose_name_needs_backticks_is_measured_by_default(tmp_path):
    text = rj.load_scenario("second-order").text.replace("noise.y", 'noise."y (m)"')
    text = text.replace("y'' + a1*y' + a0*y", "`y (m)`'' + a1*`y (m)`' + a0*`y (m)`")
    plant = loaded(tmp_path, text).family(jax.random.key(0))
    assert plant.measure(0.0, jnp.array([3.0, 4.0])) == {"y (m)": 3.0}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("u1 - x", "u1' - x", "cannot be differentiated"),
        ("u1 - x", "u1 - w", "w is not known"),
        ("3*z''", "z''^2", "linear in its highest derivative"),
        ('"x\'" = -1.0', "\"x''\" = -1.0", "unknown key"),
        ("-d*speed", "-d*z'", "plant.controller: z' is not measured"),
        ("speed = ", "gain = ", "two meanings"),
        ("gain = 4.0", 'gain = "high"', "design.gain must be"),
        ("bandwidth = 3.0", "from_rest = true", "needs the bandwidth"),
        ("bandwidth = 3.0", 'bandwidth = 3.0, parameters = ["d", "m"]', "same order"),
        ("m = 0.5", "m = [0.5, 0.6]", "plant"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, cause):
    with pytest.raises(rj.InputError, match=cause):
        loaded(tmp_path, ARM.replace(old, new))


ROOM = '''
[run]
t1 = 4.0
dt = 0.01
[plant]
equation = """
loss := G*(x - outside)   # to the street
C*x' = power - loss
meter = 2*x
most := 10
x(0) = outside + lead
C > 0
"""
theta = { C = 2.0, G = { uniform = [0.4, 0.6] }, lead = 1.0 }
input = { outside = { kind = "sinusoid", amplitude = 2.0, frequency = 3.0 }, goal = 3.0 }
controller = { power = "min(4*(goal - meter/2), most) + outside" }
cost = "loss^2 + power"
noise.outside = 0.0
[estimator]
model = { bandwidth = 3.0 }
'''


def test_a_plant_may_use_the_whole_language(tmp_path):
    scenario = loaded(tmp_path, ROOM)
    assert scenario.estimator.model.parameters == ("C", "G")
    assert set(scenario.estimator.model.signals) == {"meter", "outside", "power"}
    plant = scenario.family(jax.random.key(0))
    np.testing.assert_array_equal(plant.initial, [1.0])
    seen = {"goal": jnp.array(3.0), "meter": jnp.array(0.0), "outside": jnp.array(0.5)}
    assert plant.controller(0.0, seen, rj.Estimate(plant.theta)) == 10.5
    cost = plant.cost(0.0, jnp.array([3.0]), jnp.array([7.0, 1.0]))
    assert cost == pytest.approx(7 + (2 * plant.theta[1]) ** 2)
    with pytest.raises(rj.InputError, match="C is -2, outside its range"):
        loaded(tmp_path, ROOM.replace("C = 2.0", "C = -2.0"))
    with pytest.raises(rj.InputError, match=r"plant\.equation: line 2: powr is not known"):
        loaded(tmp_path, ROOM.replace("= power -", "= powr -"))


@pytest.mark.slow
def test_such_a_plant_is_estimated(tmp_path):
    scenario = loaded(tmp_path, ROOM)
    plant = scenario.family(jax.random.key(0))
    run = rj.simulate(scenario.estimator, plant, **scenario.run_options)
    np.testing.assert_allclose(run.theta[-1], plant.theta[:2], rtol=1e-5)


def test_a_parameter_or_an_input_may_be_the_models_alone(tmp_path):
    text = """
    run = { t1 = 1.0 }
    estimator.model = { text = "x' = a*z + b*u2", bandwidth = 1.0 }
    [plant]
    equation = ["x' = a*z", "y' = u1", "z' = y"]
    theta = { a = 2.0, b = 0.0 }
    initial = { y = 1.0, z = 2.0 }
    input = [1.0, 2.0]
    """
    plant = loaded(tmp_path, text).family(jax.random.key(0))
    np.testing.assert_array_equal(plant.theta, [2.0, 0.0])
    np.testing.assert_array_equal(plant.initial, [0.0, 2.0, 1.0])  # as the names first appear


def test_the_estimator_of_a_scenario_loads_with_the_plants_equation(tmp_path):
    (path := tmp_path / "plant.toml").write_text(rj.load_scenario("second-order").text, "utf-8")
    model = rj.load_estimator(path).model
    assert (model.text, model.bandwidth) == (("y'' + a1*y' + a0*y = b*u",), 30.0)
