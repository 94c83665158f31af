"""Every solver that diffrax has is either driven at its full order, or refused."""

import inspect

import diffrax
import jax
import numpy as np
import pytest

import regen_jax as rj
from regen_jax import signals
from regen_jax.drivers.simulation import run as run_module

pytestmark = pytest.mark.filterwarnings("ignore:the excitation is over", "ignore:the step is too")

ORDERS = {
    **dict.fromkeys(("Euler", "ImplicitEuler"), 1),
    **dict.fromkeys(("Heun", "Midpoint", "Ralston", "ReversibleHeun"), 2),
    **{"Bosh3": 3, "Kvaerno3": 3, "Kvaerno4": 4, "Kvaerno5": 5, "Dopri5": 5, "Tsit5": 5},
    "Dopri8": 8,
}
SOLVERS = {
    name: kind
    for name, kind in inspect.getmembers(diffrax, inspect.isclass)
    if issubclass(kind, diffrax.AbstractSolver) and not name.startswith(("Abstract", "Half"))
}
# Small enough for the leading term of the error to rule, and large enough to stay above rounding.
STEPS = {1: 1 / 64, 2: 1 / 64, 3: 1 / 32, 4: 1 / 32, 5: 1 / 32, 8: 1 / 4}


def measured_order(solver, dt):
    """On a smooth signal whose size jumps at the end of every step, as held noise does."""

    def error(steps):
        # Empty rows beyond t1 give both tables one shape, and so one compiled program.
        edges, count = np.arange(round(2 / dt) + 1) / steps, np.arange(round(2 / dt) + 1)
        sizes = np.where(count % 2, 1.0, -1.0) * np.where(edges < 0.5, 1.0, 0.5)
        regressor = signals.Exponential(1.5, 1.0) * signals.Sampled(edges, sizes)
        options = {"solver": solver, "ts": [1.0], "rtol": 1e-13, "atol": 1e-13}
        run = rj.simulate(rj.Estimator(), rj.Problem(regressor, 3.0), 1.0, dt=1.0, **options)
        energy = 1.5**2 / 2 * (1 - np.exp(-1) + (np.exp(-1) - np.exp(-2)) / 4)
        return abs(run.theta[0] - 3 * (1 - np.exp(-2 * energy)))

    return np.log2(error(1 / dt) / error(2 / dt))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_has_its_order_or_is_refused(name, monkeypatch):
    # Checking the step would compile each solver a second time, and has tests of its own.
    monkeypatch.setattr(run_module, "suggested_step", lambda *_: np.float64("nan"))
    if name in ORDERS:
        assert measured_order(SOLVERS[name](), STEPS[ORDERS[name]]) > ORDERS[name] - 0.3
    else:
        with pytest.raises(rj.InputError, match=f"{name} .*use diffrax.Tsit5"):
            rj.simulate(rj.Estimator(), rj.Problem(1.0, 1.0), 1.0, dt=0.1, solver=SOLVERS[name]())


@pytest.mark.slow
def test_the_default_has_order_four():
    assert measured_order(None, STEPS[4]) == pytest.approx(4, abs=0.3)


@pytest.mark.slow
def test_a_wrapped_solver_is_judged_by_the_one_inside():
    assert measured_order(diffrax.HalfSolver(diffrax.ImplicitEuler()), STEPS[1]) > 0.7
    with pytest.raises(rj.InputError, match="LeapfrogMidpoint builds on earlier steps"):
        solver = diffrax.HalfSolver(diffrax.LeapfrogMidpoint())
        rj.simulate(rj.Estimator(), rj.Problem(1.0, 1.0), 1.0, solver=solver)


@pytest.mark.slow
def test_an_implicit_solver_studies_a_stiff_problem():
    def family(key):
        return rj.Problem(100.0, jax.random.uniform(key))

    options = {"key": 0, "t1": 1.0, "dt": 0.1, "solver": diffrax.ImplicitEuler()}
    study = rj.monte_carlo(rj.Estimator(), family, runs=8, **options)
    assert study.ok.all()
    np.testing.assert_allclose(study.error, 0, atol=1e-9)
