"""What the caller has asked to fit. Each structure checks the options that it uses."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

import jax

from ...core.arguments import argument
from ...core.errors import InputError
from ...equations.statements import as_texts, read
from ...estimator import Estimator
from ...fitting.dynamics import Start
from ...fitting.fixing import checked_fixes
from ...models import Equation
from ...observers.model import AbstractSystemModel
from ...presets import OF_A_SYSTEM, preset
from ...records.building import check_positive

OF_A_SEARCH = "weights guess"
"""The options that only a system takes."""


@dataclass
class Options:
    """The arguments of `identify` that say which model to fit, and how. It describes each.

    Once made, it has tuples of `inputs` and of models to `compare`, the `start` and the checked
    `fixes`, and what is `written` as the model: the equation, the system or the estimator's own.
    `continued` says that the fit is followed, saved or resumed. `observer` is the `estimator`, or
    its preset's name, if that estimates a system's states too.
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
    system: Any = None
    weights: Any = None
    guess: Any = None
    progress: bool | None = None
    continued: bool = False

    def __post_init__(self) -> None:
        self.inputs, self.compare = _as_tuple(self.inputs), _as_tuple(self.compare)
        for name in "intercept", "from_rest", "from_steady", "no_offset", "own_poles", "drift":
            setattr(self, name, bool(getattr(self, name)))
        self.start: Start = "rest" if self.from_rest else "steady" if self.from_steady else "free"
        self.fixes = checked_fixes(self.fix)
        own = getattr(self.estimator, "model", None)
        observes = isinstance(own, AbstractSystemModel) or (
            isinstance(self.estimator, str) and self.estimator in OF_A_SYSTEM
        )
        self.observer: Any = self.estimator if observes else None
        if self.estimator is not None and not observes:
            self.estimator = _as_estimator(self.estimator)
        if self.system is not None:
            self.refuse("equation", f"give {argument('system')} or {{}}, not both")
            if isinstance(self.system, PurePath | str) and "=" not in str(self.system):
                raise InputError(
                    f"the text of {argument('system')} has no equation: {str(self.system)!r:.60}"
                    + (". For a file, give its text" if isinstance(self.system, PurePath) else "")
                )
        self.written: Any = self.system if self.equation is None else self.equation
        self.written = _equation_in_force(self.written, own)
        if observes and (self.written is None or isinstance(self.written, Equation)):
            raise InputError(f"an observer needs a {argument('system')}")

        if self.written is not None:
            self.refuse(
                "output inputs model intercept from_steady no_offset own_poles drift delay compare",
                f"{'an equation' if self.system is None else 'a system'} is the whole model, so it "
                "takes no {}",
            )
        elif self.output is None or self.model is None:
            raise InputError(
                f"give the column to explain ({argument('output')}) and a {argument('model')}, "
                f"or else an {argument('equation')} or a {argument('system')}"
            )
        else:
            self.refuse("parameters", "{} names an equation's unknowns, and no equation is given")
            self.refuse(OF_A_SEARCH, f"{{}} is for a {argument('system')}, and none is given")
        for first, second in ("from_rest", "from_steady"), ("intercept", "no_offset"):
            if getattr(self, first) and getattr(self, second):
                raise InputError(
                    f"give {argument(first, True)} or {argument(second, True)}, not both"
                )
        if self.bandwidth is not None:
            check_positive("the bandwidth", self.bandwidth)

    @property
    def is_on_line(self) -> bool:
        """Whether the caller has asked for an estimator's pass, where there is a choice."""
        chosen = self.bandwidth is not None or self.estimator is not None
        return self.continued or chosen or isinstance(self.written, Equation)

    @cached_property
    def chosen_estimator(self) -> Estimator:
        """The estimator of a regression."""
        return _as_estimator(None if self.observer else self.estimator)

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


def _equation_in_force(given: Any, own: Any) -> Any:
    """The equation to fit. The estimator's `own` serves for the same text, as it may be tuned."""
    if own is None or isinstance(given, Equation):
        return given
    texts = own.text if given is None else as_texts(getattr(given, "text", given))
    if _bare(texts) != _bare(own.text):
        raise InputError(
            f"the estimator has a model of its own, {'; '.join(own.text)}: leave "
            f"{argument('system' if own.observed else 'equation')} out, or use an estimator with "
            "no model"
        )
    return own.system if own.observed else own


def _bare(texts: Iterable[str]) -> list[str]:
    """The statements, without their spaces and comments."""
    return ["".join(statement.text.split()) for statement in read(texts).all]
