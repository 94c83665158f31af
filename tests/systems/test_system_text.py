"""What a system's text means, and how its mistakes are reported."""

import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import regen_jax as rj
from regen_jax.equations.algebra import Symbol

CELL = [
    "capacity := 2.9*3600  # coulombs; not A·h",
    "soc' = current/capacity",
    "tau*v' + v = R1*current",
    "voltage = 3.4 + 0.8*soc + v + R0*current",
    "C1 := tau/R1",
    "v(0) = 0",
    "0 < soc(0) < 1",
    "0.1 >= R0 > 0.005",
    "tau, R1 > 0",
]


def on_log(text, columns):
    return rj.System.for_columns(text.replace("; ", "\n"), columns.split(","), ignored=["t"])


def test_each_name_gets_its_meaning():
    cell = rj.System(CELL, inputs=["current"], measured=["v"])
    assert (cell.parameters, cell.states) == (("tau", "R1", "R0"), ("soc", "v"))
    assert (cell.inputs, cell.outputs, cell.derived) == (("current",), ("voltage", "v"), ("C1",))
    above = (0, math.inf)
    assert cell.ranges == {"soc(0)": (0, 1), "R0": (0.005, 0.1), "tau": above, "R1": above}
    ordered = rj.System(CELL, ["current"], parameters=["R0", "R1", "tau"])
    assert ordered.parameters == ("R0", "R1", "tau")
    known = cell.given(R1=0.02)
    assert (known.parameters, known.known, cell.known) == (("tau", "R0"), {"R1": 0.02}, {})


@given(st.permutations(CELL))
def test_lines_come_in_any_order(lines):
    cell, plain = rj.System(lines, ["current"]), rj.System(CELL, ["current"])
    assert sorted(cell.form.equations) == sorted(plain.form.equations)
    assert dict(cell.form.definitions) == dict(plain.form.definitions)
    assert (cell.ranges, cell.form.starts) == (plain.ranges, plain.form.starts)


def test_a_statement_may_share_a_line_or_go_on_over_several():
    split = "x' = -a*x +  # decay\r\n\r\n  b*min(u,\r\n 1)\r\n - c; y = x"
    assert rj.System(split).form == rj.System(["x' = -a*x + b*min(u, 1) - c", "y = x"]).form


@pytest.mark.parametrize(
    ("text", "columns", "inputs", "outputs", "parameters"),
    [
        ("g' = -k*g; c = g/V; g(0) = dose", "t,c,dose", "dose", "c", "k V"),
        ("x1' = -k1*x1 + k2*u1", "t,x1,x2,u1,u2", "u1", "x1", "k1 k2"),
        ("T' = -K*(T - Ta) + R*u", "t,k,r,T,u", "u", "T", "K Ta R"),
        ("x' = flow_in - flow_out - rate*x", "t,date,x,flow_in", "flow_in", "x", "flow_out rate"),
        ("x' = pressure_in - tau*x", "t,x,pressure_out,tau_true", "", "x", "pressure_in tau"),
        ("x' = curent - x; curent > 0", "t,x,current", "", "x", "curent"),
        ("y = c + k*c1", "y,c1,c2,k1", "c1", "y", "c k"),
        ("F = m*x'' + c*x'", "t,x,F", "F", "x", "m c"),
        ("x'' = -k*x; acc = x''; energy = k*x^2", "t,acc,x'", "", "acc x'", "k"),
        ("log[y] = b1 - b2*x*exp[-b3*z]", "y,x,z", "x z", "log(y)", "b1 b2 b3"),
    ],
)
def test_a_logs_columns_decide(text, columns, inputs, outputs, parameters):
    system = on_log(text, columns)
    found = system.inputs, system.outputs, system.parameters
    assert [" ".join(names) for names in found] == [inputs, outputs, parameters]


def test_an_input_without_its_number_is_refused():
    with pytest.raises(rj.InputError, match=r"line 1: .*Did you mean the column u1"):
        on_log("x' = -a*x + b*u", "t,x,u1")


def test_a_start_may_read_what_is_measured():
    system = on_log("x' = -a*x; z' = x; y = 2*z; x(0) = x; z(0) = y/2 + dose", "t,x,y,dose")
    assert system.columns == ("y", "x", "dose")
    row = system.readings({"x": 3.0, "y": 10.0}) | {"dose": 1.0}
    assert system.form.started({Symbol(x): row[x] for x in system.inputs}) == {"x": 3, "z": 6}
    assert system.plant([1.0], {"x": 1, "z": 2}, input=1.0).initial.tolist() == [1, 2]
    with pytest.raises(rj.InputError, match="give initial"):
        system.plant([1.0])


