import logging

import pytest

from regen_jax.kernels import outside_loops


@pytest.fixture(autouse=True)
def _short_loops_count(monkeypatch):
    monkeypatch.setattr(outside_loops, "_SHORTEST_LOOP", 2)


@pytest.fixture(autouse=True)
def _no_rewrite_fails(caplog):
    """A rewrite that fails leaves the loop as it was, which would pass any test of values."""
    caplog.set_level(logging.DEBUG, "regen_jax.kernels")
    yield
    failures = [r for r in caplog.get_records("call") if r.name.startswith("regen_jax.kernels")]
    assert not failures, caplog.handler.format(failures[0])
