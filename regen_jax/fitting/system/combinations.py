"""Naming what the data do determine of parameters that they cannot tell apart."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Column, Columns, Mask
from .errors import Uncertainty

_SIMPLE = 0.02  # the distance from a multiple of ½ at which a power or a factor is taken for that
_HIGHEST = 4  # of the powers and factors that are still easy to read


class Combination(NamedTuple):
    """Parameters that cannot be told apart, or one that has no effect, and what is known of them.

    That is a list of formulas, each with its value and its standard error. A formula whose powers
    are not simple holds only near these values.
    """

    names: tuple[str, ...]
    known: list[tuple[str, float, float]]


def combinations(
    names: Sequence[str], values: Column, errors: Uncertainty, curved: Mask
) -> list[Combination]:
    """The sets of parameters that undetermined directions link.

    The slopes describe no valley that is `curved`, so a set with such a member gets no formula.
    """
    vague = np.flatnonzero(~errors.determined)
    loose = errors.loose[vague]
    norms = np.linalg.norm(loose, axis=1)
    # With rows of unit length, the directions' lengths no longer depend on the units.
    directions, singular, _ = np.linalg.svd(loose / norms[:, None], full_matrices=False)
    directions = directions[:, singular > _SIMPLE]
    linked = np.abs(directions @ directions.T) > _SIMPLE
    linked = np.linalg.matrix_power(linked | np.eye(len(vague), dtype=bool), len(vague))
    found = []
    for group in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked):
        own, members = directions[list(group)], vague[list(group)]
        squares, vectors = np.linalg.eigh(own @ own.T)
        gradients = _echelon(vectors[:, squares < 0.5].T) / norms[list(group)]
        named = tuple(names[int(index)] for index in members)
        root = errors.root[members]
        known = () if curved[members].any() else _known(named, values[members], gradients, root)
        found.append(Combination(named, list(known)))
    return found


def _echelon(rows: Columns) -> Columns:
    """The same span, with each row lacking the last parameters of the others: c/m and k/m."""
    rows, done = rows.copy(), 0
    for column in reversed(range(rows.shape[1])):
        if done < len(rows) and np.abs(rows[done:, column]).max() > _SIMPLE:
            pivot = done + np.argmax(np.abs(rows[done:, column]))
            lead = rows[pivot] / rows[pivot, column]
            rows[pivot] = rows[done]
            rows -= np.outer(rows[:, column], lead)
            rows[done], done = lead, done + 1
    return np.where(np.abs(rows) > _SIMPLE, rows, 0.0)[::-1]


def _known(
    names: Sequence[str], values: Column, gradients: Columns, root: Columns
) -> Iterator[tuple[str, float, float]]:
    """For each gradient, the product of powers that has it, or else the sum."""
    for gradient in gradients:
        last = np.flatnonzero(gradient)[-1]
        powers, factors = (x / x[last] for x in (gradient * values, gradient))
        simple = _simple(powers)
        is_product = (values[gradient != 0] > 0).all() and np.abs(powers).max() <= _HIGHEST
        if simple is None and (_simple(factors) is not None or not is_product):
            factors = factors if (whole := _simple(factors)) is None else whole
            terms = (f"{x:+.4g}*{name}" for x, name in zip(factors, names, strict=True) if x)
            text = " ".join(f"{term[0]} {term[1:].removeprefix('1*')}" for term in terms)
            stderr = float(np.linalg.norm(factors @ root))
            yield text[0].strip("+") + text[2:], float(factors @ values), stderr
            continue
        powers = powers.round(3) if simple is None else simple
        powers = 2 * powers if simple is not None and (powers % 1).any() else powers
        above, below = (
            [
                f"{name}^{x:g}".removesuffix("^1")
                for name, x in zip(names, side, strict=True)
                if x > 0
            ]
            for side in (powers, -powers)
        )
        value = float(np.prod(values**powers))
        slopes = np.divide(powers, values, out=np.zeros_like(values), where=powers != 0)
        yield (
            "/".join(["*".join(above), *below]),
            value,
            float(np.linalg.norm(value * slopes @ root)),
        )


def _simple(numbers: Column) -> Column | None:
    """The numbers as small multiples of ½, if they are such and none is lost."""
    halves = np.round(2 * numbers) / 2
    close = (np.abs(numbers - halves) < _SIMPLE) & ((halves != 0) == (numbers != 0))
    return halves if close.all() and np.abs(halves).max() <= _HIGHEST else None
