"""The standard errors of a fit, and what it leaves undetermined.

Both come from the slopes of the outputs with respect to the unknowns. Each experiment's starts are
projected out, and a singular value decomposition of the rest finds the directions in which the
parameters can move without changing the fit.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool

from ..arrays import Column, Columns, Mask
from ..least_squares import COLLINEAR, column_sizes, triangle
from ..significance import CERTAIN, SIGNIFICANT
from ..uncertainty import independent_rows, noise_along
from .descent import Descent, Points

# A direction is undetermined if its error is this many times the size of the values in it, or if
# its slope is within the simulation's own error.
_VAGUE, _SIMULATED = 100.0, 1e-7


class Uncertainty(NamedTuple):
    """The covariance of some values is root·rootᵀ + loose·looseᵀ. The second is unbounded.

    Its columns are the undetermined directions, each as long as is needed to call it so.
    """

    root: Columns
    loose: Columns

    def of(self, gradients: Columns) -> "Uncertainty":
        """That of functions of the values, each of which has a row of derivatives."""
        return Uncertainty(gradients @ self.root, gradients @ self.loose)

    @property
    def determined(self) -> Mask:
        firm, loose = (np.linalg.norm(x, axis=1) for x in self)
        return loose <= SIGNIFICANT * firm

    @property
    def stderr(self) -> Column:
        return np.where(self.determined, np.linalg.norm(np.hstack(self), axis=1), np.inf)


class Errors(NamedTuple):
    """In the units of the candidates.

    Attributes:
        white: The parameters' standard errors if the noise were white.
        starts: For each experiment, the standard errors of its unknown starts.
        independent: How many readings with white noise would tell as much as these.
    """

    parameters: Uncertainty
    white: Column
    starts: list[Column]
    correlated: bool
    independent: float


def errors_at(descent: Descent, best: Points, slopes: list[np.ndarray]) -> Errors:
    """The errors at one point, from each experiment's [∂ŷ/∂z | y − ŷ] by row and output."""
    simulator, free = descent.simulator, len(descent.simulator.layout.free)
    noise = np.sqrt(descent.weights.variances(best.squares[0].sum(axis=0), simulator.readings))
    sizes = np.maximum(np.abs(simulator.by_run(best.values)[0]), 1.0)
    least = _SIMULATED if simulator.layout.form.states else COLLINEAR
    least = np.sqrt(simulator.tolerance) if simulator.layout.jumps else least
    read = np.concatenate([np.isfinite(one.outputs) for one in simulator.experiments])

    # Each experiment's rows become [an orthonormal basis of its starts | the rest, less that].
    tables, of_starts, squares = [], [], 0.0
    for one, table, size in zip(simulator.experiments, slopes, sizes, strict=True):
        table = np.where(np.isnan(one.outputs)[..., None], 0.0, table / noise[:, None]).copy("C")
        starts, others = np.hsplit(table.reshape(-1, table.shape[-1])[:, :-1], [free])
        own = _inverse(starts, column_sizes(starts), size[:free], least)
        basis = starts @ own.root
        squares = squares + np.einsum("ij,ij->j", others, others)
        of_starts.append((own, shares := basis.T @ others))
        others -= basis @ shares
        starts[:] = np.pad(basis, ((0, 0), (0, free - basis.shape[1]))) / np.sqrt(len(slopes))
        tables.append(table)
    table = np.concatenate(tables)
    others = table.reshape(-1, table.shape[-1])[:, free:-1]
    white = _inverse(others, np.sqrt(squares), sizes[0, free:], least)
    basis = np.concatenate([table[..., :free], table[..., free:-1] @ white.root], axis=-1)

    absorbed = np.einsum("ioj,ioj->oj", basis, basis)
    absorbed[:, :free] *= len(slopes)
    misfit, spare = table[..., -1], read.sum(axis=0) - absorbed.sum(axis=1)
    root, correlated = _noise(basis, misfit, read, spare, descent.weights.together)
    parameters = Uncertainty(white.root @ root[free:], white.loose)

    def of_start(own: Uncertainty, shares: Columns) -> Column:
        moved = parameters.of(-own.root @ shares)
        firm = own.root @ root[: own.root.shape[1]] + moved.root
        return Uncertainty(firm, np.hstack([own.loose, moved.loose])).stderr

    independent = sum(independent_rows(x[rows]) for x, rows in zip(misfit.T, read.T, strict=True))
    of_starts = [of_start(*pair) for pair in of_starts]
    return Errors(parameters, white.stderr, of_starts, correlated, independent)


def _inverse(slopes: Columns, norms: Column, sizes: Column, least: float) -> Uncertainty:
    """The uncertainty under white noise of variance 1. `norms` are those before any projection."""
    reach = np.minimum(1 / (least * np.maximum(norms, 1e-100)), _VAGUE * sizes)
    factor = (
        triangle(np.vstack([slopes, np.zeros((len(reach), len(reach)))])) if len(reach) else None
    )
    _, singular, directions = np.linalg.svd(slopes[:0] if factor is None else factor * reach)
    directions, firm = directions.T * reach[:, None], singular > 1
    return Uncertainty(directions[:, firm] / singular[firm], directions[:, ~firm])


def _noise(
    basis: np.ndarray,
    misfit: Columns,
    read: Bool[np.ndarray, "rows outputs"],
    spare: Column,
    together: Bool[np.ndarray, "outputs outputs"],
) -> tuple[Columns, bool]:
    """A root of the noise's covariance along the basis, and whether the noise is correlated.

    `spare` has each output's degrees of freedom. Outputs keep the level that the weights gave
    them, and count as independent, unless the misfit shows otherwise.
    """
    squares = np.einsum("io,io->o", misfit, misfit)
    pooled = squares @ together / np.maximum(spare @ together, 0.5)
    own = squares / np.maximum(spare, 0.5)
    bartlett = np.nansum(spare * np.log(pooled / own), where=spare > 1)
    unequal = scipy.special.chdtrc(len(spare) - 1, bartlett) < 2 * scipy.special.ndtr(-SIGNIFICANT)
    variances = np.where(unequal & (spare > 1), own, pooled)

    shared = misfit.T @ misfit / np.sqrt(np.outer(squares, squares))
    if (read == read[:, :1]).all() and (np.triu(shared, 1) ** 2 * spare.min() > CERTAIN**2).any():
        # One disturbance reaches several outputs. Their principal components are uncorrelated.
        squares, turn = np.linalg.eigh(misfit.T @ misfit)
        misfit, basis, variances = misfit @ turn, turn.T @ basis, squares / spare.mean()

    total, correlated = np.zeros((basis.shape[-1],) * 2), False
    for output, rows in enumerate(read.T):
        noise, coloured = noise_along(basis[rows, output], misfit[rows, output], variances[output])
        total, correlated = total + noise, correlated or coloured
    values, vectors = np.linalg.eigh(total)
    return vectors * np.sqrt(np.maximum(values, 0.0)), correlated
