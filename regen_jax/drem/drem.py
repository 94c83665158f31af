"""An extension followed by mixing."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..core.errors import InputError
from ..core.numerics import Scalar
from ..core.regression import Rows, Scalars
from ..core.stage import AbstractStage, Rate, declares
from .kreisselmeier import Kreisselmeier
from .mixing import mix


class Drem(AbstractStage):
    """Dynamic regressor extension and mixing, which gives each parameter its own regression.

    The extension turns w = ψᵀθ into W = Ψθ, with Ψ square. Mixing then gives

        y = Δθ,    Δ = det Ψ,    y = adj(Ψ)W

    DREM is due to Aranovskiy, Bobtsov, Ortega and Pyrkin, arXiv:1509.02763. Δ and y are as in
    Bobtsov, Yi, Ortega and Astolfi, arXiv:2104.02210, and in SDU-Robotics/sdu_estimators. That
    library gets y by solving Ψy = ΔW, which gives the adjugate only where Ψ is invertible. Its
    estimator with `r` = 1 is `Drem()` followed by `Gradient`, with the same `gamma`. Its other
    powers of the error have no counterpart here.

    Neither has the two options below, which the presets `gradient`, `paper` and `finite-time` turn
    on. Before a gradient law, `normalise` amounts to a gain of γ/(1 + Δ²).

    Args:
        extension: A stage whose output is a square regression. The default is `Kreisselmeier()`.
        normalise: Divide Δ and y by √(1 + Δ²), so that |Δ| < 1.
        skip_scalar: Pass on unchanged a regression that is already scalar.
    """

    extension: AbstractStage = eqx.field(default_factory=Kreisselmeier)
    normalise: bool = eqx.field(static=True, default=False)
    skip_scalar: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.extension, AbstractStage):
            raise InputError(
                f"extension must be a stage such as Kreisselmeier(), not {self.extension!r}"
            )

    @property
    def has_known_rate(self) -> bool:
        return super().has_known_rate and self.extension.has_known_rate

    @property
    def takes_default_step(self) -> bool:
        return self.extension.takes_default_step

    @property
    def has_symmetric_state(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        extension = self.extension
        return declares(extension, "has_symmetric_state") and extension.has_symmetric_state

    def needed_lags(self, regression: Rows) -> Float[Array, " lags"] | None:
        return None if self._skips(regression) else self.extension.needed_lags(regression)

    def _skips(self, regression: Rows) -> bool:
        return self.skip_scalar and regression.is_scalar

    def init(self, regression: Rows) -> PyTree:
        return None if self._skips(regression) else self.extension.init(regression)

    def init_sampled(self, regression: Rows) -> PyTree:
        return None if self._skips(regression) else self.extension.init_sampled(regression)

    def vector_field(self, t: Scalar, state: PyTree, regression: Rows) -> PyTree:
        if self._skips(regression):
            return None
        return self.extension.vector_field(t, state, regression)

    def step(self, t: Scalar, dt: Scalar, state: PyTree, regression: Rows) -> PyTree:
        return None if self._skips(regression) else self.extension.step(t, dt, state, regression)

    def between_steps(self, t: Scalar, state: PyTree, regression: Rows) -> PyTree:
        if self._skips(regression):
            return None
        return self.extension.between_steps(t, state, regression)

    def fastest_rate(self, t: Scalar, state: PyTree, regression: Rows) -> Rate:
        return 0.0 if self._skips(regression) else self.extension.fastest_rate(t, state, regression)

    def output(self, t: Scalar, state: PyTree, regression: Rows) -> Scalars:
        if self._skips(regression):
            return regression.as_scalars()
        extended = self.extension.output(t, state, regression)
        rows, q = extended.regressor.shape
        if rows != q:
            raise InputError(f"the extension gives {rows} rows, but there are {q} parameters")
        return Scalars(*mix(extended.regressor, extended.output, self.normalise))
