import ast
import importlib.util
import re

import pytest
from typer.main import get_command

from regen_jax.cli.main import app
from tests.support import ROOT

PACKAGE = ROOT / "regen_jax"
# A module may import from its own entry, and from those before it. The longest match counts.
ORDER = """
    core information signals equations systems records
    models observers compensation drem generator laws restart
    chain estimator presets problem
    kernels configuration
    drivers drivers.simulation.integration drivers.simulation drivers.sampled
    drivers.studies drivers.tuning
    export
    logs
    fitting
    identification.results identification.checks identification.structures identification
    scenarios io plot
    cli __main__
"""
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
FOLDERS = sorted({path.parent for path in PACKAGE.rglob("*.py")})


def dotted(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def rank(module):
    entries = ORDER.split()
    matches = [entry for entry in entries if f"{module}.".startswith(f"{entry}.")]
    assert matches, f"{module} has no place in the order"
    return entries.index(max(matches, key=len))


def imported_by(path):
    home = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), home)
            yield from (f"{source}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    imports = {
        (dotted(path), name.removeprefix("regen_jax."))
        for path in MODULES
        for name in imported_by(path)
        if name.startswith("regen_jax.") and name != "regen_jax.__version__"
    }
    assert ("presets", "estimator.Estimator") in imports
    assert {(source, target) for source, target in imports if rank(target) > rank(source)} == set()


def test_drivers_know_no_concrete_stage():
    stages = "models compensation drem generator laws restart chain estimator presets"
    concrete = tuple(f"regen_jax.{name}." for name in stages.split())
    drivers = [path for path in MODULES if dotted(path).startswith(("drivers.", "export."))]
    imports = {name for path in drivers for name in imported_by(path)}
    assert "regen_jax.core.estimator.AbstractEstimator" in imports
    assert {name for name in imports if f"{name}.".startswith(concrete)} == set()


def test_nothing_reaches_into_jaxs_private_source():
    assert [path for path in MODULES if "jax._src" in path.read_text("utf-8")] == []


def test_the_manuals_paths_through_the_code_exist():
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    steps = re.findall(r"`([\w/]+\.py)`: ([^|]*)\|", manual)
    assert len(steps) > 10
    for file, names in steps:
        source = (PACKAGE / file).read_text("utf-8")
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", source), (file, name)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT)))
def test_a_folder_says_where_to_start(folder):
    about = ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))
    assert "start with" in " ".join(about.lower().split())


def test_only_the_command_line_names_its_flags():
    commands = get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    flags = {flag for flag in flags if flag.startswith("--")}
    assert "--from-rest" in flags
    for path in MODULES:
        tree = ast.parse(path.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [
            str(node.value)
            for node in ast.walk(tree)
            if isinstance(node, ast.Constant) and node not in docstrings
        ]
        named = {flag for flag in flags if any(flag in text for text in texts)}
        assert dotted(path).startswith("cli.") or not named, path