def test_a_constant_is_not_taken_for_an_output():
    system = rj.System("g = 9.81; w = g/L; x'' = -w*x; y = x; x(0) = w")
    assert (system.outputs, system.derived, system.inputs) == (("y",), ("w",), ())


def test_an_output_may_be_a_formula_in_the_columns():
    readings = on_log("log(y) = a*x", "y,x").readings({"y": [math.e, 0.0, -1.0]})
    np.testing.assert_allclose(readings["log(y)"], [1.0, np.nan, np.nan])


@pytest.mark.parametrize(
    ("more", "cause", "place"),
    [
        ("z' = b*curent", "Did you mean the column current", "curent"),
        ("z' = b*vurrent", "Did you mean the column current", "vurrent"),
        ("z' = b*tempratur", "the column `Temperature (K)`", "tempratur"),
        ("z' = b*temp", "the column `Temperature (K)`", "temp"),
        ("z' = b*W", "Did you mean the column w", "W"),
        ("z' = pump*pmup", "Did you mean pump", "pmup"),
        ("curent = x", "would not be measured", "curent"),
        ("upper' = -k*uper", "Did you mean upper", "uper"),
        ("z' = e^(-k*t)", "Did you mean exp", "e"),
        ("y = z'", "z is differentiated, but has no equation", "z"),
        ("z' + v' = 1", "v is differentiated, but has no equation", "v"),
        ("z' = pump'", "an input cannot be differentiated", "pump"),
        ("x' = b", "x' has a second equation: the first is on line 1", "x' = b"),
        ("x = 3", "x is a state", "x = 3"),
        ("a := b; b := 2*a", "circular: a → b → a", "b"),
        ("y = z + 1; z = y*x", "circular: y → z → y", "z"),
        ("y = y*x", "circular", "y = y*x"),
        ("b := 1; b := 2", "second definition: the first is on line 2", "b"),
        ("pump := 1", "is a column too", "pump"),
        ("t := 1", "a meaning of its own", "t"),
        ("2*b := 1", "only a name", "2*b"),
        ("y*x = 1", "solved for its output", "y*x = 1"),
        ("1 < a < 0", "is empty", "a"),
        ("a > 1; a < 1", "is empty", "a"),
        ("0 < a > 1", "a range is written", "0 < a > 1"),
        ("a < x", "bounds must be numbers", "a < x"),
        ("b > 0", "is no parameter or start", "b"),
        ("x > 0", "The start of this state is x(0)", "x"),
        ("x(0) = 2; x(0) < 1", "outside this range", "x(0)"),
        ("z(0) = 1", "z is no state", "z(0)"),
        ("x'(0) = 1", "x' is no state", "x'(0)"),
        ("x(1) = 1", "only at time 0", "x(1)"),
        ("x[0] = 1", "A start is written x(0)", "x[0]"),
        ("x(0) = 1; x(0) = 2", "second start", "x(0)"),
        ("y := 2*x; x(0) = y", "changes with the state", "y"),
        ("z'^2 = x", "linear in its highest derivative", "z'^2 = x"),
        ("z' + v' = 1; 2*z' + 2*v' = x", "do not determine", "2*z' + 2*v' = x"),
        ("(x*z)' = 1", "must be written out", "(x*z)'"),
        ("dz/dt = x", "with primes, as z'", "dz/dt = x"),
        ("z' = (x > 0)", "use min, max or sign", ">"),
        ("z' = 1,5*x", "written with a point", "1,5*x"),
        ("z' = clip(x, 1, 0)", "clip(x, low, high)", "clip(x, 1, 0)"),
        ("z' = interp(x, [1, 0], [1, 2])", "greater than the last", "[1, 0]"),
        ("z' = interp(x, [0, 1], [1])", "a value for each", "interp(x, [0, 1], [1])"),
        ("z' = open(x)", "unknown function", "open"),
        ("z' = x.__class__", "has no meaning", "."),
    ],
)
def test_a_mistake_has_its_line_and_its_cause(more, cause, place):
    lines = ["x' = -a*x", *more.split("; ")]
    with pytest.raises(rj.InputError, match=re.escape(cause)) as caught:
        on_log("\n".join(lines), "t,x,current,Temperature (K),pump,w")
    first, shown, marks = str(caught.value).splitlines()
    assert lines[int(re.match(r"line (\d+): ", first)[1]) - 1] == shown.strip()
    assert shown[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"inputs": ["curent"]}, "'curent' is not used. Is \"current\" a misspelling"),
        ({"inputs": ["current", "current"]}, "listed twice"),
        ({"inputs": ["soc"]}, "cannot be differentiated"),
        ({"inputs": ["capacity"]}, "cannot be defined"),
        ({"measured": ["R0"]}, "R0 is no state"),
        ({"parameters": ["tau", "R0", "R1"]}, "line 2: current is not known"),
    ],
)
def test_a_wrong_list_of_names_is_refused(arguments, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.System(CELL, **arguments)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"tau_": 1.0}, "Did you mean tau"),
        ({"tau": -1.0}, "outside its range"),
        ({"tau": [1.0, 2.0]}, "one finite number"),
        ({"v(0)": 1.0}, "in the system's text already"),
    ],
)
def test_a_wrong_known_value_is_refused(values, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.System(CELL, ["current"]).given(**values)


def numbered(line, count):
    return [line.format(n, n + 1) for n in range(count)]


POINTS = ",\n".join(map(str, range(256)))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["#" * 50_000], "limit is 50,000"),
        (["y = x" + " + x" * 300], "limit is 1,000"),
        (["y = x" + "\n + x" * 1001], "5,000 characters"),
        (numbered("d{} := x", 500), "500 statements"),
        (numbered("z{}' = x", 64), "64 states"),
        (numbered("y{0} = b{0}*x", 64), "64 parameters"),
        (["y = " + "(" * 33 + "x" + ")" * 33], "32 deep"),
        (["y = " + "+".join(numbered("x^{}", 130))], "128 terms"),
        ([f"y = interp(x, [{POINTS}, 256], [{POINTS}, 256])"], "256 points"),
        ([f"s := [{POINTS}]", *numbered("y{} = interp(x, s, s)", 400)], "200,000"),
    ],
    ids=range(10),
)
def test_the_limits(lines, cause):
    with pytest.raises(rj.InputError, match=cause):
        rj.System(["x' = -a*x", *lines])


