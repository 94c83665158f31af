"""Every warning has a code, and the manual lists them all."""

import json
import re

import pytest

import regen_jax as rj
from tests.identification.simulated import COLUMNS, STEPS, TIMES, lags, response, table
from tests.support import ROOT


def test_the_manual_lists_every_code():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "regen_jax").rglob("*.py"))
    made = set(re.findall(r'\b(?:Finding|cause)\(\s*"(\w+)"', source))
    section = (ROOT / "docs/logs.md").read_text("utf-8").split("## Warnings")[1].split("\n## ")[0]
    first_cells = "".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == made


def test_a_warning_has_its_code_and_figures_in_the_json():
    data = table(response(*lags(2, 2), TIMES, STEPS, 9.0), noise=0.002)
    with pytest.warns(rj.EstimationWarning):
        fitted = rj.identify(data, **COLUMNS, model="arx:1,1,1", intercept=True)
    printed = json.loads(json.dumps(fitted.to_dict(), allow_nan=False))
    assert [one["text"] for one in printed["findings"]] == printed["warnings"]
    assert [one["code"] for one in printed["findings"]] == [one.code for one in fitted.warnings]
    figures = {one["code"]: one["figures"] for one in printed["findings"]}
    assert figures["dead_time"] == {"seconds": 10.0, "model": "arx:1,1,10"}
