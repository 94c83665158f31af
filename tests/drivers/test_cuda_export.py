"""XLA's own loops lower for a GPU, which fails if one calls back to the host. No GPU is needed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from regen_jax.core.numerics import cast
from regen_jax.drivers.simulation.integration.settings import checked_settings
from regen_jax.drivers.studies.devices import layout_for
from regen_jax.drivers.studies.ensemble import Ensemble
from regen_jax.drivers.studies.monte_carlo import Wanted, study_chunk
from regen_jax.drivers.tuning.coordinates import zero_shifts
from regen_jax.drivers.tuning.losses import checked_loss
from regen_jax.drivers.tuning.objective import score
from tests.support import forget_programs, reference, second_order, second_order_model

pytestmark = pytest.mark.cpu

KEY = np.zeros(2, np.uint32)
SETTINGS = checked_settings(1.0, 0.01, dtype=np.float32)._replace(batched=True)
LAYOUT = layout_for(8, None)


def study(estimator):
    wanted = Wanted(jnp.linspace(0, 1, 5, dtype=np.float32), jnp.array(0.1), bands=True)
    span = np.array([0, 8], np.int32)
    return study_chunk(Ensemble(estimator, reference, None, KEY, SETTINGS), span, wanted, LAYOUT)


def tuning_step(estimator):
    ensemble = Ensemble(estimator, reference, None, KEY, SETTINGS)
    loss = checked_loss("integrated", 0.9)
    return score(
        ensemble, zero_shifts(ensemble, None), loss, LAYOUT, True, np.array([0, 8], np.int32)
    )


def closed_loop(estimator):
    def family(key):
        return second_order(
            key, controller=lambda t, seen, guess: seen["r"] - 0.01 * guess.theta[0] * seen["y"]
        )

    model = cast(second_order_model(), np.float32)
    estimator, span = dataclasses.replace(estimator, model=model), np.array([0, 8], np.int32)
    return study_chunk(Ensemble(estimator, family, None, KEY, SETTINGS), span, Wanted(), LAYOUT)


def fit(estimator):
    rows = jnp.ones((9, 3), np.float32)
    return rj.fit(estimator, rows, rows[:, 0], ts=jnp.arange(9.0)).theta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "name"),
    [
        (study, "paper"),
        (study, "tracking"),
        (tuning_step, "paper"),
        (closed_loop, "rls"),
        (fit, "paper"),
        (fit, "tracking"),
    ],
)
def test_it_lowers_for_cuda(program, name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    forget_programs()
    leaves, structure = jax.tree.flatten(cast(rj.preset(name), np.float32))
    flat = jax.jit(lambda *knobs: jax.tree.leaves(program(jax.tree.unflatten(structure, knobs))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    forget_programs()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "stablehlo.outfeed", "stablehlo.send"))
