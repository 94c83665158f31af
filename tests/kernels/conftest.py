import logging

import pytest

from regen_jax.kernels import jaxprs
from regen_jax.kernels.c import across


@pytest.fixture(autouse=True)
def _short_loops_count(monkeypatch):
    monkeypatch.setattr(jaxprs, "_SHORTEST_LOOP", 2)
    monkeypatch.setattr(across, "_SHORTEST_LOOP", 3)


@pytest.fixture(autouse=True)
def _no_fallback(caplog):
    """What gives way to plain JAX logs why. It would pass any test of values."""
    caplog.set_level(logging.DEBUG, "regen_jax.kernels")
    yield
    failures = [r for r in caplog.get_records("call") if r.name.startswith("regen_jax.kernels")]
    assert not failures, caplog.handler.format(failures[0])
