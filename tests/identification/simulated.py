"""Simulated logs, made with SciPy alone, and a fit that needs no compiling."""

import numpy as np
import pandas as pd
from scipy import signal

from regen_jax.identification.structures.choosing import make_structure
from regen_jax.identification.structures.options import Options
from regen_jax.records.building import joined, make_record

ROWS = 240
TIMES = np.arange(float(ROWS))
STEPS = np.repeat([0.0, 3.0, 1.0, 4.0, 0.0, 2.0], ROWS // 6)
COLUMNS = {"time": "t", "inputs": "u", "output": "y"}


def response(numerator, denominator, times, input_, delay=0.0, before=None):
    """The change that a held input causes, as a sum of step responses. Poles must differ."""
    residues, poles, direct = signal.residue(numerator, np.append(denominator, 0), tol=1e-12)
    assert not len(direct)
    changes = np.diff(input_, prepend=input_[0] if before is None else before)
    since = times[:, None] - times[changes != 0] - delay
    steps = (np.exp(np.maximum(since, 0)[..., None] * poles) @ residues).real
    return np.where(since >= 0, steps, 0) @ changes[changes != 0]


def lags(gain, *time_constants):
    denominator = np.poly(-1 / np.array(time_constants))
    return [gain * denominator[-1]], denominator


def table(output, input_=STEPS, times=TIMES, noise=0.02, seed=0, **others):
    scatter = np.random.default_rng(seed).normal(0, noise, len(times))
    return pd.DataFrame({"t": times, "u": input_, "y": output + scatter, **others})


def closed_loop(plant, control, reference, step, noise, disturbance=0.0, acts=lambda u: u, seed=0):
    """`control` takes the error, the output's slope and its own last value, and sees the noise."""
    a, b, c, _, _ = signal.cont2discrete(signal.tf2ss(*plant), step)
    random, state, load, rows = np.random.default_rng(seed), np.zeros(len(a)), 0.0, [(0.0, 0.0)]
    for wanted in reference:
        output = c[0] @ state + noise * random.normal()
        input_ = control(wanted - output, (output - rows[-1][1]) / step, rows[-1][0])
        load = 0.98 * load + disturbance * random.normal()
        state = a @ state + b[:, 0] * (acts(input_) + load)
        rows.append((input_, output))
    inputs, outputs = np.transpose(rows[1:])
    return pd.DataFrame({"t": step * np.arange(len(reference)), "u": inputs, "y": outputs})


def record_of(*tables, inputs=("u",)):
    def one(data):
        named = [(name, data[name].to_numpy()) for name in ("y", *inputs)]
        return make_record(named[0], named[1:], times=data["t"].to_numpy())

    return joined([(f"log {number}", one(data)) for number, data in enumerate(tables)])


def structure(model, record, **options):
    columns = {"output": record.output_name, "inputs": record.input_names}
    return make_structure(Options(model, **columns, **options), record)


def regressed(model, *tables, inputs=("u",), **options):
    record = record_of(*tables, inputs=inputs)
    return structure(model, record, **options).regress(record, {})


def assert_within_errors(fitted, **truths):
    """That each derived value is within 3.5 standard errors, and those are under a tenth of it."""
    for key, truth in truths.items():
        value, error = np.array(fitted.derived[key]), np.array(fitted.derived_stderr[key])
        assert np.all(np.abs(value - truth) <= 3.5 * error + 1e-9), (key, value, error)
        assert np.all(error <= 0.1 * np.abs(truth)), (key, error)
