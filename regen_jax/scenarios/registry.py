"""The names by which files refer to signals and stages. A released name never changes."""

from .. import drem, generator, laws, signals
from ..models import Equation
from ..observers.gpebo import Gpebo
from ..restart import Restarts

Kinds = dict[str, type]

SIGNALS: Kinds = {
    "constant": signals.Constant,
    "exponential": signals.Exponential,
    "reciprocal": signals.Reciprocal,
    "sinusoid": signals.Sinusoid,
    "step": signals.Step,
    "window": signals.Window,
    "piecewise": signals.Piecewise,
    "sampled": signals.Sampled,
    "sum": signals.Sum,
    "product": signals.Product,
    "stack": signals.Stack,
}
NOISES: Kinds = {
    "uniform-noise": signals.UniformNoise,
    "gaussian-noise": signals.GaussianNoise,
    "binary-noise": signals.BinaryNoise,
}
SCHEDULES: Kinds = {"feedback": generator.Feedback, "matched": generator.Matched}

# The kinds of stage that each key of an [estimator] table may hold.
STAGES: dict[str, Kinds] = {
    "model": {"equation": Equation, "gpebo": Gpebo},
    "drem": {"drem": drem.Drem, "elimination": drem.Elimination},
    "extension": {
        "kreisselmeier": drem.Kreisselmeier,
        "filter-bank": drem.FilterBank,
        "delays": drem.Delays,
        "gradient": drem.GradientExtension,
        "least-squares": drem.LeastSquaresExtension,
    },
    "generator": {
        "pumping": generator.Generator,
        "free": generator.FreeGenerator,
        "vector": generator.VectorGenerator,
        "least-squares": generator.LeastSquaresGenerator,
    },
    "readout": {
        "new": generator.NewRegression,
        "both": generator.BothRegressions,
        "combined": generator.Combined,
    },
    "law": {
        "gradient": laws.Gradient,
        "ratio": laws.Ratio,
        "least-squares": laws.LeastSquares,
        "directional": laws.DirectionalForgetting,
        "finite-time": laws.FiniteTime,
        "instrumental": laws.InstrumentalVariables,
        "kalman": laws.Kalman,
        "adaptive": laws.Adaptive,
    },
    "restart": {"restarts": Restarts},
}
# The keys that take one of the `SCHEDULES`, as well as a signal.
SCHEDULED_KEYS = ("alpha", "u1", "u2", "u3", "gain1", "gain2")
