"""`unrevealed`, on systems whose symmetries are known on paper."""

import jax
import pytest

import regen_jax as rj
from regen_jax.observers.model import SystemModel
from regen_jax.observers.symmetries import unrevealed

MOTOR = """
L*a' = u - R*a + flux*speed*sin(angle); L*b' = w - R*b - flux*speed*cos(angle)
angle' = speed; speed' = ?; y = a; z = b
"""
CASES = [
    ("x' = -k*x + a*b*u; y = x; gain := a*b; ratio := a/b", "a b ratio"),
    ("x' = -(a + b)*x + u; y = x", "a b"),
    ("x' = -k*x + b*u; y = c*x", "b c x"),
    ("x' = -k*x + b*u; y = c*x; x(0) = 0", "b c x"),
    ("x' = -k*x + b*u; y = c*x; x(0) = 1", ""),
    ("x' = -k*x + b*u; y = c*x; x(0) = b", "b c x"),
    ("x' = -k*x + b*u; y = c*x; c' = 0; b' = 0", "b c x"),
    ("m*x'' + c*x' = u; y = x'; square := x^2", "x square"),
    ("m*x'' + c*x' = u; y = x'; x(0) = 0", ""),
    ("x'' = u; y = x''", "x x'"),
    ("a' = u; b' = w; y = a + b; total := 2*a + 2*b", "a b"),
    ("h' = b*u - k*sqrt(h); y = c*h", "b c h k"),
    ("h' = b*u - k*sqrt(h); y = h; h(0) = 0", ""),
    ("x' = u; y = c*exp(x)", "c x"),
    ("m*x'' + c*x' + k*x = b*u; y = x; zeta := c/(2*sqrt(k*m))", "m c k b"),
    ("x' = -x + u; y = x; hot' = -hot + x^2; warm := 2*hot", ""),
    ("x' = -x + u; y = x; hot' = -hot + k*x", "k hot"),
    ("a' = -a + u; b' = -b + w; y = a + b", ""),
    ("load' = ?; y = c*load", "c load"),
    ("load' = ?; y = load; z = a*load + b", ""),
    ("J*x' = u - load - c*x; load' = ?; y = x", ""),
    ("q' = u/Q; tau*v' + v = R*u; y = 3.4 + 0.8*q + v + r*u", ""),
    ("q' = u/Q; y = E + 0.8*q", "E q"),
    ("q' = e*u/Q; y = interp(q, [0, 0.5, 1], [3, a, 4.2]) + r*u", "e Q"),
    ("1e-3*i' = E - (1 - u)*v; 470e-6*v' = (1 - u)*i - G*v; y = v", ""),
    ("a' = -1e4*(a - k*u); b' = 470e-9*(a - g*b); y = b", ""),
    ("x'' = u; x(0) = 0; x'(0) = 0; y = x + a*x^9 + b*x^14", ""),
    ("y = g*clip(k*u, -1, 1) + a*max(u - d, 0) + c*sign(u - e)", ""),
    ("y = a*c*u; z = b*c*u; turn := atan2(a, b); size := abs(a)*c", "a b c"),
    ("x' = a*b*u/3; v' = 2*a*b*u/3; q' = k*u/3; p' = -k*u; y = x; s := 3*q + p; v(0) = 0"
     "; q(0) = 0; p(0) = 0", "a b k q p"),
    ("x'' + a*cos(x)*v'' = u; a*cos(x)*x'' + b*v'' = w; y = x; z = v'", "v"),
    ("x'' = -k*sin(x) - c*x'; y = x'", ""),
    ("x' = u/x; x(0) = 0; y = a*b*x", ""),
    (MOTOR, ""),
]  # fmt: skip


@pytest.mark.parametrize(("text", "expected"), CASES)
def test_only_what_cannot_be_revealed_is_named(text, expected):
    inputs = [name for name in "uw" if name in rj.System(text).parameters]
    assert unrevealed(SystemModel(rj.System(text, inputs))) == set(expected.split())


def test_a_known_value_breaks_a_symmetry_even_if_it_is_traced():
    system = rj.System("x' = -x + b*u; y = c*x", inputs=["u"])
    for name in "c", "x(0)":
        count = jax.jit(
            lambda x, name=name: len(unrevealed(SystemModel(system.given(**{name: x}))))
        )
        assert count(2.0) == 0
