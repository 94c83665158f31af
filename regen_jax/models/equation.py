"""The stage that users write their plant's equation into."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.errors import InputError
from ..core.knobs import Knob, knob
from ..core.model import Sample
from ..core.numerics import Scalar
from ..core.ranges import POSITIVE, Range
from ..core.regression import Rows
from ..core.stage import FOLLOWING, Rate
from ..equations.statements import as_texts
from ..systems.system import System
from .base import AbstractChainModel
from .filters import Filters, FilterState
from .form import Form, check_measured, form_of
from .from_system import regression_of
from .samples import HOLDS, Hold, Move, SampledState, Sampler

ModelState = FilterState | SampledState


def _optional_texts(value: Any) -> tuple[str, ...] | None:
    return None if value is None else as_texts(value)


class Equation(AbstractChainModel):
    """A plant's differential equation, as the first stage of an estimator.

    Every term passes through the state-variable filter λⁿ/(s + λ)ⁿ, where n is the highest order
    of derivative. The filter's states give the derivatives, so that no measurement is
    differentiated. The result is a regression w = ψᵀθ, where w holds the terms with no parameter.
    The estimator takes out the noise that the filter lets into ψ, so any term may be the known one.

    In the text, primes are time derivatives, and `^` or `**` is a power. A name is a parameter,
    `t`, `pi`, a function or else a measured signal. The functions and the definitions are
    [those of a system](../plants.md#a-system). A name with other characters goes between backticks.
    The equation must be linear in its parameters, and may be nonlinear in everything else.

    The limits are 16 equations, each of 1,000 characters, with brackets 32 deep, derivatives of
    order 8, and 128 terms once it is multiplied out.

    Args:
        text: One equation, a list of equations that share parameters, or a `System` that
            [allows a regression](../plants.md#the-regression-of-a-system).
        parameters: The names of the unknowns, in the order of θ. A `System` has its own.
        bandwidth: λ, in rad/s. Start near the plant's own bandwidth, and let `tune` improve it. A
            value far from that gives larger errors. Only `identify` can do without one.
        from_rest: Whatever is differentiated starts from 0, with zero derivatives. Otherwise the
            initial conditions are estimated too, though they are no part of θ̂.
        derivative_ratio: A derivative inside a nonlinear term, as in `sign(q')`, is estimated by a
            filter this many times faster than λ.
        hold: On samples, what the inputs do between rows: hold until the `"next"`, apply since the
            `"previous"`, or follow a smooth path, `"linear"`. By default an input that moves in
            steps is held until the next row. Any other is held or smooth, whichever fits better.
        inputs: The signals to which `hold` applies, and which have no noise. The default is all but
            those that have the highest derivative in some equation.

    Examples:
        >>> model = rj.Equation("y' + a*y = b*u", parameters=["a", "b"], bandwidth=2.0)
        >>> t = np.arange(500) * 0.01
        >>> log = {"u": np.ones(500), "y": 1.5 - np.exp(-2 * t)}
        >>> print(rj.fit(rj.preset("robust", model=model), log, dt=0.01).theta[-1].round(4))
        [2. 3.]
    """

    text: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    bandwidth: Knob = knob(POSITIVE, scalar=True, default=None)
    from_rest: bool = eqx.field(static=True, converter=bool, default=False)
    derivative_ratio: Knob = knob(Range(1.0, closed="low"), tunable=False, scalar=True, default=5.0)
    hold: Hold | None = eqx.field(static=True, default=None)
    inputs: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        text: str | Sequence[str] | System,
        parameters: Sequence[str] | None = None,
        bandwidth: Knob = None,
        from_rest: bool = False,
        derivative_ratio: Knob = 5.0,
        hold: Hold | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        own, listed, inputs = None, _optional_texts(parameters), _optional_texts(inputs)
        if isinstance(text, System):
            text, listed, own = regression_of(text, listed)
        if listed is None:
            raise InputError(
                "an Equation needs the names of its parameters, unless it has a System"
            )
        self.text, self.parameters, self.bandwidth = as_texts(text), listed, bandwidth
        self.from_rest, self.derivative_ratio, self.hold = from_rest, derivative_ratio, hold
        self.inputs = own if inputs is None else inputs

    def __check_init__(self) -> None:
        signals = self.signals
        if self.hold is not None and self.hold not in HOLDS:
            raise InputError(f"hold must be one of {', '.join(HOLDS)}, not {self.hold!r}")
        if unknown := [name for name in self.inputs or () if name not in signals]:
            raise InputError(f"the input {unknown[0]!r} is not among the signals {list(signals)}")

    @property
    def form(self) -> Form:
        return form_of(self.text, self.parameters)

    @property
    def signals(self) -> tuple[str, ...]:
        return self.form.signals

    @property
    def order(self) -> int:
        return self.form.order

    @property
    def is_monic(self) -> bool:
        return self.form.is_monic

    @property
    def is_filtered(self) -> bool:
        return self.order > 0

    def structure(self) -> str:
        text = "; ".join("".join(text.split()) for text in self.text)
        start = " from rest" if self.from_rest else ""
        return f"Equation({text} for {' '.join(self.parameters)}{start})"

    def summary(self) -> str:
        start = ", from rest" if self.from_rest else ""
        return f"Equation{start}" + (f", hold {self.hold}" if self.hold else "")

    def chosen(self, measured: Mapping[str, Any]) -> list[Any]:
        check_measured(self.text, self.signals, list(measured.keys()))
        return [measured[name] for name in self.signals]

    def is_defined(self, t: Scalar, sample: Sample) -> Bool[Array, ""]:
        return jnp.isfinite(self.filters(sample).entering(t, sample)).all()

    def init(self, regression: Sample, restartable: bool = False) -> FilterState:
        own = self.filters(regression)
        entering = own.entering(jnp.zeros((), regression.dtype), regression)
        return own.started(entering, self.from_rest, restartable)

    def init_sampled(self, regression: Sample) -> SampledState:
        return self.sampler(regression).empty(regression)

    def is_sampled(self, state: ModelState) -> bool:
        """Say whether the state came from `init_sampled`."""
        return isinstance(state, SampledState)

    def away_from_rest(self, state: SampledState) -> SampledState:
        """Make a first state estimate the initial conditions, as it does after a restart."""
        return state._replace(rates=state.rates - 1)

    def restarted(self, state: ModelState, like: Array) -> ModelState:
        if isinstance(state, SampledState):
            return self.sampler(like).restarted(state)
        return self.filters(like).restarted(state)

    def vector_field(self, t: Scalar, state: ModelState, regression: Sample) -> FilterState:
        if isinstance(state, SampledState):
            raise InputError("a state from init(..., sampled=True) is for `step` alone")
        own = self.filters(regression)
        return own.slopes(state, own.entering(t, regression))

    def step(self, t: Scalar, dt: Scalar, state: ModelState, regression: Sample) -> SampledState:
        if not isinstance(state, SampledState):
            raise InputError("with a model, `step` needs a state from init(..., sampled=True)")
        if not self.form.order:
            own = self.filters(regression)
            return state._replace(rows=own.rows(state.filters, own.entering(t, regression)))
        return self.sampler(regression).step(self.move(t, dt, state, regression), state)

    def clock_for_gap(
        self, t: Scalar, gap: Scalar, state: SampledState
    ) -> tuple[Scalar, SampledState]:
        return (t, state) if self.form.has_time else (jnp.zeros_like(t), state._replace(time=-gap))

    def move(self, t: Scalar, dt: Scalar, state: SampledState, sample: Sample) -> Move:
        """Work out the step to this sample: its length, any gap, and which inputs were held."""
        return self.sampler(sample).move(t, dt, state, sample)

    def fastest_rate(self, t: Scalar, state: ModelState, regression: Sample) -> Rate:
        if not self.order:
            return 0.0
        ratio = self.derivative_ratio if any(self.form.inner_orders) else 1.0
        return self.bandwidth * jnp.maximum(FOLLOWING * ratio, 1)

    def output(self, t: Scalar, state: ModelState, regression: Sample) -> Rows:
        if isinstance(state, SampledState):
            return state.rows
        own = self.filters(regression)
        return own.rows(state, own.entering(t, regression))

    def internals(self, t: Scalar, state: ModelState, regression: Sample) -> dict[str, Array]:
        rows = self.output(t, state, regression)
        if len(rows.output) > 1:
            return {"psi": rows.regressor, "w": rows.output}
        return {"psi": rows.regressor[0], "w": rows.output[0]}

    def filters(self, like: Sample) -> Filters:
        """The filters in continuous time, in the precision of `like`."""
        if self.bandwidth is None and self.form.order:
            raise InputError(
                "the Equation needs a bandwidth, in rad/s, near the plant's own. On a log, "
                "identify chooses one"
            )
        rate = jnp.asarray(1.0 if self.bandwidth is None else self.bandwidth, like.dtype)
        return Filters(self.form, rate, (rate * self.derivative_ratio).astype(like.dtype))

    def sampler(self, like: Sample) -> Sampler:
        """The filters for samples, in the precision of `like`."""
        others = set(self.signals) - set(self.form.outputs)
        inputs = tuple(
            name in (others if self.inputs is None else self.inputs) for name in self.signals
        )
        return Sampler(self.filters(like), self.from_rest, self.hold, inputs)