def test_definitions_and_products_of_sums_are_not_multiplied_out():
    """Multiplied out, this would have a degree of 2⁴⁰⁰."""
    lines = ["x' = a*d400", "d0 := x", *numbered("d{1} := (d{0} + 1)*(d{0} - x)", 400)]
    assert {len(formula) for _, formula in rj.System(lines).form.definitions} == {1}
    with pytest.raises(rj.InputError, match="128 terms"):
        rj.Equation(lines, ["a"])


def test_a_regression_cannot_be_made_to_multiply_for_long():
    powers = "+".join(numbered("x^{}", 60))
    with pytest.raises(rj.InputError, match="200,000"):
        rj.Equation(["x' = a*x", f"p := {powers}", *numbered("d{} := p*p", 400)], ["a"])


PIECES = [
    *"xyab01.+-*/^()[],'=<>#;` \n\0²é",
    *["x'", "y''", "x(0)", ":=", "t", "sqrt(", "clip(", "interp(x,", "[0,1]", "inf", "1e999"],
]
TERMS = """
    x y a u d t 0 1 x' y' y'' u' d' x(0) y'(0) a*x d*x' x'*y' x'+y' a,d log(y) [0,1] -inf 1/0
    (x*y)' interp(x,d,d) 0*x' `x'` `x(0)` sin(y') (x+y')*a ()
"""
SIDES = st.sampled_from(TERMS.split())
LINES = st.tuples(SIDES, st.sampled_from(["=", "=", "=", ":=", "<", "+"]), SIDES).map(" ".join)
NOISE = st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=8)


@settings(max_examples=500)
@given(
    st.lists(LINES | LINES | NOISE, max_size=4), st.sets(st.sampled_from("xyuda")), st.booleans()
)
def test_any_text_is_read_or_refused(lines, names, begun):
    lines, names = ["x' = u - a*x"] * begun + lines, sorted(names)
    for make in (rj.System, rj.System.for_columns):
        with contextlib.suppress(rj.InputError):
            system = make(lines, names)
            assert set(system.parameters).isdisjoint([*system.states, *system.inputs])
            assert rj.Equation(system, bandwidth=1.0).signals
