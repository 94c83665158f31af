"""Knobs: float arrays that declare their range, and are found by name in any estimator."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .errors import InputError
from .limits import MAX_PARAMETERS
from .numerics import Tree, cast, is_traced, unmasked
from .ranges import REAL, Range
from .timing import Timing

_MOST_SHOWN = 8  # a longer knob is printed as its shape
_REAL_TYPE = re.compile(r"^(?!.*\bU?Int\d*\[).*(float|Float|Array|Scalar|Real|Any)")

# A knob is given as a number or a list, and kept as an array. No static type says both.
if TYPE_CHECKING:
    Knob: TypeAlias = Any
else:
    Knob = Float[Array, "..."]


def as_floats(value: Any) -> Any:
    """A float array if `value` is numeric. Anything else is left for a check to name."""
    try:
        if is_traced(value):
            array = jnp.asarray(value)
            return array if eqx.is_inexact_array(array) else array.astype(float)
        array = np.asarray(unmasked(value))
    except (TypeError, ValueError):
        return value
    if array.dtype.kind not in "fiu":
        return value
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, float)


def as_function(function: Any) -> Any:
    """A callable as a pytree, so that whatever holds it can be an argument of `jax.jit`."""
    plain = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if plain else function


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def knob(
    allowed: Range = REAL,
    *,
    tunable: bool = True,
    scalar: bool = False,
    empty: bool = False,
    converter: Callable[[Any], Any] = as_floats,
    **default: Any,
) -> Any:
    """Declare a field of a stage, a schedule or a signal as a knob: a constant that can be tuned.

    The field accepts a number or a list, and keeps it as a float array. `tune` and `sweep` find it
    by its name. A field that is annotated as a `dict` holds a knob under each key.

    Args:
        allowed: Its range, which is checked on construction and kept by `tune`.
        tunable: False hides it from `tune`. It stays differentiable.
        scalar: True refuses a list.
        empty: True allows a list with no entry.
        converter: Turns what the caller gives into what is kept.
        **default: `default=`, as for a dataclass field.

    Returns:
        The field, to assign in the class's body. `AbstractLaw` has an example.
    """
    metadata = {"range": allowed, "tunable": tunable, "scalar": scalar, "empty": empty}
    return eqx.field(converter=converter, metadata=metadata, **default)


class Part(eqx.Module):
    """A module whose knobs are checked, and whose timing is that of the parts inside it."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "range" in field.metadata:
                _check(field.name, getattr(self, field.name), field)

    def __repr__(self) -> str:
        def shown(leaf: Any) -> Any:
            small = eqx.is_inexact_array(leaf) and leaf.size <= _MOST_SHOWN and not is_traced(leaf)
            return leaf.tolist() if small else leaf

        return eqx.tree_pformat(jax.tree.map(shown, self))

    def timing(self) -> Timing:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        inner = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Part))
        timings = (part.timing() for part in inner if isinstance(part, Part))
        return functools.reduce(Timing.merged, timings, Timing())


def _check(name: str, value: Any, field: dataclasses.Field) -> None:
    if isinstance(value, Part) or (value is None and field.default is None):
        return
    if "dict" in str(field.type) and type(value) is dict:
        for key, entry in value.items():
            _check(f"{name}[{key!r}]", entry, field)
        return
    allowed: Range = field.metadata["range"]
    if value is None or not eqx.is_inexact_array(value):
        raise InputError(f"{name} must be numeric ({allowed}), not {value!r}")
    if field.metadata["scalar"] and value.ndim:
        raise InputError(f"{name} must be a single number, not an array of shape {value.shape}")
    if value.size == 0 and not field.metadata["empty"]:
        raise InputError(f"{name} is empty")
    if not is_traced(value) and not allowed.contains(np.asarray(value)):
        shown = np.array2string(np.asarray(value), threshold=8, formatter={"all": "{:g}".format})
        raise InputError(f"{name} must be {allowed}, not {shown}")


