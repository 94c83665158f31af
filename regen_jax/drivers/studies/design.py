"""A design: the numbers of a controller or an input, which a family takes beside its key."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...core.errors import InputError
from ...core.estimator import AbstractEstimator
from ...core.knobs import Found, Part, as_floats, find_knobs, with_knobs
from ...core.numerics import is_traced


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


def all_knobs(estimator: AbstractEstimator, design: PyTree) -> list[Found]:
    """List the estimator's knobs and then the design's, such as "design.gain"."""
    knobs = find_knobs(estimator)

    def collect(path: str, leaf: Any) -> None:
        if isinstance(leaf, Part):  # a signal's knobs keep their ranges
            knobs.extend(found._replace(path=f"{path}.{found.path}") for found in find_knobs(leaf))
        else:
            knobs.append(Found(path, leaf, eqx.field()))

    _mapped(collect, design)
    return knobs


def with_values(
    estimator: AbstractEstimator, design: PyTree, values: Mapping[str, Array]
) -> tuple[AbstractEstimator, PyTree]:
    """Copy the estimator and the design, with new values at some of the paths of `all_knobs`."""

    def changed(part: Any, prefix: str) -> Any:
        paths = [found.path for found in find_knobs(part) if prefix + found.path in values]
        return with_knobs(part, {path: values[prefix + path] for path in paths})

    def replaced(path: str, leaf: Any) -> Any:
        return changed(leaf, f"{path}.") if isinstance(leaf, Part) else values.get(path, leaf)

    return changed(estimator, ""), _mapped(replaced, design)


def _mapped(function: Callable[[str, Any], Any], design: PyTree) -> PyTree:
    """Apply `function(path, leaf)` to each number or signal in the design."""

    def named(keys: Any, leaf: Any) -> Any:
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        return function(f"design.{path}".rstrip("."), leaf)

    return jax.tree.map_with_path(named, design, is_leaf=lambda node: isinstance(node, Part))
