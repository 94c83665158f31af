"""A design: the numbers of a controller or an input, which a family takes beside its key."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ...core.errors import InputError
from ...core.knobs import Found, Part, as_floats, find_knobs, takes, with_knobs
from ...core.numerics import is_traced

PREFIX = "design"


class Designed(eqx.Module):
    """A family with its design filled in. As a pytree it lets a new design reuse a program."""

    family: Callable[[PRNGKeyArray, PyTree], Any]
    design: PyTree

    def __call__(self, key: PRNGKeyArray) -> Any:
        return self.family(key, self.design)


def with_design(family: Callable[..., Any], design: PyTree) -> Callable[[PRNGKeyArray], Any]:
    """Fill in the family's design, and raise if it takes one and has none, or the reverse."""
    if design is None:
        if not takes(family, 1) and takes(family, 2):
            raise InputError("this family takes a design beside its key: give design=")
        return family
    if not takes(family, 2):
        raise InputError("with design=, the family must take two arguments: family(key, design)")
    return Designed(family, checked_design(design))


def checked_design(design: PyTree) -> PyTree:
    """Return the design with every number as a float array, and raise unless all are finite."""

    def checked(path: str, leaf: Any) -> Any:
        if isinstance(leaf, Part):
            return leaf
        value = as_floats(leaf)
        if not eqx.is_inexact_array(value) or not (is_traced(value) or np.isfinite(value).all()):
            raise InputError(f"{path} must be made of finite numbers, not {leaf!r}")
        return value

    return _mapped(checked, design)


def design_knobs(design: PyTree) -> list[Found]:
    """List a design's numbers as knobs, such as "design.gain". A signal's keep their ranges."""
    knobs: list[Found] = []

    def collect(path: str, leaf: Any) -> None:
        own = find_knobs(leaf) if isinstance(leaf, Part) else [Found("", leaf, eqx.field())]
        knobs.extend(found._replace(path=f"{path}.{found.path}".rstrip(".")) for found in own)

    _mapped(collect, design)
    return knobs


def with_values(design: PyTree, values: Mapping[str, Array]) -> PyTree:
    """Copy the design with new values for its knobs, by path. Other paths are ignored."""

    def replaced(path: str, leaf: Any) -> Any:
        if not isinstance(leaf, Part):
            return values.get(path, leaf)
        inside = {found.path: f"{path}.{found.path}" for found in find_knobs(leaf)}
        return with_knobs(
            leaf, {own: values[full] for own, full in inside.items() if full in values}
        )

    return _mapped(replaced, design)


def _mapped(function: Callable[[str, Any], Any], design: PyTree) -> PyTree:
    """Apply `function(path, leaf)` to each number or signal in the design."""

    def named(keys: Any, leaf: Any) -> Any:
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        return function(f"{PREFIX}.{path}".rstrip("."), leaf)

    return jax.tree.map_with_path(named, design, is_leaf=lambda node: isinstance(node, Part))
