"""From a model's name and options to its structure."""

import re
from collections.abc import Sequence

from ..core.arguments import argument
from ..core.errors import InputError
from ..core.limits import MAX_PARAMETERS, checked_count
from ..equations.samples import HOLDS, Hold
from .data.record import check_positive
from .models.arx import Arx
from .models.linear import Linear
from .models.regression import Model
from .transfer.fixed_filter import FilteredTransferFunction
from .transfer.offline import RefinedTransferFunction

MAX_POLES = 8
MAX_DELAY = 100_000
_BANDWIDTHS = (1e-15, 1e15)  # in rad/s; its power for the most poles must not overflow


def make_model(
    text: str,
    inputs: Sequence[str],
    *,
    timed: bool,
    intercept: bool = False,
    from_rest: bool = False,
    bandwidth: float | None = None,
    hold: str | None = None,
) -> Model:
    """The model `linear`, `arx:NA,NB,NK` or `tf:POLES[,ZEROS]`, checked against its options."""
    kind, _, orders = re.sub(r"\s", "", str(text)).lower().partition(":")
    whole = re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", orders)
    numbers = [int(number) for number in orders.split(",")] if whole else []

    model: Model
    if kind == "linear" and not orders:
        model = _linear(inputs, intercept, from_rest)
    elif kind == "arx" and len(numbers) in ((3,) if inputs else (1, 3)):
        model = _arx((*numbers, 0, 0)[:3], inputs, intercept, from_rest)
    elif kind == "tf" and len(numbers) in (1, 2):
        if not timed:
            raise InputError(
                f"a tf model needs a time column ({argument('time')}) or a step ({argument('dt')})"
            )
        model = _transfer_function((*numbers, 0)[:2], inputs, from_rest, bandwidth, hold)
    else:
        raise InputError(
            f"the model must be linear, arx:NA,NB,NK or tf:POLES[,ZEROS], not {text!r}; "
            "for example arx:2,2,1 or tf:2"
        )
    if kind != "tf" and (bandwidth is not None or hold is not None):
        raise InputError(
            f"{argument('bandwidth')} and {argument('hold')} are for tf models, not for {kind}"
        )
    if from_rest and not inputs:
        raise InputError(
            f"a plant at rest with no input stays at rest: give {argument('inputs')}, or a decay"
        )
    checked_count("the number of parameters", len(model.parameters(inputs)), MAX_PARAMETERS)
    return model


def _linear(inputs: Sequence[str], intercept: bool, from_rest: bool) -> Linear:
    if not inputs and not intercept:
        raise InputError(
            f"a linear model needs {argument('inputs')} or {argument('intercept', True)}"
        )
    if from_rest:
        raise InputError(
            f"{argument('from_rest')} is for arx and tf models; a linear model has no state"
        )
    return Linear(intercept)


def _arx(orders: Sequence[int], inputs: Sequence[str], intercept: bool, from_rest: bool) -> Arx:
    outputs = checked_count("NA", orders[0], MAX_PARAMETERS, least=0 if inputs else 1)
    terms = checked_count("NB", orders[1], MAX_PARAMETERS) if inputs else 0
    delay = checked_count("NK", orders[2], MAX_DELAY, least=0) if inputs else 0
    if orders[1] and not inputs:
        raise InputError(
            f"NB is {orders[1]}, but there is no input: give {argument('inputs')}, or NB = 0"
        )
    return Arx(outputs, terms, delay, intercept, from_rest)


def _transfer_function(
    orders: Sequence[int],
    inputs: Sequence[str],
    from_rest: bool,
    bandwidth: float | None,
    hold: str | None,
) -> Model:
    poles = checked_count("the number of poles", orders[0], MAX_POLES)
    zeros = checked_count("the number of zeros", orders[1], poles, least=0)
    if zeros and not inputs:
        raise InputError(
            f"a free decay shows no zeros: give {argument('inputs')}, or the model tf:{poles}"
        )
    if hold is not None and hold not in HOLDS:
        raise InputError(f"the hold must be one of {', '.join(HOLDS)}, not {hold!r}")
    known: Hold | None = hold
    if bandwidth is None:
        return RefinedTransferFunction(poles, zeros, from_rest, known)
    check_positive("the bandwidth", bandwidth)
    if not _BANDWIDTHS[0] <= bandwidth <= _BANDWIDTHS[1]:
        raise InputError("the bandwidth must be from {:g} to {:g} rad/s".format(*_BANDWIDTHS))
    return FilteredTransferFunction(poles, zeros, from_rest, known or "next", float(bandwidth))
