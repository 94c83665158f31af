"""`System.plant` against SciPy and closed forms, and `Equation(system)`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import regen_jax as rj
from regen_jax import signals

CELL = rj.System(
    """
    capacity := 2.9*3600
    soc' = current/capacity
    tau*v' + v = R1*current
    voltage = 3.4 + 0.8*soc + v + R0*current
    v(0) = 0
    0 < soc(0) < 1
    0.005 < R0 < 0.1
    tau > 0
    """,
    inputs=["current"],
)
TRUTH = {"tau": 2.0, "R1": 0.02, "R0": 0.03}
ROOM = rj.System(
    "C*x' = power - G*(x - outside); meter = x + leak*power",
    inputs=["outside", "power"],
    measured=["x"],
)
HEAT = {"C": 2.0, "G": 0.5, "leak": 0.1}


def watching(text, parameter):
    """The simplest estimator that lets a plant be run."""
    return rj.preset("gradient", model=rj.Equation(text, [parameter]), gamma=1e-3)


def test_a_plant_has_the_values_that_it_is_given():
    plant = CELL.plant(TRUTH, {"soc": 0.9}, input=2.0)
    assert isinstance(plant, rj.Plant)
    np.testing.assert_array_equal(plant.theta, [2.0, 0.02, 0.03])
    np.testing.assert_array_equal(plant.initial, [0.9, 0.0])
    x = jnp.array([0.5, 0.01])
    slopes = plant.dynamics(0.0, x, 2.0, plant.theta)
    np.testing.assert_allclose(slopes, [2 / 2.9 / 3600, (0.04 - 0.01) / 2])
    assert plant.measure(0.0, x, 2.0, plant.theta) == {"voltage": pytest.approx(3.87)}
    np.testing.assert_array_equal(CELL.given(R1=0.02).plant([2.0, 0.03]).theta, [2.0, 0.03])
    np.testing.assert_array_equal(CELL.given(**TRUTH).plant({"R0": 0.05}).theta, [2.0, 0.02, 0.05])


def test_a_start_comes_from_initial_or_given_or_the_text():
    text = "x'' = -k*x; z' = x; w' = z; half := dose/2; x(0) = half/k; x'(0) = k + offset"
    system = rj.System(text, inputs=["offset", "dose"]).given(**{"z(0)": 7.0})
    given = {"dose": signals.Step(1.0, before=8.0, after=0.0), "offset": 1.0}
    np.testing.assert_array_equal(system.plant([2.0], input=given).initial, [2, 3, 7, 0])
    plant = system.plant([2.0], {"x'": -1, "z(0)": 4, "w": 5}, given)
    np.testing.assert_array_equal(plant.initial, [2, -1, 4, 5])
    slope = jax.grad(lambda k: system.plant({"k": k}, input=given).initial[0])(2.0)
    assert slope == pytest.approx(-1.0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"theta": {"C": 1.0}}, "needs a value for G, leak"),
        ({"theta": HEAT | {"laek": 1.0}}, "Did you mean leak"),
        ({"theta": [1.0, 2.0]}, "by the names C, G, leak"),
        ({"theta": HEAT | {"C": np.nan}}, "C must be one finite number"),
        ({"initial": {"x'": 1.0}}, 'initial has "x\'"'),
        ({"input": {"power": 1.0}}, "must give outside, power, not power"),
        ({"noise": {"u": 0.1}}, "noise has 'u'"),
        ({"input": {"power": 1, "outside": 0}, "controller": lambda *_: 0}, "none is left"),
        ({"input": {"x": 1.0}, "controller": lambda *_: 0}, "another name than x"),
        ({"cost": "x^2"}, "cost must be a function"),
    ],
)
def test_a_wrong_argument_is_named(arguments, cause):
    with pytest.raises(rj.InputError, match=cause):
        ROOM.plant(**{"theta": HEAT} | arguments)


def test_values_must_be_in_their_ranges():
    with pytest.raises(rj.InputError, match="R0 is 1, outside"):
        CELL.plant(TRUTH | {"R0": 1.0})
    with pytest.raises(rj.InputError, match=r"soc\(0\) is 2, outside"):
        CELL.plant(TRUTH, {"soc": 2.0})


@pytest.mark.slow
def test_a_known_system_gives_outputs_that_use_its_input_and_the_truth_by_name():
    fitted = CELL.given(**TRUTH, **{"soc(0)": 0.9})
    plant = fitted.plant(input=-2.0, noise={"current": 0.25})
    run = rj.simulate(watching("voltage = R0*current", "R0"), plant, 5.0, dt=0.01)
    v = -0.04 * (1 - np.exp(-run.ts / 2))
    soc = 0.9 - 2 * run.ts / 2.9 / 3600
    np.testing.assert_allclose(run.measured["voltage"], 3.4 + 0.8 * soc + v - 0.06, rtol=1e-9)
    np.testing.assert_array_equal(run.measured["current"], -1.75)
    np.testing.assert_array_equal(run.truth, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "sampled"])
def test_a_controller_sets_some_inputs_and_signals_the_others(solver):
    plant = ROOM.plant(
        HEAT,
        {"x": 1.0},
        {"goal": 3.0, "outside": signals.Sinusoid(2.0, 3.0)},
        controller=lambda t, seen, _: {"power": 4 * (seen["goal"] - seen["x"]) - seen["outside"]},
        cost=lambda t, x, u: u[0] ** 2,
    )
    ts = np.linspace(0, 2, 21)
    estimator = watching("meter = x + leak*power", "leak")
    run = rj.simulate(estimator, plant, 2.0, ts=ts, dt=0.02, solver=solver)

    def power(t, x):
        return 4 * (3 - x) - 2 * np.sin(3 * t)

    def slope(t, x, *held):
        return (power(*held or (t, x)) - 0.5 * (x - 2 * np.sin(3 * t))) / 2

    x = [1.0]
    for t in np.arange(100) * 0.02:
        held = (t, x[-1]) if solver else ()
        x.append(solve_ivp(slope, (t, t + 0.02), x[-1:], args=held, rtol=1e-10).y[0, -1])
    x = np.array(x[::5])
    np.testing.assert_allclose(run.state[:, 0], x, rtol=1e-6)
    np.testing.assert_allclose(run.measured["meter"], x + 0.1 * power(ts, x), rtol=1e-6)
    assert run.cost == pytest.approx(4 - np.sin(12) / 3)


def test_a_controller_is_not_given_what_depends_on_it_directly():
    plant = ROOM.plant(HEAT, input={"outside": 0.0}, controller=lambda t, seen, _: seen["meter"])
    with pytest.raises(rj.InputError, match=r"asks for 'meter'.*depends on that directly"):
        rj.simulate(watching("meter = x + leak*power", "leak"), plant, 1.0, dt=0.1)


@pytest.mark.slow
def test_a_stiff_plant_runs_with_an_implicit_solver():
    text = "a' = k3*b*c - k1*a; b' = k1*a - k3*b*c - k2*b^2; c' = k2*b^2; a(0) = 1"
    plant = rj.System(text, measured=["a", "c"]).plant({"k1": 0.04, "k2": 3e7, "k3": 1e4})
    options = {"solver": diffrax.Kvaerno3(), "rtol": 1e-7, "atol": 1e-10, "ts": [40.0]}
    run = rj.simulate(watching("c = k1*a", "k1"), plant, 40.0, **options)

    def slopes(_, x):
        first, second = 1e4 * x[1] * x[2] - 0.04 * x[0], 3e7 * x[1] ** 2
        return [first, -first - second, second]

    wanted = solve_ivp(slopes, (0, 40), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(run.state[-1], wanted, rtol=1e-4)


@pytest.mark.slow
def test_a_study_and_a_tuning_are_those_of_the_same_plant_written_by_hand():
    def noise(key):
        return signals.GaussianNoise(key, std=0.05, dt=0.02)

    def from_text(key):
        given = {"outside": signals.Sinusoid(2.0, 3.0), "power": 1.0}
        return ROOM.plant(HEAT, {"x": 1.0}, given, {"x": noise(key)})

    def by_hand(key):
        return rj.Plant(
            lambda t, x, u, p: (u[1] - p[1] * (x - u[0])) / p[0],
            [1.0],
            [2.0, 0.5],
            lambda t, x: {"x": x[0]},
            [signals.Sinusoid(2.0, 3.0), 1.0],
            {"x": noise(key)},
        )

    system = rj.System(ROOM.text.split(";")[0], ROOM.inputs, ["x"])
    ours = rj.preset("rls", model=rj.Equation(system, bandwidth=2.0))
    plain = rj.preset("rls", model=rj.Equation("C*x' = u2 - G*(x - u1)", ["C", "G"], 2.0))
    options = {"key": 0, "t1": 4.0, "dt": 0.02}
    found = rj.monte_carlo(ours, from_text, runs=8, **options)
    wanted = rj.monte_carlo(plain, by_hand, runs=8, **options)
    np.testing.assert_allclose([found.rmse, found.bound], [wanted.rmse, wanted.bound], rtol=1e-7)
    assert np.isfinite(found.bound).all()


@pytest.mark.slow
def test_tuning_finds_the_optimal_gain():
    system = rj.System("x' = a*x + force", ["force"], ["x"])

    def family(key, design):
        return system.plant(
            {"a": 2.0},
            {"x": 1.0},
            controller=lambda t, measured, _: -design["gain"] * measured["x"],
            cost=lambda t, x, u: x**2 + u**2,
        )

    options = {"design": {"gain": 6.0}, "batch": 2, "validation": 2, "key": 0, "t1": 5, "dt": 0.02}
    tuned = rj.tune(watching("force = a*x", "a"), family, loss="cost", **options)
    assert tuned.design["gain"] == pytest.approx(2 + 5**0.5, rel=0.01)


@pytest.mark.slow
def test_the_bound_counts_a_parameter_in_an_output():
    """y = a·u under noise of density σ²h has the bound σ√(h/∫u²)."""
    system = rj.System("y = a*u", ["u"])
    noise = {"y": signals.GaussianNoise(jax.random.key(0), std=0.1, dt=0.01)}
    estimator = rj.preset("rls", model=rj.Equation(system))
    run = rj.simulate(estimator, system.plant([3.0], input=2.0, noise=noise), 4.0, dt=0.01)
    np.testing.assert_allclose(run.bound, 0.1 * (0.01 / 16) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(run.theta[-1], 3.0, atol=0.01)


@pytest.mark.parametrize(
    ("text", "measured"),
    [
        ("y'' + c*y' + k*y = 2*u  # a spring\ny(0) = start\nk > 0\nwn := sqrt(k)", ["y"]),
        ("force := b*u - k*y; y'' = force - c*y'", ["y"]),
        ("y' = v; v' + c*v + k*y = b*u", ["y"]),
        ("x'' + c*x' + k*x = b*u; y = x", []),
        ("x''' + c*x″ + k*x' = b*u; y = x'; x(0) = 1", []),
        ("2*x' = v; v' + c*v + 2*k*x = b*u; y = 2*x; far' = y", []),
    ],
)
def test_a_system_gives_the_regression_of_its_measured_signals(text, measured):
    system = rj.System(text, ["u"], measured)
    model = rj.Equation(system.given(b=2) if "b" in system.parameters else system, ["c", "k"], 1.0)
    plain = rj.Equation("y'' + c*y' + k*y = 2*u", ["c", "k"], 1.0).form
    assert (model.form.channels, model.form.columns) == (plain.channels, plain.columns)
    assert model.inputs is None


def test_a_state_that_is_a_derivative_may_have_the_only_sensor():
    model = rj.Equation(rj.System("x'' + c*x' = b*u", ["u"], ["x'"]), bandwidth=1.0)
    assert model.form == rj.Equation("`x'`' + c*`x'` = b*u", ["c", "b"], 1.0).form


def test_the_truth_is_not_taken_by_place_against_a_name():
    plant = rj.System("x' = -a*x + b*u", ["u"], ["x"]).plant({"a": 1.0, "b": 2.0})
    assert plant.for_parameters(("a", "gain")) is plant
    with pytest.raises(rj.InputError, match="must be among the system's"):
        plant.for_parameters(("b", "rate"))


def test_a_systems_regression_knows_its_inputs_and_can_be_saved(tmp_path):
    system = rj.System("x' = a*z + b*u; z' = -z", ["u"], ["x", "z"]).given(b=-0.5)
    estimator = rj.preset("robust", model=rj.Equation(system, bandwidth=2.0))
    assert (estimator.model.parameters, estimator.model.inputs) == (("a",), ("u",))
    rj.save_estimator(tmp_path / "saved.toml", estimator)
    assert rj.load_estimator(tmp_path / "saved.toml").model.form == estimator.model.form


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (CELL, '"v" has no sensor'),
        (rj.System("x' = -x/tau", measured=["x"]), "not linear in the parameters"),
        (rj.System("x' = -a*x"), "nothing is measured"),
        (rj.System("x' = -a*x", measured=["x"]).given(a=1), "no unknown parameter"),
        (rj.System("x' = -a*x; y = x^3"), '"x" has no sensor'),
    ],
)
def test_a_system_with_no_regression_is_refused(system, cause):
    with pytest.raises(rj.InputError, match=f"allows no regression.*{cause}"):
        rj.Equation(system, bandwidth=1.0)


def test_a_wandering_state_stays_or_follows_a_signal():
    system = rj.System("x' = load - a*x; load' = ?; z'' = ?; y = x + z'; w = load")
    assert [*map(str, system.form.wandering)] == ["load", "z'"]
    estimator = watching("y = a*w", "a")
    still, ramp = (
        rj.simulate(estimator, system.plant({"a": 1.0}, {"load": load}), t1=1.0, dt=0.01)
        for load in (2.0, lambda t: t)
    )
    np.testing.assert_allclose(still.measured["y"], 2 - 2 * np.exp(-still.ts), atol=1e-8)
    np.testing.assert_allclose(ramp.measured["y"], ramp.ts - 1 + np.exp(-ramp.ts), atol=1e-8)
    np.testing.assert_allclose(ramp.state[:, 1], ramp.ts)
    with pytest.raises(rj.InputError, match=r"only x' = \? can follow"):
        system.plant({"a": 1.0}, {"x": jnp.sin})


def test_only_an_observer_takes_a_wandering_state():
    text, log = "y' = load - a*y; load' = ?", {"y": np.arange(9.0), "load": np.ones(9)}
    for refused in [
        lambda: rj.Equation(rj.System(text, measured=["y"])),
        lambda: rj.Equation(text, ["a"]),
        lambda: rj.identify(log, system=text, dt=1.0),
    ]:
        with pytest.raises(rj.InputError, match="observer"):
            refused()


@pytest.mark.parametrize("line", ["y = ?", "x(0) = ?", "k := ?", "z' = x + ?", "2*z' = ?", "?"])
def test_a_question_mark_is_only_a_whole_slope(line):
    with pytest.raises(rj.InputError, match=r"line 2: a \? stands only"):
        rj.System(["x' = -x", line])
