"""Every preset, each tuned with the same budget, on θ that is constant, jumps or drifts."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from common import STD, print_table
from jax.random import uniform

import regen_jax as rj
from regen_jax import signals
from regen_jax.presets import PRESETS

RUN = {"t1": 20.0, "dt": 0.02, "progress": False}
BUDGET = {"steps": 100, "batch": 256, "validation": 512}
# The jump in θ, and its drift in a second. Each is then scaled at random.
CHANGES = {"constant": (0.0, 0.0), "jump": (1.0, 0.0), "drift": (0.0, 0.05)}
BIASES = {"white": 0.0, "biased": STD / 2}


def family(key: jax.Array, jump: float, drift: float, bias: float) -> rj.Problem:
    """A ring-down that is cut off at t = 15. A jump comes between t = 5 and t = 10."""
    keys = jax.random.split(key, 6)
    size = jnp.exp(uniform(keys[0], minval=jnp.log(0.2), maxval=jnp.log(2.0)))
    ring = signals.Sinusoid(size, uniform(keys[1], minval=0.2, maxval=2)) * signals.Exponential(
        1, 0.05
    )
    start, change = uniform(keys[2], minval=-6, maxval=6), uniform(keys[3], minval=0.5, maxval=1.5)
    # θ stands still once the excitation is over, as no estimator could follow it there.
    theta = signals.Piecewise([0.0, 15.0], jnp.stack([start, start + 15 * drift * change]))
    theta += signals.Step(uniform(keys[4], minval=5, maxval=10), 0.0, jump * change)
    noise = signals.GaussianNoise(keys[5], STD, RUN["dt"]) + bias
    return rj.Problem(ring * signals.Window(0.0, 15.0), theta, noise)


class Case(eqx.Module):
    """A family whose numbers are arrays, so that all six cases share each compiled program."""

    numbers: jax.Array

    def __call__(self, key: jax.Array) -> rj.Problem:
        return family(key, *self.numbers)


def tuned_error(estimator: rj.Estimator, case: Case) -> str:
    with warnings.catch_warnings():  # some presets have no knobs; failures are shown
        warnings.simplefilter("ignore", rj.EstimationWarning)
        tuned = rj.tune(estimator, case, key=1, **RUN, **BUDGET).estimator
        study = rj.monte_carlo(tuned, case, runs=2048, key=2, **RUN)
    return f"{study.rmse:.2g}" + (f" ({study.failed} failed)" if study.failed else "")


if __name__ == "__main__":
    rj.configure()
    cases = {
        f"{change}, {noise}": Case(jnp.array([*numbers, bias]))
        for noise, bias in BIASES.items()
        for change, numbers in CHANGES.items()
    }
    estimators = {name: rj.preset(name) for name in PRESETS if name != "iv"}  # iv needs a plant
    # Forgetting of exactly 1 is the edge of its range, and the alert form has its window to set.
    estimators["rls"] = rj.preset("rls", forgetting=0.9)
    estimators["finite-time, alert"] = rj.preset("finite-time", window=8.0)
    estimators["paper"] = rj.preset("paper", alpha=signals.Exponential(1.0, rate=0.1))
    rows = (
        (name, *map(functools.partial(tuned_error, estimator), cases.values()))
        for name, estimator in estimators.items()
    )
    print_table(["RMS error", *cases], rows)
