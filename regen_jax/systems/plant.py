"""A dynamical system to estimate, with its sensors and its input or its controller."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..core.errors import InputError
from ..core.knobs import Knob, Part, as_function, knob, takes
from ..core.numerics import Scalar
from ..signals.base import as_number_or_signal, as_optional_signal, as_signal

INPUT, REFERENCE = "u", "r"


def entries(measured: Mapping[str, Array]) -> dict[str, Scalar]:
    """Each measured number, by its name in an equation: a vector y gives y1, y2 and so on."""
    numbered = {
        f"{name}{number}": entry
        for name, value in measured.items()
        if value.ndim == 1
        for number, entry in enumerate(value, 1)
    }
    return numbered | {name: x.reshape(()) for name, x in measured.items() if x.size == 1}


def _as_noises(noise: Any) -> dict[str, Any]:
    if noise is None:
        return {}
    if not isinstance(noise, Mapping) or not all(isinstance(name, str) for name in noise):
        raise InputError(
            "a Plant's noise maps the name of a measurement to its noise, as in "
            f'{{"y": GaussianNoise(key, std=0.1)}}; not {type(noise).__name__}'
        )
    return {name: as_signal(noise[name]) for name in sorted(noise) if noise[name] is not None}


class Plant(Part):
    """What to simulate: the system x' = dynamics(t, x, u, θ), seen through noisy measurements.

    It goes wherever a `Problem` does. The estimator needs an `Equation` for its model, whose
    signals are among the measurements. Write the functions for one run, with `jax.numpy`.

    The input is measured too, as `"u"`. With a controller, `input` is the reference and is measured
    as `"r"`. An equation refers to the entries of a vector such as u as `u1`, `u2` and so on.

    Args:
        dynamics: `dynamics(t, x, u, p)` gives x', where p is θ at that time.
        initial: x(0), a number or an array.
        theta: The truth, in the order of the equation's `parameters`: an array, a signal or a
            function of time.
        measure: `measure(t, x)` gives a dictionary of the measurements, free of noise. An entry
            with the name of an observer's hidden state is the truth for that state.
        input: u, or the controller's reference, as a signal, a function of time or a number. With
            neither this nor a controller, u is 0.
        noise: What is added to each measurement, by its name. Noise on `"u"` is on its measurement
            alone, and does not drive the plant.
        controller: `controller(t, measured, estimate)` gives u, from the noisy measurements and the
            estimator's `Estimate`. Early estimates can be wild, so give the estimator `lower` and
            `upper`. With `solver="sampled"`, it is digital: it runs every `dt`, and u holds.
        cost: `cost(t, x, u)` gives a number, from the true state. Its integral is the run's `cost`.

    Examples:
        >>> pendulum = rj.Plant(
        ...     dynamics=lambda t, x, u, p: jnp.array([x[1], -p[0] * x[1] - p[1] * jnp.sin(x[0])]),
        ...     initial=[1.5, 0.0],
        ...     theta=[0.2, 9.0],
        ...     measure=lambda t, x: {"angle": x[0]},
        ... )
        >>> model = rj.Equation("angle'' + c*angle' + k*sin(angle) = 0", ["c", "k"], bandwidth=3.0)
        >>> run = rj.simulate(rj.preset("robust", model=model), pendulum, t1=5.0, dt=0.01)
        >>> print(run.theta[-1].round(6))
        [0.2 9. ]
    """

    dynamics: Callable[..., Any] = eqx.field(converter=as_function)
    initial: Knob = knob()
    theta: Knob = knob(converter=as_number_or_signal, empty=True)
    measure: Callable[..., Any] = eqx.field(converter=as_function)  # pyright: ignore[reportGeneralTypeIssues]
    input: Any = eqx.field(converter=as_optional_signal, default=None)
    noise: dict[str, Any] = eqx.field(converter=_as_noises, default=None)
    controller: Callable[..., Any] | None = eqx.field(converter=as_function, default=None)
    cost: Callable[..., Any] | None = eqx.field(converter=as_function, default=None)

    def __check_init__(self) -> None:
        for name, given, optional in [
            ("dynamics", "t, x, u, p", False),
            ("measure", "t, x", False),
            ("controller", "t, measured, estimate", True),
            ("cost", "t, x, u", True),
        ]:
            function = getattr(self, name)
            if not (callable(function) or (optional and function is None)):
                kind = type(function).__name__
                raise InputError(f"{name} must be a function of ({given}), not {kind}")
            if function is not None and not takes(function, given.count(",") + 1):
                raise InputError(f"{name} must take the arguments ({given})")

    # The drivers go through these methods, so that a system's plant can name its inputs.

    def for_parameters(self, names: tuple[str, ...]) -> "Plant":
        """The plant whose θ is the truth for a model with these parameters."""
        return self

    def references(self, value: Array) -> dict[str, Array]:
        """What is measured of `input`, under a controller."""
        return {REFERENCE: value}

    def commanded(self, value: Any) -> Any:
        """u, from the controller's result."""
        return value

    def measured_inputs(self, u: Array) -> dict[str, Array]:
        """What is measured of u."""
        return {} if self.controller is None and self.input is None else {INPUT: u}

    def all_inputs(self, t: Scalar, u: Array) -> Array:
        """What `dynamics` and `cost` are given for u."""
        return u

    def outputs(self, t: Scalar, x: Array, u: Array | None, theta: Array) -> Any:
        """The measurements of the state. u is None until the controller has seen them."""
        return self.measure(t, x)

    @property
    def states(self) -> tuple[str, ...] | None:
        """The names of the entries of x, if they have any."""
        return None

    def state_at(self, t: Scalar, x: Array) -> Array:
        """The true state, from the x that is integrated."""
        return x

    def truths(self, t: Scalar, x: Array, u: Array, theta: Array) -> dict[str, Scalar]:
        """The values that an observer's estimates are compared with, by name."""
        return entries({name: jnp.asarray(y) for name, y in self.outputs(t, x, u, theta).items()})
