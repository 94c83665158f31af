"""What an estimator knows of θ as a whole, which `lower` and `upper` need to refit it.

Holding one parameter on a limit moves the others, by amounts that the Gram matrix of the rows
gives. Least squares has that matrix already. Any other chain gets least squares beside it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .drem import Elimination
from .drem.elimination import Eliminators
from .generator import LeastSquaresGenerator
from .information import Centred, RunningSolution, Triangle
from .information.givens import Pivot
from .laws import AbstractLaw, DirectionalForgetting, InstrumentalVariables, LeastSquares, Ratio

COMPANION = LeastSquares
"""The law that runs beside a chain with no Gram matrix of its own."""


def is_robust(drem: Any, generator: Any, law: Any) -> bool:
    return (type(drem), type(generator), type(law)) == (Elimination, LeastSquaresGenerator, Ratio)


def keeps_information(drem: Any, generator: Any, law: AbstractLaw) -> bool:
    alone = drem is None and generator is None
    own = type(law)._information is not AbstractLaw._information
    return (alone and own) or is_robust(drem, generator, law)


def solves_information(drem: Any, generator: Any, law: AbstractLaw) -> bool:
    """Whether θ̂ is just the solution of the factor that the chain keeps."""
    solvers = (LeastSquares, DirectionalForgetting, InstrumentalVariables)
    return keeps_information(drem, generator, law) and type(law) in (Ratio, *solvers)


def robust_information(drem: Any, generator: Any) -> Triangle:
    """From the states of `Elimination` and `LeastSquaresGenerator`."""
    if isinstance(drem, Centred):
        return drem.factored()
    if isinstance(drem, RunningSolution):
        return drem.factor
    last = jax.tree.map(lambda x: x[-1], generator)
    if isinstance(last, Centred):
        return last.factored()
    pivot = Pivot(last.energy, last.y2[None])
    if not isinstance(drem, Eliminators):
        return Triangle((pivot,), last.energy[None], last.misfit, last.rows)
    # The last parameter's eliminator has the other columns in their own order.
    others = jax.tree.map(lambda x: x[..., -1], drem.pivots)
    rank = jnp.stack([one.energy > 0 for one in others]).sum(dtype=last.rows.dtype)
    return Triangle((*others, pivot), drem.energy, last.misfit, last.rows + rank)
