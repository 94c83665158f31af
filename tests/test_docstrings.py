"""Every public name explains its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import regen_jax as rj
from tests.support import ROOT

NAMESPACES = [rj, rj.drem, rj.generator, rj.laws, rj.plot, rj.signals]
PUBLIC = {
    f"{getattr(space, name).__module__.split('.')[1]}.{name}": getattr(space, name)
    for space in NAMESPACES
    for name in space.__all__
    if not inspect.ismodule(getattr(space, name))
}
MAIN = "Estimator Online Problem fit identify monte_carlo preset read_log simulate sweep tune"


def listed(docstring, section):
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^    \**(\w+):", found[1], re.MULTILINE) if found else []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_lists_the_arguments_and_the_result(name):
    thing = PUBLIC[name]
    docstring = inspect.cleandoc(thing.__doc__)
    if inspect.isclass(thing) and (inspect.isabstract(thing) or issubclass(thing, Exception)):
        assert len(docstring) > 50
        return
    signature = inspect.signature(thing)
    described = listed(docstring, "Args") or listed(docstring, "Attributes")
    assert sorted(described) == sorted(signature.parameters)
    if inspect.isfunction(thing):
        assert ("\nReturns:\n" in docstring) == (signature.return_annotation is not None)


def test_the_main_names_have_an_example():
    assert [name for name in MAIN.split() if ">>>" not in getattr(rj, name).__doc__] == []


EXAMPLES = {
    name: thing.__doc__
    for name, thing in (PUBLIC | {space.__name__: space for space in NAMESPACES}).items()
    if ">>>" in thing.__doc__
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::regen_jax.EstimationWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_is_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__, "jax": jax, "jnp": jnp, "np": np, "rj": rj}
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, 0)
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    shown = [getattr(rj, name) for name in re.findall(r"^::: regen_jax\.(\w+)$", pages, re.M)]
    shown += [getattr(x, name) for x in shown if inspect.ismodule(x) for name in x.__all__]
    assert [name for name, thing in PUBLIC.items() if thing not in shown] == []
