"""What a law adds to a stage."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from jaxtyping import Array, Float

from ..core.model import AbstractModel
from ..core.numerics import Scalar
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

    # It is made to follow a θ that drifts or jumps.
    follows_changes: ClassVar[bool] = False
    # It cannot go on across the break between two trials.
    needs_one_trial: ClassVar[bool] = False
    # θ̂ is just the solution of `information_factor`. A subclass does not inherit this.
    solves_its_factor: ClassVar[bool] = False
    # What θ̂ is to the compensated least squares that runs behind a filter. "least squares" gives
    # way to that, and "instruments" competes with it. A subclass does not inherit this.
    behind_a_filter: ClassVar[Literal["least squares", "instruments"] | None] = None

    @property
    def nonlinearity(self) -> Callable[[Float[Array, " n"]], Float[Array, " q"]] | None:
        """G, if the regression is linear in G(θ) and not in θ."""
        return None

    def information_factor(self, state: Any) -> Triangle | None:
        """Give the factor of the rows behind θ̂, if the law keeps one. Bounds refit θ̂ with it."""
        return None

    def past_weight(self) -> Scalar | None:
        """Give the weight that every row keeps after one second, if all fade alike."""
        return None

    def check_model(self, model: AbstractModel) -> None:
        """Raise `InputError` if the law cannot work on this model's regression."""
