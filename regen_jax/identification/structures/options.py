"""What the caller has asked to fit. Each structure checks the options that it uses."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax

from ...core.arguments import argument
from ...core.errors import InputError
from ...estimator import Estimator
from ...fitting.dynamics import Start
from ...fitting.fixing import checked_fixes
from ...models import Equation
from ...models.equation import as_texts
from ...presets import preset
from ...records.building import check_positive


@dataclass
class Options:
    """The arguments of `identify` that say which model to fit, and how. It describes each.

    Once made, it has an `Estimator`, tuples of `inputs` and of models to `compare`, the `start`
    and the checked `fixes`, and as its `equation` the estimator's own model, if that has one.
    """

    model: str | None = None
    output: Any = None
    inputs: Any = ()
    equation: Any = None
    parameters: Any = None
    estimator: Any = None
    intercept: bool = False
    from_rest: bool = False
    from_steady: bool = False
    no_offset: bool = False
    own_poles: bool = False
    drift: bool = False
    bandwidth: float | None = None
    hold: Any = None
    delay: Any = None
    fix: Any = None
    drop_outliers: bool = False
    compare: Any = ()

    def __post_init__(self) -> None:
        self.inputs, self.compare = _as_tuple(self.inputs), _as_tuple(self.compare)
        for name in "intercept", "from_rest", "from_steady", "no_offset", "own_poles", "drift":
            setattr(self, name, bool(getattr(self, name)))
        self.start: Start = "rest" if self.from_rest else "steady" if self.from_steady else "free"
        self.fixes = checked_fixes(self.fix)
        self.estimator = _as_estimator(self.estimator)
        self.equation = _equation_in_force(self.equation, self.estimator.model)

        if self.equation is not None:
            self.refuse(
                "output inputs model intercept from_steady no_offset own_poles drift delay compare",
                "an equation is the whole model, so it takes no {}",
            )
        elif self.output is None or self.model is None:
            raise InputError(
                f"give the column to explain ({argument('output')}) and a {argument('model')}, "
                f"or else an {argument('equation')}"
            )
        else:
            self.refuse("parameters", "{} names an equation's unknowns, and no equation is given")
        for first, second in ("from_rest", "from_steady"), ("intercept", "no_offset"):
            if getattr(self, first) and getattr(self, second):
                raise InputError(
                    f"give {argument(first, True)} or {argument(second, True)}, not both"
                )
        if self.bandwidth is not None:
            check_positive("the bandwidth", self.bandwidth)

    def refuse(self, names: str, message: str) -> None:
        """Raise the message if any of these options is given. Its name goes in place of `{}`."""
        for name in names.split():
            value = getattr(self, name)
            if not (value is None or value is False or (isinstance(value, tuple) and not value)):
                raise InputError(message.format(argument(name)))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _as_estimator(estimator: Any) -> Estimator:
    if estimator is None or isinstance(estimator, str):
        with jax.enable_x64(True):
            return preset(estimator or "robust")
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an Estimator or a preset's name, not {estimator!r}")
    return estimator


def _equation_in_force(given: Any, own: Equation | None) -> Any:
    """The equation to fit. The estimator's `own` serves for the same text, as it may be tuned."""
    if own is None or isinstance(given, Equation):
        return given
    texts = own.text if given is None else as_texts(given)
    if ["".join(text.split()) for text in texts] != ["".join(text.split()) for text in own.text]:
        raise InputError(
            f"the estimator has a model of its own, {'; '.join(own.text)}: leave "
            f"{argument('equation')} out, or use an estimator with no model"
        )
    return own
