"""The manual's table of limits has the numbers that the code has."""

import importlib
import re

import pytest

from regen_jax.core import limits
from tests.support import ROOT


def constants(module, *names):
    return [getattr(importlib.import_module(f"regen_jax.{module}"), name) for name in names]


SIZES, SECONDS = constants("records.building", "_SIZES", "_SECONDS")
BYTES, COLUMNS, ALWAYS, RATIO = constants(
    "logs.table.options", "MAX_BYTES", "MAX_COLUMNS", "_ALWAYS_UNPACKED_BYTES", "_MAX_PACKING_RATIO"
)
# How each row of the table starts, and its numbers.
IN_CODE = {
    "Parameters": [limits.MAX_PARAMETERS],
    "Outputs": [limits.MAX_PARAMETERS**2],
    "Equations": constants("models.form", "MAX_EQUATIONS", "MAX_TERMS"),
    "A system": [*constants("systems.roles", "MAX_STATES"), *[limits.MAX_PARAMETERS] * 2],
    "An `observer`": constants("observers.observer", "MOST_UNKNOWNS", "MOST_MEMBERS"),
    "A model's text": constants("equations.statements", "MAX_TEXT", "MAX_STATEMENTS")
    + constants("equations.expansion", "MAX_WORK"),
    "A statement": constants("equations.syntax", "MAX_LENGTH")
    + constants("equations.statements", "MAX_STATEMENT")
    + constants("equations.expansion", "MAX_DEPTH", "MAX_ORDER", "MAX_TERMS"),
    "A table's points": constants("equations.expansion", "MAX_POINTS"),
    "Poles": constants("fitting.transfer.form", "MAX_POLES"),
    "Delay": constants("identification.structures.arx", "MAX_DELAY"),
    "Order of a Padé": constants("identification.results.conversions", "_HIGHEST_PADE"),
    "Memory of DREM": constants("drem.delays", "_MAX_MEMORY"),
    "Rows in one call": [limits.MAX_ROWS],
    "Rows ×": [limits.MAX_CELLS],
    "A signal's largest": SIZES[::-1],
    "A record's length": SECONDS[::-1],
    "Steps in a run": constants(
        "drivers.simulation.integration.settings", "MAX_STEPS", "_MAX_FLOAT32_STEPS"
    ),
    "Saved times": [
        limits.MAX_SAVE_TIMES,
        *constants("drivers.studies.monte_carlo", "_MAX_SAVE_TIMES"),
    ],
    "Runs in a study": [limits.MAX_RUNS],
    "Points": constants("drivers.studies.sweep", "_MAX_POINTS"),
    "Tuning": [limits.MAX_TUNING_STEPS, limits.MAX_BATCH],
    "Devices": constants("configuration", "_MAX_CPU_DEVICES")
    + constants("drivers.studies.cluster", "_MAX_PROCESSES"),
    "A scenario": [limits.MAX_SCENARIO_BYTES],
    "Nesting": [limits.MAX_NESTING],
    "A log": [BYTES / 2**30, limits.MAX_ROWS, COLUMNS],
    "A packed log": [ALWAYS / 2**20, RATIO],
    "A line": constants("logs.table.lines", "_MAX_LINE_LENGTH"),
    "Text above": constants("logs.formats.text", "SAMPLE_ROWS", "_SAMPLE_CHARACTERS"),
    "Cells by which": constants("logs.formats.text", "_MAX_BLANKS"),
    "A nested name": constants("logs.formats.json_records", "_MAX_NAME_LENGTH"),
    "Lines of a pipe": constants("logs.opening", "_LINES_FOR_A_NAME"),
    "A workbook": constants("logs.formats.workbook", "_MAX_SHEET_ROWS", "_MAX_CELLS"),
}
PAGE = (ROOT / "docs" / "limits.md").read_text("utf-8")
ROWS = re.findall(r"^\| (.+) \| (\d.*) \|$", PAGE, re.MULTILINE)


@pytest.mark.parametrize(("what", "most"), ROWS, ids=[what[:16] for what, _ in ROWS])
def test_a_row_has_the_numbers_of_the_code(what, most):
    (expected,) = (values for start, values in IN_CODE.items() if what.startswith(start))
    shown = re.findall(r"\b\d+(?:e[-+]\d+)?\b", most.replace(",", ""))
    assert list(map(float, shown)) == list(expected)


def test_no_row_is_missing():
    assert len(ROWS) == len(IN_CODE)
