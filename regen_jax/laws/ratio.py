"""The law that only divides."""

from jaxtyping import Array, Float

from ..core.numerics import Scalar, divide
from ..core.regression import Estimate, Regression
from ..core.stage import AbstractStatelessStage, Rate
from .base import AbstractLaw


class Ratio(AbstractStatelessStage, AbstractLaw):
    """The law θ̂ = Y/φ on a scalar regression Y = φθ: the gradient law at infinite gain.

    It gives 0 while φ = 0. It filters nothing, so it suits a generator that has already averaged
    the noise, such as `LeastSquaresGenerator`.
    """

    def fastest_rate(self, t: Scalar, state: None, regression: Regression) -> Rate:
        return 0.0

    def output(
        self, t: Scalar, state: None, regression: Regression
    ) -> Estimate | Float[Array, " q"]:
        given = regression.as_scalars()
        return divide(given.output, given.regressor) if given.estimate is None else given.estimate
