"""The runs of a study or a tuning, with the digests that name their program and checkpoint."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PyTree

from ...core.errors import InputError, warn
from ...core.estimator import AbstractEstimator, checked_estimator
from ...core.knobs import cast_parts
from ...core.timing import Timing
from ...problem import Problem
from ...systems.plant import Plant
from ..dependence import dependence
from ..digest import Digest
from ..simulation.integration.settings import Settings
from ..simulation.integration.stepping import system_of
from ..simulation.integration.system import CoupledSystem
from ..simulation.run_digest import needs_digest, system_digest, with_functions_lifted
from ..traced import traced
from .exchange import meet
from .family import Family, KeyData, called, checked_draws, draw, key_misuse

# Each check of a family takes a trace, so its outcome is kept under the family's digest.
_REPEATABLE: set[str] = set()
_KEY_MISUSES: dict[str, str | None] = {}
_BYTES: dict[Any, list[int]] = {}


class Ensemble(NamedTuple):
    """An estimator, and the random problems that it is run on.

    It is a pytree, so a new key, or new values of the knobs or the design, reuse a program.

    Attributes:
        digest: Of the code that simulates a run, but not of the values of its arrays.
        cache_key: Likewise, for this process. No program reads it, but a new one is compiled anew.
        any_grid: The settings with t1 and dt as arrays, if one program can serve all their values.
    """

    estimator: AbstractEstimator
    family: Family
    design: PyTree
    key: KeyData
    settings: Settings
    digest: str = ""
    cache_key: str = ""
    any_grid: Settings | None = None

    def system(self, index: Int[ArrayLike, ""]) -> CoupledSystem:
        """Join the estimator to the problem of one run, ready to integrate."""
        problem = draw(self.family, self.design, self.key, index)
        return system_of(self.estimator, problem, self.settings)

    def stored_bytes(self, states: int) -> int:
        """The memory of one run: that of what it draws, and of so many of its states."""

        def arrays(index: Int[ArrayLike, ""]) -> tuple[list[Any], list[Any]]:
            system = self.system(index)
            state = system.init(jnp.zeros((), self.settings.dtype))
            return jax.tree.leaves(eqx.filter(system, eqx.is_array)), jax.tree.leaves(state)

        key = self.cache_key, jax.tree.structure(self.estimator), self.settings.bounds
        if key not in _BYTES:
            index = np.zeros((), np.int32)
            (given, state), (drawn, _) = jax.eval_shape(arrays, index), dependence(arrays, index)
            parts = itertools.compress(given, drawn), state
            _BYTES[key] = [sum(x.size * x.dtype.itemsize for x in part) for part in parts]
        return _BYTES[key][0] + states * _BYTES[key][1]

    def on_any_grid(self) -> "Ensemble":
        settings = (self.any_grid or self.settings)._replace(verifies=self.settings.verifies)
        return self._replace(settings=settings, any_grid=None)

    def verifying(self) -> "Ensemble":
        """The same runs, in a program that repeats those whose step is in doubt."""
        return self._replace(settings=self.settings._replace(verifies=True))

    def check_shared(self, purpose: str, options: Callable[[], Any]) -> None:
        """Raise unless every process of a cluster has these runs and options."""

        def work() -> dict[str, Any]:
            knobs = str(jax.tree.structure(self.estimator)), jax.tree.leaves(self.estimator)
            settings = jax.tree.leaves((self.key, self.settings, options()))
            return {"options": settings, "estimator": knobs, "problem": self.identity()}

        meet(purpose, work)

    def identity(self, *more: Any) -> str:
        """Digest the code together with the values that it is given, to identify a checkpoint."""
        structure = str(jax.tree.structure((self.estimator, self.settings.solver)))
        arrays = eqx.filter((self.family, self.design), eqx.is_array)
        values = jax.tree.leaves((self.estimator, arrays, self.key, self.settings, more))
        return str(Digest(self.digest, structure, values))


def checked_ensemble(
    estimator: AbstractEstimator,
    family: Family,
    design: PyTree,
    key: Any,
    settings: Settings,
    runs: int,
    slopes: bool = False,
) -> Ensemble:
    """Check the arguments that `monte_carlo` and `tune` share, and digest the user's code.

    With `slopes`, the rules of functions that have their own derivatives count in the digest.
    """
    estimator = cast_parts(checked_estimator(estimator), settings.dtype)
    draws, settings = checked_draws(family, design, key), settings._replace(batched=True)
    given = estimator, draws, settings, slopes
    first = _split(*given)
    whole = first.whole()
    if whole not in _REPEATABLE and whole != _split(*given).whole():
        raise InputError(
            "the family gives another problem each time that it is called with the same key, "
            "and every run would share one draw: use jax.random and the key, not numpy.random"
        )
    _REPEATABLE.add(whole)
    cache_key = first.code.cache_key()
    if runs > 1:  # runs that share their draws agree, which would pass for precision
        if cache_key not in _KEY_MISUSES:
            _KEY_MISUSES[cache_key] = key_misuse(estimator, *draws[:2])
        if message := _KEY_MISUSES[cache_key]:
            warn(message)
    grid = None if slopes else settings.for_any_grid(first.timing)
    return Ensemble(estimator, first.family, *draws[1:], settings, str(first.code), cache_key, grid)


class _Split(NamedTuple):
    """A family with its numbers as arrays, its timing, and the digest of all the code of a run."""

    family: Family
    timing: Timing | None
    code: Digest

    def whole(self) -> str:
        return str(Digest(str(self.code), jax.tree.leaves(eqx.filter(self.family, eqx.is_array))))


def _split(estimator: AbstractEstimator, draws: Any, settings: Settings, slopes: bool) -> _Split:
    (family, design, key), found = draws, []

    def problem(*args: Any) -> Problem | Plant:
        drawn = cast_parts(called(family, *args), settings.dtype)
        lifted, timing = with_functions_lifted(estimator, drawn, settings)
        found.extend((timing, needs_digest(estimator, lifted, settings)))
        return lifted

    def digest_of(family: Family) -> Digest:
        given = family, design, key, np.zeros((), np.int32)
        return system_digest(estimator, lambda x: draw(*x), given, settings, slopes)

    # A class may close over a draw, or need its fields' values. A true error comes again below.
    with contextlib.suppress(Exception):
        own_key = jax.eval_shape(jax.random.wrap_key_data, key)
        lifted = traced(problem, *[x for x in (own_key, design) if x is not None])
        timing, calls_users_code = found
        code = digest_of(lifted) if calls_users_code else Digest()
        lifted.add_to(code)
        if code.complete:
            return _Split(lifted, timing, code)
    return _Split(family, None, digest_of(family))