def cast_parts(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast the numbers in an estimator or a problem to `dtype`.

    A whole number is a count or an index, and stays one, unless its field is annotated as a float,
    an array or anything at all.
    """

    def is_fixed(node: Any) -> bool:
        return getattr(type(node), "keeps_its_dtypes", False)

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        stays = type(leaf) is int and not _REAL_TYPE.search(_annotation(tree, path))
        return (
            leaf if stays or is_fixed(leaf) else cast(_as_typed(leaf) if widening else leaf, dtype)
        )

    widening = dtype == np.float64
    return jax.tree.map_with_path(convert, tree, is_leaf=is_fixed)


def _as_typed(leaf: Any) -> Any:
    """Widen a float32 knob by its shortest decimal, so that 3.1 is 3.1 again in float64."""
    rounded = eqx.is_array(leaf) and leaf.dtype == np.float32 and leaf.size <= MAX_PARAMETERS**2
    return np.asarray(leaf).astype(str).astype(float) if rounded and not is_traced(leaf) else leaf


def _annotation(node: Any, path: tuple[Any, ...]) -> str:
    """Give the type annotation of the last dataclass field on the path to a leaf."""
    annotation = ""
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(node):
            field = node.__dataclass_fields__.get(key.name)
            annotation = str(field and field.type)
        children = jax.tree.leaves_with_path(node, is_leaf=lambda x, own=node: x is not own)
        node = next(child for (own_key,), child in children if own_key == key)
    return annotation


class Found(NamedTuple):
    """A knob within a tree, such as "generator.alpha.rate" within an estimator."""

    path: str
    value: Float[Array, "..."]
    field: dataclasses.Field

    @property
    def allowed(self) -> Range:
        return self.field.metadata.get("range", REAL)

    @property
    def tunable(self) -> bool:
        return self.field.metadata.get("tunable", True)

    def answers_to(self, name: str) -> bool:
        """Whether `name` is the path or a stretch of it, such as "alpha" or "alpha.rate"."""
        return f".{name}." in f".{self.path}."


def find_knobs(tree: eqx.Module) -> list[Found]:
    """Every float array in the tree. One that declares no range may take any value."""
    return [found for found in _leaves(tree) if eqx.is_inexact_array(found.value)]


def _leaves(node: Any, path: str = "", field: Any = None) -> Iterator[Found]:
    """All that is not static in a tree, each with its path and the field that holds it."""
    if isinstance(node, eqx.Module):
        for inner in dataclasses.fields(node):
            if not inner.metadata.get("static"):
                yield from _leaves(getattr(node, inner.name), f"{path}.{inner.name}", inner)
    elif isinstance(node, tuple | list | dict):
        for key, item in sorted(node.items()) if isinstance(node, dict) else enumerate(node):
            yield from _leaves(item, f"{path}.{key}", field)
    else:
        yield Found(path[1:], node, field)


def with_knobs(tree: Tree, values: Mapping[str, Float[ArrayLike, "..."]]) -> Tree:
    """A copy with the knobs at these full paths replaced, unchecked."""

    def where(root: Tree) -> list[Any]:
        leaves = {found.path: found.value for found in _leaves(root)}
        return [leaves[path] for path in values]

    return eqx.tree_at(where, tree, list(values.values())) if values else tree


def checked_values(knobs: list[Found], values: Mapping[str, Any]) -> dict[str, Array]:
    """The values, each within its range, under the full path of the knob that its name picks."""
    changed = {}
    for name, value in values.items():
        matches = [found for found in knobs if found.answers_to(name)]
        if len(matches) != 1:
            paths = ", ".join(found.path for found in matches or knobs) or "none"
            problem = "names several knobs" if matches else "is not a knob; the knobs are"
            raise InputError(f"{name!r} {problem}: {paths}")
        (found,) = matches
        changed[found.path] = as_floats(value)
        if "range" in found.field.metadata:
            _check(name, changed[found.path], found.field)
    return changed
