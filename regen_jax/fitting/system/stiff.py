"""The step for a stiff system: diffrax's Kvaerno5, with a Newton iteration that suits a path."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from ...core.numerics import Scalar
from .steps import Field, Norm, Path

_CONVERGED = 0.05  # of the error that the step may make


class _Chord(optimistix.AbstractRootFinder):
    """Newton's method with one Jacobian for the whole step.

    The derivatives in a path obey the linearised equation of the state, so the state's own small
    matrix serves for every row. Its state is that matrix's inverse, and the last change's size.
    """

    norm: Callable[[Path], Scalar]  # pyright: ignore[reportIncompatibleVariableOverride]
    rtol: float = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: float = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]

    def init(self, fn: Any, y: Any, args: Any, options: Any, *_: Any, **__: Any) -> Any:
        if "init_state" in options:  # from the step's first implicit stage
            return options["init_state"]
        matrix = jax.jacfwd(lambda x: fn(y.at[0].set(x), args)[0][0])(y[0])
        return jnp.linalg.inv(matrix), jnp.full((), jnp.inf, y.dtype)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        residual, aux = fn(y, args)
        change = residual @ state[0].T
        return y - change, (state[0], self.norm(change)), aux

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state[1] < _CONVERGED, optimistix.RESULTS.successful

    def postprocess(self, fn: Any, y: Any, aux: Any, *_: Any, **__: Any) -> Any:
        return y, aux, {}


def implicit_step(field: Field, t: Scalar, h: Scalar, path: Path, norm: Norm) -> tuple[Path, Path]:
    """A `Step`. If Newton's method fails, the error is infinite."""
    chord = _Chord(norm=lambda slope: norm(h * slope, path))  # pyright: ignore[reportCallIssue]
    solver: Any = diffrax.Kvaerno5(root_finder=chord, scan_kind="lax")
    slopes: Any = lambda t, y, _: field(t, y)  # noqa: E731
    given = diffrax.ODETerm(slopes), t, t + h, path, None
    return solver.step(*given, solver.init(*given), False)[:2]
