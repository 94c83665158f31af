"""What a law adds to a stage."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from ..core.stage import AbstractStage
from ..information import Triangle


class AbstractLaw(AbstractStage):
    """The last stage of an estimator, which gives θ̂. Subclass it to write your own law.

    Define `init`, `vector_field` and `output`, as for any `AbstractStage`, and declare each
    constant with `rj.knob`. `output` gives θ̂ of shape (q,), or an `Estimate` if the law knows its
    own error.

    A law that starts from `regression.as_scalars()` sees one equation y = φθ for each parameter,
    and needs a DREM stage before it when there are several. One that starts from
    `regression.as_rows()` takes any problem as it is.

    Examples:
        >>> class Normalised(rj.laws.AbstractLaw):
        ...     gamma: jax.Array = rj.knob(rj.Range(0.0), default=5.0)
        ...
        ...     def init(self, regression):
        ...         return jnp.zeros(regression.parameters)
        ...
        ...     def vector_field(self, t, state, regression):
        ...         scalars = regression.as_scalars()
        ...         phi, y = scalars.regressor, scalars.output
        ...         return self.gamma * phi * (y - phi * state) / (1 + phi**2)
        ...
        ...     def output(self, t, state, regression):
        ...         return state
        >>> mine = rj.Estimator(law=Normalised())
        >>> print(rj.simulate(mine, rj.Problem(1.0, theta=3.0), t1=5.0, dt=0.01).theta[-1].round(3))
        3.0
    """

    @property
    def nonlinearity(self) -> Callable[[Float[Array, " n"]], Float[Array, " q"]] | None:
        """G, if the regression is linear in G(θ) and not in θ."""
        return None

    def _information(self, state: Any) -> Triangle | None:
        """The factor of the rows behind θ̂, if the law keeps one. Bounds refit θ̂ with it."""
        return None
