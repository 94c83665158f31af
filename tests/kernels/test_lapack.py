"""LAPACK and the FFT never get a batch, which can deadlock XLA's threads.

Only the programs are examined, and those that run are too small to be split, so nothing can hang.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.kernels.programs import assert_like_vmap, equations, looped, program

pytestmark = pytest.mark.cpu

MATRICES = np.random.default_rng(0).normal(size=(4, 3, 3)) / 4 + 2 * np.eye(3)
CALLS = {
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "inv": jnp.linalg.inv,
    "slogdet": lambda a: jnp.linalg.slogdet(a)[1],
    "svd": lambda a: jnp.linalg.svd(a)[1],
    "eigh": lambda a: jnp.linalg.eigh(a + a.T)[0],
    "eig": lambda a: jnp.linalg.eigvals(a).real,
    "cholesky": lambda a: jnp.linalg.cholesky(a @ a.T),
    "qr": lambda a: jnp.linalg.qr(a)[1],
    "fft": lambda a: jnp.fft.irfft(jnp.fft.rfft(a[0]) * 2, 3) + jnp.fft.fft2(a).real,
}


def everything(a):
    return a + sum(call(a) for call in CALLS.values()) / 99


def batch_sizes(jaxpr):
    names = ("lu", "triangular_solve", "svd", "eigh", "eig", "cholesky", "qr", "fft")
    sizes = {}
    for equation in equations(jaxpr, *names):
        own = len(equation.params.get("fft_lengths", "mn"))
        size = int(np.prod(equation.invars[0].aval.shape[:-own]))
        sizes[equation.primitive.name] = max(size, sizes.get(equation.primitive.name, 0))
    return sizes


@pytest.mark.parametrize(
    "run",
    [
        looped(everything),
        jax.grad(lambda a: looped(everything)(a).sum()),
        lambda a: jax.vmap(lambda t: everything(a + t))(jnp.linspace(0, 1, 101)),
    ],
    ids=["in a step", "in a gradient", "at saved times"],
)
def test_every_call_gets_one_matrix(run):
    sizes = batch_sizes(program(run, MATRICES))
    assert len(sizes) == 8
    assert set(sizes.values()) == {1}


def test_values_are_unchanged():
    def run(a):
        return jax.vmap(everything)(jnp.stack([a, a.T]))

    assert_like_vmap(run, MATRICES, roundings=200)


def test_the_function_is_traced_once():
    traces = []
    program(lambda a: traces.append(a) or jnp.linalg.inv(a), MATRICES)
    assert len(traces) == 1


def test_a_large_implicit_step_takes_the_runs_in_turn():
    def run(y):
        term = diffrax.ODETerm(lambda t, y, _: -y * y)
        steps = diffrax.PIDController(1e-3, 1e-3)
        solver = diffrax.ImplicitEuler()
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.1, y, stepsize_controller=steps).ys

    solves = list(equations(program(run, np.ones((128, 40))), "linear_solve"))
    assert max(atom.aval.size for solve in solves for atom in solve.invars) == 40 * 40
