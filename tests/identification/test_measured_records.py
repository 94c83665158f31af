import os
import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "experiments" / "measured_records.py"


@pytest.mark.skipif(not os.environ.get("REGEN_JAX_DATA"), reason="REGEN_JAX_DATA is not set")
@pytest.mark.parametrize(
    "record", ["heater", "kit", "motor", "wheel", "pendulum", "battery", "nist"]
)
def test_measured_record_matches_its_reference(record):
    checks = list(runpy.run_path(str(SCRIPT))[record](Path(os.environ["REGEN_JAX_DATA"])))
    assert checks
    assert [check for check in checks if not check.passed] == []
