"""Digests of what a user's code computes now, as keys for compiled programs and checkpoints.

JAX keeps a compiled program for as long as the function object lives, even if a global that it
reads has changed since. So each call traces everything that a driver would ask of the user's code,
and passes the digest along: a change then makes a new program, and not a stale result.
"""

import hashlib
import re
import secrets
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from ..core.estimator import AbstractEstimator, Given, checked_estimate
from ..core.numerics import Scalar, is_traced

_CALLBACKS: dict[Any, int] = {}  # a number for each one that this process has met


class Digest:
    """A hash of jaxprs, arrays and plain values, to the last bit and the same in any process.

    Attributes:
        complete: False once it has met a value that an outer transformation hides.
        callbacks: The calls back into Python that it has met, and cannot see into.
        custom_derivatives: Whether it has met a function with a derivative rule of its own.
    """

    def __init__(self, *values: Any) -> None:
        self._total, self._jaxprs = hashlib.sha256(), {}
        self.complete, self.custom_derivatives = True, False
        self.callbacks: list[Any] = []
        self.add(values)

    def __str__(self) -> str:
        return self._total.hexdigest()

    def cache_key(self) -> str:
        """A key for this process's compiled programs. An incomplete digest never repeats one."""
        callbacks = [_CALLBACKS.setdefault(found, len(_CALLBACKS)) for found in self.callbacks]
        return f"{self} {callbacks}" if self.complete else secrets.token_hex()

    def add(self, value: Any) -> None:
        if isinstance(value, tuple | list):
            self._text(f"{type(value).__name__} of {len(value)}")
            for item in value:
                self.add(item)
        elif isinstance(value, dict):
            self.add(sorted(value.items(), key=lambda item: str(item[0])))
        elif hasattr(value, "eqns"):
            self._jaxpr(value)
        elif hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, type):
            self._array(value)
        else:
            self._text(re.sub(r" at 0x\w+", "", repr(value)))

    def _text(self, text: str) -> None:
        self._total.update(text.encode(errors="backslashreplace") + b"\0")

    def _array(self, value: Any) -> None:
        self._text(f"{value.dtype}{value.shape}")
        if is_traced(value):
            self.complete = False
        elif hasattr(value, "__array__"):  # an abstract value has only its shape
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                with jax.ensure_compile_time_eval():
                    value = jax.random.key_data(value)
            self._total.update(np.asarray(value).tobytes())

    def _jaxpr(self, closed: Any) -> None:
        self.add(list(getattr(closed, "consts", ())))
        jaxpr = getattr(closed, "jaxpr", closed)
        if id(jaxpr) not in self._jaxprs:  # a helper that is called many times is read once
            outer, self._total = self._total, hashlib.sha256()
            self._equations(jaxpr)
            self._jaxprs[id(jaxpr)], self._total = (jaxpr, str(self)), outer
        self._text(self._jaxprs[id(jaxpr)][1])

    def _equations(self, jaxpr: Any) -> None:
        """Add a jaxpr's equations, with its variables numbered as they first appear."""
        numbers: dict[Any, int] = {}

        def atoms(some: Any) -> None:
            for atom in some:
                if isinstance(atom, core.Literal):
                    self._array(np.asarray(atom.val))
                    self._text(str(atom.aval))
                elif atom in numbers:
                    self._text(str(numbers[atom]))
                else:
                    numbers[atom] = len(numbers)
                    self._text(str(atom.aval))

        atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if "callback" in equation.params:
                self.callbacks.append(equation.params["callback"])
            self.custom_derivatives |= name.startswith(("custom_jvp", "custom_vjp"))
            self.add((name, dict(equation.params)))
            atoms([*equation.invars, *equation.outvars])
        atoms(jaxpr.outvars)


def traced_digest(function: Callable[..., Any], *args: PyTree, slopes: bool = False) -> Digest:
    """Digest what a function computes and closes over, but not the values of its arguments.

    With `slopes`, the rules of functions that have their own derivatives count too.
    """
    closed, shapes, static = eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)
    found = Digest(closed, str(jax.tree.structure(shapes)), jax.tree.leaves(static))
    if slopes and found.custom_derivatives:

        def backwards(*given: PyTree) -> PyTree:
            values, pull = eqx.filter_vjp(
                lambda *x: eqx.filter(function(*x), eqx.is_inexact_array), *given
            )
            return pull(values)

        # What has no derivative has no rule to go stale, and is reported if one is really asked.
        try:
            found.add(eqx.filter_make_jaxpr(backwards)(*args)[0])
        except Exception as error:
            found.complete &= not isinstance(error, jax.errors.UnexpectedTracerError)
    return found


def has_users_code(tree: PyTree) -> bool:
    """Whether a pytree holds code from outside the library. If not, it needs no digest."""
    return any(map(is_users_code, jax.tree.leaves(tree, is_leaf=is_users_code)))


def is_users_code(node: Any) -> bool:
    plain = node is None or type(node) in (tuple, list, dict, int, float) or eqx.is_array(node)
    return not plain and package_of(node) != "regen_jax"


def package_of(value: Any) -> str:
    """The top-level package that defines the value's class."""
    return type(value).__module__.partition(".")[0]


def estimator_probe(estimator: AbstractEstimator, t: Scalar, row: Given, sampled: bool) -> PyTree:
    """Call each method that a driver calls on the estimator, so that a trace covers them all."""
    state = estimator.init(row, sampled=sampled)
    if sampled:
        moved = estimator.step(t, t + 1, state, row)
    else:
        moved = estimator.vector_field(t, state, row), estimator.between_steps(t, state, row)
    estimate = checked_estimate(estimator.output(t, state, row))
    nonlinearity = estimator.nonlinearity
    declared = (
        estimator.regression(t, state, row) if estimator.has_regression else None,
        estimator.past_weight(),
        estimator.bounds(estimate.theta),
        estimator.restart_count(state),
        estimator.drift_widening(state),
        nonlinearity and nonlinearity(estimate.theta),
    )
    return state, moved, estimate, declared


def step_digest(estimator: AbstractEstimator, row: Given, slopes: bool) -> str:
    """The key of a program that runs the estimator on samples."""

    def probe(estimator: AbstractEstimator, row: Given) -> PyTree:
        t = jax.tree.leaves(row)[0].ravel()[0]  # any traced number of the row's dtype
        return estimator_probe(estimator, t, row, sampled=True)

    return traced_digest(probe, estimator, row, slopes=slopes).cache_key()
