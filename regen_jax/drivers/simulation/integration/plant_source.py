"""A plant's signals and functions, with every shape checked before the solver meets it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....core.errors import InputError
from ....core.estimator import AbstractEstimator, checked_estimate
from ....core.numerics import Scalar, traceable
from ....core.regression import OBSERVED_FIELDS, Estimate
from ....core.timing import Timing
from ....signals.base import AbstractSignal, Constant
from ....systems.plant import Plant
from ...dependence import strongest
from ...digest import has_users_code
from .source import AbstractSource, Values

PlantState = Float[Array, "*states"]
Input = Float[Array, "*inputs"]
Measured = dict[str, Float[Array, "..."]]


class _Offered(dict):
    """The measurements, as a controller is given them."""

    def __missing__(self, name: Any) -> None:
        raise InputError(
            f"the controller asks for {name!r}; it is given {', '.join(self)}. It cannot be given "
            "its own output, or what depends on that directly"
        )


# So that a controller may be jitted.
jax.tree_util.register_pytree_node(
    _Offered,
    lambda offered: (list(offered.values()), tuple(offered)),
    lambda names, values: _Offered(zip(names, values, strict=True)),
)


class PlantSource(AbstractSource):
    """A plant, whose signals are its input or reference, θ, and then its noises by name.

    Attributes:
        observed: The names that the controller may look up in its estimate.
    """

    plant: Plant
    observed: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, plant: Plant, estimator: AbstractEstimator) -> "PlantSource":
        if (model := estimator.model) is None or plant.controller is None:
            return cls(plant)
        if estimator.has_regression or not has_users_code(estimator):
            return cls(plant, model.observed)

        def first(blank: Array) -> Estimate:  # a user's observer may have names of its own
            own = estimator.init(blank, sampled=estimator.is_discrete)
            return checked_estimate(estimator.output(blank[0], own, blank))

        blank = jax.ShapeDtypeStruct((len(model.signals),), plant.initial.dtype)
        return cls(plant, tuple(jax.eval_shape(first, blank).observed))

    def signals(self) -> tuple[Any, ...]:
        theta = self.plant.theta
        if not isinstance(theta, AbstractSignal):  # it may be empty, which `Constant` would refuse
            theta = eqx.tree_at(lambda signal: signal.value, Constant(0.0), theta)
        return self.plant.input, theta, *self.plant.noise.values()

    def timing(self) -> Timing:
        # A system's wandering states follow signals that are inside its dynamics.
        inner = jax.tree.leaves(self.plant.dynamics, lambda x: isinstance(x, AbstractSignal))
        paths = (x.timing() for x in inner if isinstance(x, AbstractSignal))
        return functools.reduce(Timing.merged, paths, super().timing())

    def open_input(self, t: Scalar, values: Values) -> Input:
        """Give u, where there is no controller."""
        return jnp.zeros_like(t) if values[0] is None else values[0]

    def slope(self, t: Scalar, x: PlantState, u: Input, theta: Array) -> PlantState:
        slope = _array("dynamics", self.plant.dynamics, t, x, self.plant.all_inputs(t, u), theta)
        if slope.shape != x.shape and not slope.size == x.size == 1:
            raise InputError(f"dynamics gives shape {slope.shape}, but initial has {x.shape}")
        return slope.reshape(x.shape)

    def cost(self, t: Scalar, x: PlantState, u: Input) -> Scalar | None:
        if self.plant.cost is None:
            return None
        cost = _array(
            "cost", self.plant.cost, t, self.plant.state_at(t, x), self.plant.all_inputs(t, u)
        )
        if cost.size != 1:
            raise InputError(f"cost must give one number, not shape {cost.shape}")
        return cost.reshape(())

    def control(self, t: Scalar, measured: Measured, estimate: Estimate) -> Input:
        def command(*given: Any) -> Any:
            assert self.plant.controller is not None
            return self.plant.commanded(self.plant.controller(*given))

        return _array("the controller", command, t, _Offered(measured), estimate)

    def exact(self, t: Scalar, x: PlantState, u: Input | None, theta: Array) -> Measured:
        """Give the measurements of the state x, with no noise. With no u, those that need none."""
        with traceable("measure"):
            found = self.plant.outputs(t, x, u, theta)
        if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
            raise InputError(
                f'measure must give a dictionary such as {{"y": x[0]}}, not {type(found).__name__}'
            )
        return {name: jnp.asarray(value, t.dtype) for name, value in found.items()}

    def sensed(self, t: Scalar, x: PlantState, values: Values) -> Measured:
        """What the controller is given: the measurements and the reference, with their noise."""
        return self._noisy(self._references(values) | self.exact(t, x, None, values[1]), values)

    def measured(self, t: Scalar, x: PlantState, u: Input, values: Values) -> Measured:
        """What the estimator is given: all that is `sensed`, u, and the outputs that need u."""
        found = self.plant.measured_inputs(u) | self._references(values)
        measured = self._noisy(found | self.exact(t, x, u, values[1]), values)
        if unknown := [name for name in self.plant.noise if name not in measured]:
            raise InputError(
                f"there is noise for {unknown[0]!r}, but the measurements are {', '.join(measured)}"
            )
        return measured

    def first_instant(
        self, t: Scalar, slopes: bool = False, estimate: Estimate | None = None
    ) -> Any:
        """Evaluate every signal and function at the start, by default with θ as the estimate.

        With `slopes`, it includes what the bound differentiates, by rules that may be the user's.
        """
        return self._at_the_start(t, self.values(t), slopes, estimate)

    def reads_time(self) -> bool:
        """Whether any of the plant's functions uses t, and so may hide a signal of its own."""
        t = jnp.zeros((), self.plant.initial.dtype)
        values = self.values(t)
        return bool(strongest(lambda t: self._at_the_start(t, values, False), t))

    def _at_the_start(
        self, t: Scalar, values: Values, slopes: bool, estimate: Estimate | None = None
    ) -> Any:
        x = self.plant.initial
        u, theta = values[:2]
        if self.plant.controller is not None:
            sensed = self.sensed(t, x, values)
            u = self.control(t, sensed, estimate or self._stand_in(t, theta))
        u = jnp.zeros_like(t) if u is None else u

        def functions(x: PlantState, theta: Array) -> Any:
            return self.slope(t, x, u, theta), self.exact(t, x, u, theta), self.cost(t, x, u)

        found = jax.jvp(functions, (x, theta), (x, theta)) if slopes else functions(x, theta)
        return values, self.measured(t, x, u, values), found

    def _stand_in(self, t: Scalar, theta: Array) -> Estimate:
        """An estimate with all that a controller may ask for."""
        found = (dict.fromkeys(self.observed, jnp.ones((), x)) for x in (t.dtype, t.dtype, bool))
        return Estimate(theta, theta, theta > 0, **dict(zip(OBSERVED_FIELDS, found, strict=True)))

    def _references(self, values: Values) -> Measured:
        if self.plant.controller is None or values[0] is None:
            return {}
        return self.plant.references(values[0])

    def _noisy(self, exact: Measured, values: Values) -> Measured:
        noises = dict(zip(self.plant.noise, values[2:], strict=True))
        for name in noises.keys() & exact.keys():
            if (found := noises[name].shape) != (shape := exact[name].shape) and (
                noises[name].size > 1 or exact[name].size > 1
            ):
                raise InputError(
                    f"the noise for {name!r} has shape {found}, but that measurement has {shape}: "
                    "give std as an array, with an entry for each channel"
                )
        return {
            name: value + noises[name].reshape(value.shape) if name in noises else value
            for name, value in exact.items()
        }


def _array(what: str, function: Callable[..., Any], t: Scalar, *rest: Any) -> Array:
    with traceable(what):
        value = function(t, *rest)
    if value is None or isinstance(value, Mapping | str):
        raise InputError(f"{what} must give a number or an array, not {type(value).__name__}")
    return jnp.asarray(value, t.dtype)
