import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax.equations.algebra import Symbol, evaluator
from regen_jax.equations.expansion import expanded
from regen_jax.equations.syntax import Text
from regen_jax.models.form import form_of


def marked(message):
    _, text, marks = message.splitlines()[:3]
    return "".join(letter for letter, mark in zip(text, marks, strict=False) if mark == "^")


@pytest.mark.parametrize(
    ("text", "parameters", "cause", "place"),
    [
        ("y' = a*b*y + u", "a b", "not linear", "a*b"),
        ("y' = sin(a*y)", "a", "not linear", "sin(a*y)"),
        ("y' = u - y/tau", "tau", "not linear", "y/tau"),
        ("y' = a^2*y", "a", "not linear", "a^2"),
        ("y' = y**a", "a", "not linear", "y**a"),
        ("y' = a*sinc(y)", "a", "unknown function", "sinc"),
        ("y' = a*__import__(y)", "a", "unknown function", "__import__"),
        ("y' = a*y + b*u - b*u", "a b", "'b' cancels out", "b"),
        ("y' = a*y", "a b", "'b' is not used", "y' = a*y"),
        ("y' = a*y + 2*b*y", "a b", "a and b cannot be told apart", "b"),
        ("y' = a*y + b*u + c*(y - u)", "a b c", "a, b and c cannot be told", "c"),
        ("y'' = a*sin(y + u) + b*sin(u + y)", "a b", "cannot be told", "b"),
        ("m*y'' + k*y = 0", "m k", "no known term", "m*y'' + k*y = 0"),
        ("y' = a'*y", "a", "no derivative", "a'"),
        ("y' = a*y^2'", "a", "derivative of a number", "2'"),
        ("y' = 2a", "a", "operator such as", "2a"),
        ("y' = a*(y", "a", "never closed", "("),
        ("y' = a*y +", "a", "incomplete", "+"),
        ("y' == a*y", "a", "exactly one =", "="),
        ("y' = a*y.real", "a", "no meaning", "."),
        ("y' = a*y/0", "a", "not a finite number", "a*y/0"),
        ("y' = a*u*(u*y)'", "a", "write that derivative out", "a*u*(u*y)'"),
        ("y''''''''' = a*y", "a", "limit of 8", "y'''''''''"),
    ],
)
def test_a_mistake_is_pointed_at(text, parameters, cause, place):
    with pytest.raises(rj.InputError, match=re.escape(cause)) as caught:
        rj.Equation(text, parameters.split(), 1.0)
    assert marked(str(caught.value)) == place


def test_a_signal_that_is_not_measured_is_pointed_at():
    estimator = rj.preset(model=rj.Equation("y' = a*y + b*force", ["a", "b"], 1.0))
    with pytest.raises(rj.InputError, match="not measured") as caught:
        rj.fit(estimator, {"y": np.ones(9), "u": np.ones(9)}, dt=0.1)
    assert marked(str(caught.value)) == "force"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y = a*x" + " + x" * 300, "limit is 1,000"),
        ("y = a*" + "(" * 33 + "x" + ")" * 33, "32 deep"),
        ("y = a*" + "-" * 900 + "x", "32 deep"),
        ("y = a*x" + "^x" * 400, "32 deep"),
        ("y = a" + "".join(f"*(x{i} + 1)" for i in range(60)), "128 terms"),
        (["y = a*x"] * 17, "1 to 16"),
    ],
    ids=range(6),
)
def test_the_limits(text, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.Equation(text, ["a"], 1.0)


def test_nesting_does_not_multiply_the_work():
    model = rj.Equation("y = a*" + "sin((x + z)*" * 30 + "x" + ")" * 30, ["a"])
    assert model.signals == ("y", "x", "z")


@pytest.mark.parametrize(
    "same",
    ["y″ = −c·y′ − k×(y − u)", "(y' + c*y)' = k*u - y*k", "0 = -(y')' - c*y' + k*(u - y)*1"],
)
def test_other_spellings_give_the_same_regression(same):
    plain, other = (form_of((x,), ("c", "k")) for x in ("y'' + c*y' + k*y = k*u", same))
    assert (other.channels, other.columns) == (plain.channels, plain.columns)


def test_a_shared_parameter_stands_in_for_a_known_term():
    motor = ["L*i' + R*i + K*w = u", "J*w' = K*i"]
    assert rj.Equation(motor, ["L", "R", "K", "J"], 1.0).form.known == ("u", "0")
    with pytest.raises(rj.InputError, match="no known term"):
        rj.Equation([motor[0], "J*w' = C*i"], ["L", "R", "K", "J", "C"], 1.0)


def test_any_name_will_do():
    model = rj.Equation("`angle (rad)`' = lambda*θ_1 + in", ["lambda"], 1.0)
    assert model.signals == ("angle (rad)", "θ_1", "in")


PIECES = [*"abxyt12.e+-*/^()',= `\n\0²″[]{}:#\\\"é", "**", "sin(", "max(", "pi", "1e999", "if"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(rj.InputError):
        assert rj.Equation(f"z' = a*z + {text}", ["a"], 1.0).signals[0] == "z"
    with contextlib.suppress(rj.InputError):
        assert rj.Equation(text, ["a"], 1.0).signals


EXPRESSIONS = st.recursive(
    st.sampled_from([("x", lambda x, y: x), ("y", lambda x, y: y), ("2.5", lambda x, y: 2.5)]),
    lambda inner: st.builds(
        lambda how, a, b: (how[0].format(a[0], b[0]), lambda *v: how[1](a[1](*v), b[1](*v))),
        st.sampled_from(
            [
                ("({} + {})", np.add),
                ("({} - {})", np.subtract),
                ("{}*{}", np.multiply),
                ("({})/(1 + ({})^2)", lambda a, b: a / (1 + b**2)),
                ("(-({})^3 + {})", lambda a, b: b - a**3),
                ("max({}, sin({}))", lambda a, b: max(a, np.sin(b))),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=7,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_multiplying_out_keeps_the_value(expression):
    values = {Symbol("x"): np.float64(-0.7), Symbol("y"): np.float64(1.3)}
    text = Text(expression[0])
    found = evaluator(values)(expanded(text, text.formula()))
    assert found == pytest.approx(expression[1](-0.7, 1.3), rel=1e-9, abs=1e-9)
