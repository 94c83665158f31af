"""A `System` as the model of an estimator."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.errors import InputError
from ..core.knobs import as_floats
from ..core.model import AbstractModel, Sample
from ..core.numerics import Scalar
from ..equations import algebra
from ..equations.algebra import TIME, Symbol
from ..equations.statements import start_name
from ..models.form import check_measured
from ..models.samples import HOLDS, Hold
from ..systems.form import Form
from ..systems.reading import Reading, Request, reading_of
from ..systems.system import System

Names = tuple[str, ...]


class AbstractSystemModel(AbstractModel):
    """A system's structure, which is static, and its known values, which are arrays.

    A subclass's `__init__` calls this one's.

    Attributes:
        request: The text, and what its author said of the names.
        known: The parameters and starts that were `given`, by name.
        hold: What the inputs do between rows, as for an `Equation`. None means that it is found.
    """

    request: Request = eqx.field(static=True, kw_only=True)
    known: dict[str, Any] = eqx.field(metadata={"tunable": False}, kw_only=True)
    hold: Hold | None = eqx.field(static=True, kw_only=True)

    bandwidth: ClassVar[Any] = None
    from_rest: ClassVar[Any] = False
    takes_missing_cells: ClassVar[bool] = True

    def __init__(self, system: System, hold: Hold | None = None) -> None:
        if not isinstance(system, System):
            raise InputError(
                f"an observer's model must be a System, as in model=rj.System(text, inputs=[...]), "
                f"not {type(system).__name__}"
            )
        if not system.outputs:
            raise InputError(
                "nothing is measured: give the system an output, or name a state in `measured`"
            )
        if hold is not None and hold not in HOLDS:
            raise InputError(f"hold must be one of {', '.join(HOLDS)}, not {hold!r}")
        self.request, self.hold = system.request, hold
        self.known = {name: as_floats(value) for name, value in system.known.items()}

    @property
    def system(self) -> System:
        """The system that it was made of."""
        return System.for_request(self.request).given(**self.known)

    @property
    def reading(self) -> Reading:
        return reading_of(self.request)

    @property
    def form(self) -> Form:
        return self.reading.form

    @property
    def text(self) -> Names:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(filter(None, map(str.strip, self.request.text.splitlines())))

    @property
    def parameters(self) -> Names:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(name for name in self.reading.parameters if name not in self.known)

    @property
    def outputs(self) -> Names:
        return tuple(name for name, _ in self.reading.sensors)

    @property
    def inputs(self) -> Names:
        """The signals that drive it."""
        return tuple(x for x in self.reading.inputs if x not in dict(self.reading.firsts))

    @property
    def signals(self) -> Names:
        return System.for_request(self.request).columns

    @property
    def observed(self) -> Names:
        return tuple(self.form.symbols)

    @property
    def states(self) -> Names:
        return tuple(map(str, self.form.states))

    @property
    def wanders(self) -> bool:
        return bool(self.form.wandering)

    def known_starts(self, theta: Float[Array, " q"], first: Sample) -> dict[str, Scalar]:
        zero = jnp.zeros((), first.dtype)
        values = self.values(zero, [zero] * len(self.states), self.input_cells(first), theta)
        starts = {x: self.known[start_name(x)] for x in self.states if start_name(x) in self.known}
        readings = {Symbol(name) for name, _ in self.reading.firsts}  # which have noise
        for state, formula in self.form.starts:
            if readings.isdisjoint(self.form.needs(algebra.symbols_in(formula))):
                (starts[str(state)],) = self.form.evaluated([formula], values)
        return starts

    @property
    def order(self) -> int:
        return max((symbol.order for symbol in self.form.highest), default=0)

    @property
    def is_monic(self) -> bool:
        return True

    def structure(self) -> str:
        lines = ("".join(line.partition("#")[0].split()) for line in self.text)
        unknown = " ".join(self.parameters) or "its states"
        return (
            f"System({'; '.join(filter(None, lines))} for {unknown} from {' '.join(self.signals)})"
        )

    def chosen(self, measured: Mapping[str, Any]) -> list[Any]:
        check_measured([self.request.text], self.signals, list(measured.keys()))
        return [measured[name] for name in self.signals]

    def is_defined(self, t: Scalar, sample: Sample) -> Bool[Array, ""]:
        return jnp.ones((), bool)

    def readings(self, sample: Sample) -> Float[Array, " outputs"]:
        """Each output's reading in a sample. It is not finite where there is none."""
        value_of = algebra.evaluator(dict(zip(map(Symbol, self.signals), sample, strict=True)))
        return jnp.stack([value_of(left) for _, left in self.reading.sensors])

    def input_cells(self, sample: Sample) -> Float[Array, " inputs"]:
        """The cells of a sample that are `inputs`."""
        return jnp.array([sample[self.signals.index(x)] for x in self.inputs], sample.dtype)

    def values(self, t: Any, states: Any, inputs: Any, theta: Any) -> dict[Symbol, Any]:
        """The value of each symbol, for the methods of `form`."""
        named = {TIME: t, **self.known, **dict(zip(self.parameters, theta, strict=True))}
        named |= dict(zip(self.inputs, inputs, strict=True))
        found = {Symbol(name): value for name, value in named.items()}
        return found | dict(zip(self.form.states, states, strict=True))


class SystemModel(AbstractSystemModel):
    """The model of an estimator that is no chain."""

    def __init__(self, system: System, hold: Hold | None = None) -> None:
        super().__init__(system, hold)
