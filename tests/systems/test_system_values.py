"""A system's values and derivatives, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax.equations.algebra import Symbol


def at(**values):
    return {Symbol(name): value for name, value in values.items()}


OPERATIONS = [
    ("({} + {})", np.add),
    ("({} - ({}))", np.subtract),
    ("({})*({})", np.multiply),
    ("({})/(1 + ({})²)", lambda a, b: a / (1 + b**2)),
    ("(-({})^3 + {})", lambda a, b: b - a**3),
    ("(2 + sin({}))^tanh({})", lambda a, b: (2 + np.sin(a)) ** np.tanh(b)),
    ("sqrt(abs({}) + 1)*exp(cos({}))", lambda a, b: np.sqrt(abs(a) + 1) * np.exp(np.cos(b))),
    ("max({}, min({}, 1), -1)", lambda a, b: max(a, min(b, 1), -1)),
    ("clip({}, -1, abs({}))", lambda a, b: np.clip(a, -1, abs(b))),
    ("atan2(2 + cos({}), {})", lambda a, b: np.arctan2(2 + np.cos(a), b)),
    ("interp({}, [-1, 0.5, 2], [3, {}, 1])", lambda a, b: np.interp(a, [-1, 0.5, 2], [3, b, 1])),
]
VALUES = {"x": -0.7, "z": 1.3, "a": 0.4, "t": 2.0}


@st.composite
def systems(draw):
    """Definitions that use each other, and two coupled equations, with the slopes they give."""
    known = [*VALUES.items(), ("2.5", 2.5)]
    lines = []
    for number in range(draw(st.integers(1, 5))):
        (text, value), *rest = draw(st.lists(st.sampled_from(known), min_size=2, max_size=4))
        for other, its in rest:
            form, function = draw(st.sampled_from(OPERATIONS))
            text, value = form.format(text, other), function(value, its)
        lines.append(f"d{number} := atan({text})")
        known.append((f"d{number}", np.arctan(value)))
    (p, m), (q, n) = known[-1], draw(st.sampled_from(known))
    lines += [f"sum := x' + {p}*(z' - 1)", f"9*sum - z' = {q}", f"{q}*x' = 20*(z' + x) + a"]
    slopes = np.linalg.solve([[9, 9 * m - 1], [n, -20]], [n + 9 * m, 20 * -0.7 + 0.4])
    return draw(st.permutations(lines)), dict(zip("xz", slopes, strict=True))


@settings(max_examples=120)
@given(systems())
def test_the_slopes_are_those_of_numpy(case):
    system = rj.System(case[0])
    found = dict(zip(system.states, system.form.slopes(at(**VALUES)), strict=True))
    assert found == pytest.approx(case[1], rel=1e-9, abs=1e-9)


def test_many_coupled_equations_need_no_pivot_on_the_diagonal():
    matrix = np.array([[0, 2, 1, 4], [1, 1e-30, 3, 1], [2, 1, 0, 5], [1, 7, 1, 0]])
    names = ["w", "x", "y", "z"]
    lines = [" + ".join(f"{m}*a*{x}'" for m, x in zip(row, names, strict=True)) for row in matrix]
    system = rj.System([f"{line} = {n}" for n, line in enumerate(lines)])

    def slopes(a):
        found = dict(zip(system.states, system.form.slopes(at(a=a)), strict=True))
        return jnp.array([found[name] for name in names])

    wanted = np.linalg.solve(matrix, np.arange(4))
    found = jax.jit(lambda a: jax.jvp(slopes, (a,), (1.0,)))(2.0)
    np.testing.assert_allclose(found, [wanted / 2, -wanted / 4])


@pytest.mark.parametrize(
    ("formula", "x", "p", "value", "slopes"),
    [
        ("p*sqrt(x)", 0, 2, 0, (0, 0)),
        ("p*sqrt(x)", -1e-9, 2, 0, (0, 0)),
        ("p*sqrt(x)", 4, 2, 4, (0.5, 2)),
        ("p*sqrt(max(x, 0))", -1, 2, 0, (0, 0)),
        ("p*sign(x)*sqrt(abs(x))", 0, 2, 0, (0, 0)),
        ("p*x^1.5 + x^0.3", 0, 2, 0, (0, 0)),
        ("x^p", 0, 0.5, 0, (0, 0)),
        ("x^p", 0, 2, 0, (0, 0)),
        ("x^p", -2, 3, -8, (12, -8 * np.log(2))),
        ("x^p", 2, 3, 8, (12, 8 * np.log(2))),
        ("x^p/(2^p + x^p)", 0, 2.5, 0, (0, 0)),
        ("abs(x)^p*sign(x)", 0, 1.8, 0, (0, 0)),
        ("p*x*abs(x)", 0, 2, 0, (0, 0)),
        ("sqrt(x^2 + p^2)", 0, 0, 0, (0, 0)),
        ("p*max(x, 0) + p*min(x, 0)", 1, 2, 2, (2, 1)),
        ("p*max(0, x)", 0, 2, 0, (2, 0)),
        ("clip(x, -p, p)", 3, 2, 2, (0, 1)),
        ("atan2(x, p)", 0, 0, 0, (1, 0)),
        ("p*asin(x)", 1, 2, np.pi, (0, np.pi / 2)),
        ("1/(1 + exp(p*x))", 1000, 2, 0, (0, 0)),
        ("interp(x, [0, 2, 3], [1, p, 0])", 1, 5, 3, (2, 0.5)),
        ("interp(x, [(0, 1), (2, p)])", 7, 5, 5, (0, 1)),
    ],
)
def test_derivatives_are_finite_at_the_edges(formula, x, p, value, slopes):
    form = rj.System(f"x' = {formula}").form

    def slope(x, p):
        return form.slopes(at(x=x, p=p))[0]

    ways = slope, jax.jacfwd(slope, (0, 1)), jax.grad(slope, (0, 1))
    found = jax.jit(lambda *point: [way(*point) for way in ways])(float(x), float(p))
    np.testing.assert_allclose(jax.tree.leaves(found), [value, *slopes, *slopes], atol=1e-14)


def test_the_root_of_a_negative_parameter_has_no_value():
    assert np.isnan(rj.System("x' = sqrt(p)*x").form.slopes(at(x=1.0, p=-1.0))[0])
