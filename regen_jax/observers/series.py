"""Power series in time, with their derivatives by some unknowns, exact modulo a prime."""

import math
import random
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np

PRIME = 2**31 - 1  # a product of two residues fits in 64 bits
MAX_TERMS = 128


class Tape(list["Series"]):
    """Series in the order of making, which is that in which they get each further term."""

    def __init__(self, unknowns: int) -> None:
        self.units, self._random = np.eye(1 + unknowns, dtype=np.int64), random.Random(0)

    def drawn(self) -> np.ndarray:
        """A term with a random value, which no unknown affects."""
        return self._random.randrange(1, PRIME) * self.units[0]

    def lifted(self, value: Any) -> "Series":
        """A number as a series. It is read as 1/3 or 0.3 if it can be, so that terms can cancel."""
        if isinstance(value, Series):
            return value
        ratio = Fraction(value).limit_denominator(10**6)
        if not math.isclose(ratio, value, rel_tol=1e-14):
            ratio = Fraction(f"{value:.14g}")
        residue = ratio.numerator * pow(ratio.denominator, -1, PRIME) % PRIME
        return Series(self, residue * self.units[0])


class Series:
    """Row k of `terms` is the coefficient of tᵏ, and then its derivative by each unknown.

    `rule(terms, k)` gives that row from the earlier ones, and row 0 unless that is given as
    `first`. With no rule, the series is a constant.
    """

    def __init__(
        self, tape: Tape, first: Any, rule: Callable | None = None, parents: Iterable["Series"] = ()
    ) -> None:
        self.tape, self.rule, self.parents = tape, rule, [*parents]
        self.terms = np.zeros((MAX_TERMS, len(tape.units)), np.int64)
        self.terms[0] = rule(self.terms, 0) if rule and first is None else first
        self.terms[0] %= PRIME
        tape.append(self)

    def __add__(self, other: Any) -> "Series":
        other = self.tape.lifted(other)
        return Series(self.tape, None, lambda _, k: self.terms[k] + other.terms[k], (self, other))

    def __mul__(self, other: Any) -> "Series":
        other = self.tape.lifted(other)
        a, b = self.terms, other.terms
        return Series(self.tape, None, lambda _, k: _product(a[: k + 1], b[k::-1]), (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, power: int) -> "Series":
        if power < 0:
            return self._inverse() ** -power
        if power == 1:
            return self
        return (self * self) ** (power // 2) * self if power % 2 else (self * self) ** (power // 2)

    def _inverse(self) -> "Series":
        if not self.terms[0, 0]:
            raise ZeroDivisionError
        value = pow(int(self.terms[0, 0]), -1, PRIME)
        first = np.append(value, -self.terms[0, 1:] * (value * value % PRIME))

        def rule(own: np.ndarray, k: int) -> np.ndarray:
            return -_product(own[:1], _product(self.terms[1 : k + 1], own[k - 1 :: -1])[None])

        return Series(self.tape, first, rule, [self])

    def ancestors(self) -> set["Series"]:
        """This series, and all that it depends on."""
        found, waiting = set(), [self]
        while waiting:
            if (series := waiting.pop()) not in found:
                found.add(series)
                waiting += series.parents
        return found


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum of the products of these terms, pair by pair."""
    return (dot(a[:, 0], b) + np.append(0, dot(b[:, 0], a[:, 1:]))) % PRIME


def dot(row: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (row[:, None] * matrix % PRIME).sum(axis=0) % PRIME


def null_space(basis: np.ndarray, rows: Iterable[np.ndarray]) -> np.ndarray:
    """A basis, in columns, of the vectors in the span of `basis` that every row takes to 0."""
    for row in rows:
        if (image := dot(row, basis)).any():
            pivot = np.flatnonzero(image)[0]
            basis = np.delete((basis * image[pivot] - basis[:, [pivot]] * image) % PRIME, pivot, 1)
    return basis
