"""The transfer functions from the noise on each output to the columns [ψᵀ | w]. They are static.

With the lag L = λ/(s + λ), the filter's j-th derivative is λʲDⱼ, where Dⱼ = (1 − L)ʲLⁿ⁻ʲ. The noise
in any column is a linear combination of those n + 1 filters. A nonlinear term f(y) is linearised,
so that it passes on f'(y) times the noise.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..equations.algebra import Product, Symbol, product_of, symbols_of
from ..models.form import Form
from ..models.samples import Sampler

FREQUENCIES = np.geomspace(1e-3, 1e3, 64)
"""Multiples of λ, at which spectra are summed."""


class Transfer(NamedTuple):
    """The sources of noise in a form, and the filters through which they reach its columns.

    Attributes:
        noisy: marks the signals that have noise.
        sources: each is a channel of the filter, and a noisy signal or derivative inside it.
        coefficients: the coefficient of λʲDⱼ, for each source, equation, column and j.
        signals: the same for every signal, noisy or not, from the terms that are linear in it.
        belongs: which signal each source belongs to.
        linear: whether every source is the whole of its channel.
    """

    noisy: Bool[np.ndarray, " signals"]
    sources: tuple[tuple[int, Symbol], ...]
    coefficients: Float[np.ndarray, "sources m q+1 n+1"]
    signals: Float[np.ndarray, "signals m q+1 n+1"]
    belongs: Bool[np.ndarray, "sources signals"]
    linear: bool

    @property
    def highest(self) -> Bool[np.ndarray, "m n+1"]:
        """Marks the highest derivative of noise in each equation."""
        present = np.asarray(self.coefficients.any(axis=(0, 2)))
        return present & (np.cumsum(present[:, ::-1], axis=1)[:, ::-1] == 1)

    @property
    def coupled(self) -> bool:
        """Whether the noise of some signal is in several equations."""
        return bool(((self.belongs.T @ self.coefficients.any(axis=(2, 3))).sum(axis=1) > 1).any())


def transfer_of(sampler: Sampler) -> Transfer:
    """Trace the noise. Every signal has some, except the inputs that are not outputs too."""
    return _transfer(sampler.filters.form, sampler.inputs)


@functools.lru_cache(maxsize=256)
def _transfer(form: Form, inputs: tuple[bool, ...]) -> Transfer:
    noisy = np.array([name in form.outputs for name in form.signals]) | ~np.array(inputs)
    names = list(itertools.compress(form.signals, noisy))
    sources = [
        (channel, symbol)
        for channel, product in enumerate(form.channels)
        for symbol in sorted(symbols_of(product))
        if symbol.name in names
    ]

    def coefficients(product: Product, inner: int) -> np.ndarray:
        found = np.zeros((len(form.columns), len(form.columns[0]), form.order + 1))
        for equation, column in np.ndindex(found.shape[:2]):
            for channel, order, size in form.columns[equation][column]:
                if form.channels[channel] == product:
                    found[equation, column, order + inner] += size
        return found

    return Transfer(
        noisy,
        tuple(sources),
        np.array([coefficients(form.channels[at], symbol.order) for at, symbol in sources]),
        np.array([coefficients(product_of(Symbol(name)), 0) for name in form.signals]),
        np.array([[symbol.name == name for name in form.signals] for _, symbol in sources]),
        all(form.channels[channel] == product_of(symbol) for channel, symbol in sources),
    )


@functools.cache
def partial_fractions(n: int) -> Float[np.ndarray, "n+1 n+1 n+1"]:
    """The table T for which DⱼDₖ* = Σ T[j, k, b]·Lᵇ + T[k, j, b]·L*ᵇ, where * reverses time.

    It rests on 2LL* = L + L*, which holds in continuous time and for the trapezoidal rule alike.
    """
    powers = np.zeros((n + 1, n + 1, 2, n + 1))  # of Lʲ·L*ᵏ, in powers of L and of L*
    for j, k in np.ndindex(n + 1, n + 1):
        if j and k:
            powers[j, k] = (powers[j - 1, k] + powers[j, k - 1]) / 2
        else:
            powers[j, k, 0, j], powers[j, k, 1, k] = (j > 0) + (j == k) / 2, (k > 0) + (j == k) / 2
    filters = np.zeros((n + 1, n + 1))
    for j in range(n + 1):
        filters[j, n - j :] = [(-1) ** k * math.comb(j, k) for k in range(j + 1)]
    return np.einsum("ja,kc,acb->jkb", filters, filters, powers[:, :, 0])


@functools.cache
def spectra(n: int) -> Float[np.ndarray, "frequencies n+1 n+1"]:
    """The real part of DⱼDₖ* at `FREQUENCIES`, weighted so that their sum is ∫dω/(2πλ)."""
    s = 1j * FREQUENCIES[:, None]
    filters = s ** np.arange(n + 1) / (1 + s) ** n
    weights = FREQUENCIES * np.log(FREQUENCIES[1] / FREQUENCIES[0]) / np.pi
    return weights[:, None, None] * (filters[:, :, None] * filters[:, None].conj()).real
