"""What a law adds to a stage."""

from collections.abc import Callable

from jaxtyping import Array, Float

from ..core.stage import AbstractStage


class AbstractLaw(AbstractStage):
    """The last stage. Its output is θ̂ of shape (q,), or an `Estimate` if it knows its own error."""

    @property
    def nonlinearity(self) -> Callable[[Float[Array, " n"]], Float[Array, " q"]] | None:
        """G, if the regression is linear in G(θ) and not in θ."""
        return None
