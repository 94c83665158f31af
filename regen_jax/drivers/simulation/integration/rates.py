"""How fast the library's own stages and signals can move, in 1/s. A fixed step must keep up.

Only exact types are known here, since a subclass may have other equations. For everything else,
`strain` watches the steps themselves, which costs more.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from .... import drem, generator, laws, signals
from ....core.numerics import Scalar
from ....core.regression import Regression, Rows, Scalars
from ....core.stage import AbstractStage
from ....estimator import Estimator, Given, State, chain_of, links
from ....models import Equation

Rate = Scalar | float

# The errors of a rotation add up from step to step, where those of a decay die away.
_ROTATION = 3.0
# A fast filter that only follows its input needs to be stable, and no more.
_FOLLOWING = 1 / 3

_HELD = (
    *(signals.Constant, signals.Step, signals.Window, signals.Sampled),
    *(signals.UniformNoise, signals.GaussianNoise, signals.BinaryNoise),
)


def signal_rate(signal: Any) -> Rate | None:
    """Of a number or a signal between its jumps, or None if it is not known."""
    kind = type(signal)
    if kind in _HELD or not issubclass(kind, signals.AbstractSignal):
        return 0.0
    if kind in (signals.Exponential, signals.Reciprocal):
        return jnp.abs(signal.rate).max()
    if kind is signals.Sinusoid:
        return jnp.abs(signal.frequency).max()
    if kind not in (signals.Sum, signals.Product, signals.Stack):
        return None
    rates: list[Any] = [signal_rate(part) for part in signal.parts]
    if any(rate is None for rate in rates):
        return None
    return sum(rates) if kind is signals.Product else jnp.array(rates).max()


def _gradient(law: Any, t: Scalar, state: PyTree, regression: Regression) -> Rate:
    rates = law.gamma * regression.regressor**2
    return rates.max() if isinstance(regression, Scalars) else rates.sum()


def _pumping(stage: Any, t: Scalar, state: PyTree, regression: Regression) -> Rate:
    turning = stage.internals(t, state, regression)["alpha"] * regression.as_scalars().regressor
    # The damping is never much faster than 1/s.
    return _ROTATION * jnp.abs(turning).max() + (1 + signal_rate(stage.alpha))  # pyright: ignore[reportOperatorIssue]


def _bounded_gain(stage: Any, t: Scalar, state: PyTree, rows: Rows) -> Rate:
    """The forgetting is at its fastest where ‖F‖ is largest: at the ceiling, or at the start."""
    return stage.rate * (1 + rows.parameters**0.5 / (stage.prior * stage.ceiling))


def _extension(stage: Any, t: Scalar, state: PyTree, rows: Rows) -> Rate | None:
    rule = _RULES[type(stage.extension)]
    return None if rule is None or state is None else rule(stage.extension, t, state, rows)


def _filters(model: Equation, *_: Any) -> Rate:
    if not model.form.order:
        return 0.0
    ratio = model.derivative_ratio if any(model.form.inner_orders) else 1.0
    return model.bandwidth * jnp.maximum(_FOLLOWING * ratio, 1)


# None marks a stage that only adds up its input.
_RULES: dict[type, Callable[..., Rate | None] | None] = {
    Equation: _filters,
    drem.Drem: _extension,
    drem.Delays: None,
    drem.Elimination: None,
    drem.FilterBank: lambda stage, *_: stage.poles.max(),
    drem.GradientExtension: lambda stage, t, state, rows: stage.gain * (rows.regressor**2).sum(),
    drem.Kreisselmeier: lambda stage, *_: stage.rate,
    drem.LeastSquaresExtension: _bounded_gain,
    generator.Generator: _pumping,
    generator.LeastSquaresGenerator: None,
    laws.Adaptive: None,
    laws.DirectionalForgetting: lambda law, *_: -jnp.log(law.forgetting),
    laws.FiniteTime: _gradient,
    laws.Gradient: _gradient,
    laws.InstrumentalVariables: lambda law, t, state, _: _FOLLOWING * state.plant.speed(),
    laws.Kalman: None,
    laws.LeastSquares: lambda law, *_: -jnp.log(law.forgetting),
    laws.Ratio: None,
}


def is_known(stage: Any) -> bool:
    if type(stage) is drem.Drem:
        return is_known(stage.extension)
    if type(stage) is generator.Generator:
        alpha, readouts = stage.alpha, (generator.NewRegression, generator.BothRegressions)
        feedback = isinstance(alpha, generator.AbstractSchedule)
        plain = type(alpha) is generator.Matched if feedback else signal_rate(alpha) is not None
        return plain and type(stage.readout) in readouts
    return stage is None or type(stage) in _RULES


def watched_slots(estimator: Estimator, sampled: bool) -> list[str]:
    """Those whose stage is integrated at no known rate, or follows one that is.

    On samples, a stage's own `step` is trusted.
    """
    if not sampled:
        unknown = itertools.dropwhile(lambda slot: is_known(slot[1]), chain_of(estimator))
        return [name for name, _ in unknown]

    def integrated(stage: Any) -> bool:
        inner = stage.extension if type(stage) is drem.Drem else stage
        return not is_known(stage) and type(inner).step is AbstractStage.step

    return [name for name, stage in chain_of(estimator) if integrated(stage)]


def estimator_rate(estimator: Estimator, t: Scalar, state: State, given: Given) -> Rate:
    """The sum of the present rates of the stages that are known, or the model's if greater."""
    rates = {
        name: rule(stage, t, own, regression)
        for name, stage, own, regression in links(estimator, t, state, given)
        if is_known(stage) and (rule := _RULES[type(stage)]) is not None
    }
    filters = rates.pop("model", None)
    known = [rate for rate in rates.values() if rate is not None]
    total = sum(known[1:], known[0]) if known else 0.0
    return total if filters is None else jnp.maximum(total, filters)
