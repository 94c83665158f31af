"""What to refuse or warn of before an estimator goes into firmware. Most of it is about float."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from ..core.errors import InputError
from ..core.knobs import find_knobs
from ..core.numerics import indexed
from .step import Step
from .target import Target
from .trial import Results, Samples, tried

_FLOAT = np.finfo(np.float32)
# Float has lost an estimate that is off by more than its standard error, and by this share of it.
_LOST = 1e-3
# Beside the other parameters, one of less than this size is 0 but for rounding.
_NOTHING = 1e-11
# A decay over one sample is rounded by about eps. For a model's filter, θ̂ takes on that share of
# the decay as a bias. For forgetting, only the length of the memory is out.
_LEAST_FILTER_DECAY, _LEAST_FORGETTING = 1e-3, 10 * float(_FLOAT.eps)
# After this many samples float cannot tell their times apart. Its error must not grow this much.
_LATE, _WORSE = 10_000_000, 10.0
_REMEDY = "export it in double"


def doubts(target: Target, step: Step, given: Samples | None, made_up: Samples) -> Iterator[str]:
    """The warnings for an export. Float that gives a wrong value as identified is refused."""
    samples = made_up if given is None else given
    whose = "made-up samples" if given is None else "the samples given"
    exact = tried(target, samples, np.float64)
    # One definition may well have no value at some moment, as a ratio has none at rest.
    finite = np.isfinite(exact.values)
    if not (finite[:, : step.parameters].all() and finite.any(axis=1).all()):
        yield (
            f"on {whose} the estimate is not finite, even in double: see what `fit` says of this "
            "estimator and sample time"
        )
        return
    if target.dtype == np.float64:
        return
    yield from _doubts_of_knobs(target)

    single = tried(target, samples, np.float32)
    # Made-up signals neither obey the equation nor suit its bandwidth, so only a failure counts.
    realistic = given is not None or target.estimator.model is None
    lost = _lost(single, exact) if realistic else finite[-1] & ~np.isfinite(single.values[-1])
    if lost.any():
        trusted = lost & single.identified[-1]
        first = np.argmax(trusted if trusted.any() else lost)
        names = [*(f"theta[{i}]" for i in range(step.parameters)), *map(repr, step.observed)]
        message = (
            f"float loses the estimate: on {whose}, {names[first]} ends {_end(single, first)} in "
            f"float, but {_end(exact, first)} in double. Subtract large offsets from the signals "
            f"and scale them towards 1, or {_REMEDY}"
        )
        if trusted.any() and given is not None:
            raise InputError(message)
        yield message
    if step.reads_the_time:
        yield from _doubts_of_the_clock(target, made_up)


def _doubts_of_the_clock(target: Target, samples: Samples) -> Iterator[str]:
    """Warn if float is much further from double late in a run than at its start."""

    def error(passed: int) -> np.ndarray:
        single, exact = (tried(target, samples, x, passed)[0] for x in (np.float32, np.float64))
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.abs(single - exact) / np.abs(exact).max(axis=0)
        return np.median(np.where((single == exact) | ~np.isfinite(exact), 0, shares), axis=0)

    if not (error(_LATE) <= _LOST + _WORSE * error(0)).all():
        yield (
            "the estimator reads the time, which float keeps to only seven digits, so it loses the "
            f"estimate in a long run (it was tried at {_LATE * target.dt:.3g} s). Start it "
            f"afresh well before that, or {_REMEDY}"
        )


def _lost(single: Results, exact: Results) -> Bool[np.ndarray, " n"]:
    """Which estimates float gets wrong in most of the last quarter of the rows.

    The last row alone would not do, as either precision may notice a jump a row later.
    """
    single, exact = indexed((single, exact), np.s_[len(exact.values) * 3 // 4 :])
    size = np.abs(exact.values)
    with np.errstate(invalid="ignore", divide="ignore"):
        # A parameter that is 0 is judged by the size at which it would matter as the others do.
        shares = exact.stderr / exact.stderr.max(axis=1, keepdims=True)
        shares = np.where(shares > 0, shares, 1)
        usual = shares * np.fmax.reduce(size / shares, axis=1, keepdims=True)
        allowed = np.maximum(exact.stderr, _LOST * np.where(size < _NOTHING * usual, usual, size))
        off = ~(np.abs(single.values - exact.values) <= allowed) & np.isfinite(size)
    return (off | exact.identified & ~single.identified).mean(axis=0) > 0.5


def _end(results: Results, parameter: np.intp) -> str:
    known = results.identified[-1, parameter]
    return f"at {results.values[-1, parameter]:.5g}{'' if known else ' (not identified)'}"


def _doubts_of_knobs(target: Target) -> Iterator[str]:
    """Warn of knobs that float cannot hold, or whose effect in one sample it rounds away."""
    knobs = {knob.path: np.asarray(knob.value, float) for knob in find_knobs(target.estimator)}
    for path, values in (knobs | {"dt": np.asarray(target.dt)}).items():
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if ((sizes < float(_FLOAT.smallest_normal)) | (sizes > float(_FLOAT.max))).any():
            yield f"{path} is beyond the range of float: change the units, or {_REMEDY}"
    model = target.estimator.model
    if model is not None and model.order and model.bandwidth is not None:
        decay = float(model.bandwidth) * target.dt
        if decay < _LEAST_FILTER_DECAY:
            yield (
                f"the model's bandwidth times dt is only {decay:.2g}, so rounding in float can "
                f"bias the estimate by {min(float(_FLOAT.eps) / decay, 1):.0e} of its size, which "
                "the standard error leaves out. Average the signals over a longer dt, or "
                f"{_REMEDY}"
            )
    weight = target.estimator.past_weight()
    forgetting = np.asarray(knobs.get("law.forgetting", 1.0 if weight is None else weight))
    if forgetting.size == 1 and 0 < forgetting.item() < 1:
        decay = -math.log(forgetting.item()) * target.dt
        if decay < _LEAST_FORGETTING:
            yield (
                f"one sample forgets only {decay:.2g} of the past, which is lost in the rounding "
                f"of float, so the estimate will not follow a change as asked. Use a longer dt, "
                f"or {_REMEDY}"
            )
