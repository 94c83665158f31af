"""The regression of a linear plant, with its columns split into their input and output parts.

Instrumental variables need that split, to put a simulated output in place of the measured one.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.numerics import Scalar
from ..core.regression import Rows
from ..equations.algebra import Symbol, product_of, symbols_of
from .form import Column, Form


class LinearRows(Rows):
    """Rows whose columns are each `driven` plus a fixed mix of derivatives of the filtered output.

    Attributes:
        driven: the part of [ψᵀ | w] that comes from the inputs.
        bandwidth: the filter's, in rad/s.
        mix: for each derivative, from the lowest that appears, its share in each column.
    """

    driven: Float[Array, " q+1"]
    bandwidth: Scalar
    mix: tuple[tuple[float, ...], ...] = eqx.field(static=True)


def why_not_linear(form: Form) -> str | None:
    """What keeps the form from being one linear equation, from its inputs to one output."""
    if len(form.columns) > 1 or len(form.outputs) != 1:
        return f"it has several equations or outputs ({', '.join(form.outputs)})"
    if not form.order:
        return "it has no derivative"
    output = form.outputs[0]
    for product in form.channels:
        names = {symbol.name for symbol in symbols_of(product)}
        if output in names and product != product_of(Symbol(output)):
            return f"it is not linear in {output}"
    return "it has no input" if len(form.channels) == 1 else None


def with_linear_parts(
    rows: Rows, form: Form, bandwidth: Scalar, total: Callable[[Column], Scalar]
) -> Rows:
    """The rows as `LinearRows` if the form is linear. `total` gives the value of some terms."""
    if why_not_linear(form):
        return rows
    output = form.channels.index(product_of(Symbol(form.outputs[0])))
    mix, driven = np.zeros((form.order + 1, rows.parameters + 1)), []
    for index, column in enumerate(form.columns[0]):
        driven.append(total(tuple(term for term in column if term.channel != output)))
        for channel, order, size in column:
            mix[order, index] += size * (channel == output)
    present = mix[np.flatnonzero(mix.any(axis=1))[0] :]
    shares = tuple(map(tuple, present.tolist()))
    return LinearRows(rows.regressor, rows.output, jnp.stack(driven), bandwidth, shares)
