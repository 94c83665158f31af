"""From a model's name and options to its structure."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...core.arguments import argument
from ...core.clock import in_seconds
from ...core.errors import InputError
from ...core.limits import MAX_PARAMETERS, checked_count
from ...fitting.dynamics import Start
from ...fitting.fixing import Fixes, checked_fixes
from ...fitting.transfer.form import MAX_POLES, Form
from ...models.samples import HOLDS
from ...records.building import check_positive
from .arx import Arx
from .fixed_filter import FilteredTransferFunction
from .linear import Linear
from .offline import RefinedTransferFunction
from .regression import Model

MAX_DELAY = 100_000
_FOR_TF_ONLY = ("bandwidth", "hold", "delay", "own_poles")
_BANDWIDTHS = (1e-15, 1e15)  # in rad/s; its power for the most poles must not overflow


@dataclass(frozen=True)
class _Options:
    """The arguments of `identify` that shape a model."""

    timed: bool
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

    @property
    def start(self) -> Start:
        return "rest" if self.from_rest else "steady" if self.from_steady else "free"

    @property
    def fixes(self) -> Fixes:
        return checked_fixes(self.fix)


def make_model(text: str, inputs: Sequence[str], **given: Any) -> Model:
    """The model `linear`, `arx:NA,NB,NK` or `tf:POLES[,ZEROS]`, checked against its options."""
    options = _Options(**given)
    kind, _, orders = re.sub(r"\s", "", str(text)).lower().partition(":")
    whole = re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", orders)
    counts = [int(number) for number in orders.split(",")] if whole else []
    for first, second in (("from_rest", "from_steady"), ("intercept", "no_offset")):
        if given.get(first) and given.get(second):
            raise InputError(f"give {argument(first, True)} or {argument(second, True)}, not both")

    model: Model
    if kind == "linear" and not orders:
        model = _linear(inputs, options)
    elif kind == "arx" and len(counts) in ((3,) if inputs else (1, 3)):
        model = _arx((*counts, 0, 0)[:3], inputs, options)
    elif kind == "tf" and len(counts) in (1, 2):
        model = _transfer_function((*counts, 0)[:2], inputs, options)
    else:
        raise InputError(
            f"the model must be linear, arx:NA,NB,NK or tf:POLES[,ZEROS], not {text!r}; "
            "for example arx:2,2,1 or tf:2"
        )
    if kind != "tf":
        _check_none_for_tf(kind, options)
    if options.from_rest and not inputs:
        raise InputError(
            f"a plant at rest with no input stays at rest: give {argument('inputs')}, or a decay"
        )
    unknowns = len(model.parameters(inputs))
    if not unknowns and (kind != "tf" or options.start != "free"):
        raise InputError(f"{argument('fix')} leaves no parameter to estimate")
    checked_count("the number of parameters", unknowns, MAX_PARAMETERS, least=int(not options.fix))
    return model


def compared_model(text: str, inputs: Sequence[str], **given: Any) -> Model:
    """One to set beside another, with those of its options that this kind of model takes."""
    if not str(text).strip().lower().startswith("tf"):
        given = {name: x for name, x in given.items() if name not in _FOR_TF_ONLY}
    try:
        return make_model(text, inputs, **given)
    except InputError as error:
        raise InputError(f"{argument('compare', text)}: {error}") from None


def _check_none_for_tf(kind: str, options: _Options) -> None:
    if options.bandwidth is not None or options.hold is not None:
        raise InputError(
            f"{argument('bandwidth')} and {argument('hold')} are for tf models, not for {kind}"
        )
    if options.delay is not None:
        whole_rows = "; an arx model has NK, its delay in rows" * (kind == "arx")
        raise InputError(f"{argument('delay')} is for tf models{whole_rows}")
    if options.own_poles:
        raise InputError(f"{argument('own_poles', True)} is for tf models, not for {kind}")


def _check_timed(what: str, options: _Options) -> None:
    if not options.timed:
        raise InputError(
            f"{what} needs a time column ({argument('time')}) or a step ({argument('dt')})"
        )


def _linear(inputs: Sequence[str], options: _Options) -> Linear:
    if not inputs and not options.intercept:
        raise InputError(
            f"a linear model needs {argument('inputs')} or {argument('intercept', True)}"
        )
    if options.start != "free":
        raise InputError(
            f"{argument(f'from_{options.start}')} is for arx and tf models; a linear model has no "
            "state"
        )
    if options.drift:
        _check_timed(argument("drift", True), options)
    return Linear(options.intercept, options.drift, options.fixes)


def _arx(orders: Sequence[int], inputs: Sequence[str], options: _Options) -> Arx:
    outputs = checked_count("NA", orders[0], MAX_PARAMETERS, least=0 if inputs else 1)
    terms = checked_count("NB", orders[1], MAX_PARAMETERS) if inputs else 0
    delay = checked_count("NK", orders[2], MAX_DELAY, least=0) if inputs else 0
    if not inputs and (orders[1] or options.from_steady):
        reason = f"NB is {orders[1]}" if orders[1] else "a steady plant needs an input to move it"
        raise InputError(
            f"{reason}, but there is no input: give {argument('inputs')}"
            + ", or NB = 0" * bool(orders[1])
        )
    if options.drift:
        raise InputError(f"{argument('drift', True)} is for linear and tf models, not for arx")
    if options.no_offset and options.start != "free":
        raise InputError(
            f"with {argument(f'from_{options.start}', True)}, an arx model takes its offset from "
            f"the first row. For {argument('no_offset', True)} as well, fit a tf model"
        )
    return Arx(outputs, terms, delay, options.intercept, options.start, options.fixes)


def _transfer_function(orders: Sequence[int], inputs: Sequence[str], options: _Options) -> Model:
    _check_timed("a tf model", options)
    poles = checked_count("the number of poles", orders[0], MAX_POLES)
    zeros = checked_count("the number of zeros", orders[1], poles, least=0)
    if zeros and not inputs:
        raise InputError(
            f"a free decay shows no zeros: give {argument('inputs')}, or the model tf:{poles}"
        )
    if options.hold is not None and options.hold not in HOLDS:
        raise InputError(f"the hold must be one of {', '.join(HOLDS)}, not {options.hold!r}")
    fixes = dict(options.fixes)
    if options.no_offset and fixes.get("offset", 0):
        raise InputError(f"{argument('no_offset', True)} contradicts the offset that is fixed")
    if any(name.replace(" ", "_").startswith("dead_time") and name not in inputs for name in fixes):
        raise InputError(f"give a known dead time with {argument('delay')}")
    offset = fixes.pop("offset", 0.0 if options.no_offset else None)
    own_poles = options.own_poles and len(inputs) > 1
    delays = _delays(options.delay, inputs)
    form = Form(
        poles, zeros, options.start, delays, own_poles, offset, options.drift, tuple(fixes.items())
    )
    if options.bandwidth is None:
        return RefinedTransferFunction(form, options.hold)

    check_positive("the bandwidth", options.bandwidth)
    if not _BANDWIDTHS[0] <= options.bandwidth <= _BANDWIDTHS[1]:
        raise InputError("the bandwidth must be from {:g} to {:g} rad/s".format(*_BANDWIDTHS))
    step = options.from_steady and not inputs and "a step that was not logged"
    if reason := form.needs_whole_record() or step:
        raise InputError(f"{reason} needs the off-line fit, so leave out {argument('bandwidth')}")
    return FilteredTransferFunction(form, options.hold or "next", float(options.bandwidth))


def _delays(delay: Any, inputs: Sequence[str]) -> tuple[float | None, ...]:
    """From one for all the inputs, one for each in order, or a mapping from their names."""
    if delay is None:
        return ()
    if not inputs:
        raise InputError(f"{argument('delay')} needs an input to delay ({argument('inputs')})")
    if isinstance(delay, Mapping):
        named = {str(name): value for name, value in delay.items()}
        if strangers := [name for name in named if name not in inputs]:
            raise InputError(
                f"{argument('delay')} names {strangers[0]!r}, but the inputs are "
                + ", ".join(inputs)
            )
        each = [named.get(name, 0.0) for name in inputs]
    elif isinstance(delay, str) or not hasattr(delay, "__len__"):
        each = [delay] * len(inputs)
    elif len(each := list(delay)) != len(inputs):
        raise InputError(
            f"{argument('delay')} has {len(each)} values for {len(inputs)} input(s): give one for "
            "all, or one for each"
        )
    return tuple(map(_delay, each))


def _delay(value: Any) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    value = in_seconds(value)
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
    ):
        raise InputError(f"{argument('delay')} must be seconds, from 0 up, or auto; not {value!r}")
    return float(value)
