"""On-line estimation of θ in w = ψᵀθ, from data that excite the system only briefly.

The output w and the regressor ψ are measured, or made from a plant's signals by its `Equation`, and
the parameters θ are wanted. Call `configure` first, and take an estimator from `preset`. Then:

- `simulate` runs it on one `Problem` or `Plant`, which are made of `signals`.
- `monte_carlo` and `sweep` run it on many random problems, and `tune` improves its constants.
- `fit` and `Online` run it on samples. `identify` fits a model to a log from `read_log`.
- `plot` draws the result of any of these.
- `export_c` writes the estimator as C, for a microcontroller or a robot.

An `Estimator` is a chain of stages from `drem`, `generator` and `laws`. To write your own, see
`laws.AbstractLaw`. The examples in all docstrings start from:

    import numpy as np
    import jax, jax.numpy as jnp
    import regen_jax as rj
    rj.configure()

To read the code, start with `estimator`.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Each name is imported on first use, so that `regen-jax --help` does not wait for JAX.
_HOMES = {
    "AbstractStage": "core.stage",
    "Drem": "drem",
    "Equation": "models",
    "Estimate": "core.regression",
    "EstimationWarning": "core.errors",
    "Estimator": "estimator",
    "Fit": "drivers.sampled.fit",
    "FittedModel": "identification",
    "Generator": "generator",
    "Gradient": "laws",
    "InputError": "core.errors",
    "Online": "drivers.sampled.online",
    "Plant": "systems.plant",
    "Problem": "problem",
    "Range": "core.ranges",
    "Restarts": "restart",
    "Rows": "core.regression",
    "Run": "drivers.simulation.run",
    "Scalars": "core.regression",
    "Study": "drivers.studies.study",
    "Sweep": "drivers.studies.sweep",
    "Tuning": "drivers.tuning.tune",
    "configure": "configuration",
    "excitation": "drivers.simulation.diagnostics",
    "export_c": "export",
    "fit": "drivers.sampled.fit",
    "identify": "identification",
    "join_cluster": "drivers.studies.cluster",
    "knob": "core.knobs",
    "least_squares_bound": "drivers.simulation.diagnostics",
    "load_estimator": "io.estimators",
    "load_scenario": "scenarios.scenario",
    "load_state": "io.states",
    "load_study": "io.studies",
    "monte_carlo": "drivers.studies.monte_carlo",
    "preset": "presets",
    "read_log": "logs",
    "replay": "drivers.studies.monte_carlo",
    "save_estimator": "io.estimators",
    "save_state": "io.states",
    "save_study": "io.studies",
    "simulate": "drivers.simulation.simulate",
    "sweep": "drivers.studies.sweep",
    "tune": "drivers.tuning.tune",
}
_NAMESPACES = ("drem", "generator", "laws", "plot", "signals")

__all__ = [*_HOMES, *_NAMESPACES]  # pyright: ignore[reportUnsupportedDunderAll]

if TYPE_CHECKING:
    from . import drem as drem
    from . import generator as generator
    from . import laws as laws
    from . import plot as plot
    from . import signals as signals
    from .configuration import configure as configure
    from .core.errors import EstimationWarning as EstimationWarning
    from .core.errors import InputError as InputError
    from .core.knobs import knob as knob
    from .core.ranges import Range as Range
    from .core.regression import Estimate as Estimate
    from .core.regression import Rows as Rows
    from .core.regression import Scalars as Scalars
    from .core.stage import AbstractStage as AbstractStage
    from .drem import Drem as Drem
    from .drivers.sampled.fit import Fit as Fit
    from .drivers.sampled.fit import fit as fit
    from .drivers.sampled.online import Online as Online
    from .drivers.simulation.diagnostics import excitation as excitation
    from .drivers.simulation.diagnostics import least_squares_bound as least_squares_bound
    from .drivers.simulation.run import Run as Run
    from .drivers.simulation.simulate import simulate as simulate
    from .drivers.studies.cluster import join_cluster as join_cluster
    from .drivers.studies.monte_carlo import monte_carlo as monte_carlo
    from .drivers.studies.monte_carlo import replay as replay
    from .drivers.studies.study import Study as Study
    from .drivers.studies.sweep import Sweep as Sweep
    from .drivers.studies.sweep import sweep as sweep
    from .drivers.tuning.tune import Tuning as Tuning
    from .drivers.tuning.tune import tune as tune
    from .estimator import Estimator as Estimator
    from .export import export_c as export_c
    from .generator import Generator as Generator
    from .identification import FittedModel as FittedModel
    from .identification import identify as identify
    from .io.estimators import load_estimator as load_estimator
    from .io.estimators import save_estimator as save_estimator
    from .io.states import load_state as load_state
    from .io.states import save_state as save_state
    from .io.studies import load_study as load_study
    from .io.studies import save_study as save_study
    from .laws import Gradient as Gradient
    from .logs import read_log as read_log
    from .models import Equation as Equation
    from .presets import preset as preset
    from .problem import Problem as Problem
    from .restart import Restarts as Restarts
    from .scenarios.scenario import load_scenario as load_scenario
    from .systems.plant import Plant as Plant


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
