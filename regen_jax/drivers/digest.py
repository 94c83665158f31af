"""A digest of a traced computation, with every constant in it to the last bit."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..core.numerics import is_traced


class Digest:
    """Takes in jaxprs, arrays and plain values. Equal ones give equal text in any process.

    Attributes:
        complete: False once it has met a value that an outer transformation hides.
        callbacks: the calls back into Python that it has met, and cannot see into.
        custom_derivatives: whether it has met a function with a derivative rule of its own.
    """

    def __init__(self, *values: Any) -> None:
        self._total, self._jaxprs = hashlib.sha256(), {}
        self.complete, self.custom_derivatives = True, False
        self.callbacks: list[Any] = []
        self.add(values)

    def __str__(self) -> str:
        return self._total.hexdigest()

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
