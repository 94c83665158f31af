"""What is to be exported, and the names and comments that C will accept for it."""

import contextlib
import itertools
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import __version__
from ..core.arguments import argument
from ..core.errors import InputError
from ..core.estimator import AbstractEstimator
from ..core.knobs import cast_parts
from ..kernels.c import C_TYPES

_KEYWORDS = """alignas alignof and asm auto bool break case catch char class const constexpr
    continue default delete do double else enum explicit export extern false float for friend goto
    if inline int long mutable namespace new not nullptr operator or private protected public
    register restrict return short signed sizeof static struct switch template this throw true try
    typedef typename typeof union unsigned using virtual void volatile while xor"""
# With the folder on the include path, the header would hide the system's own.
_HEADERS = """alloca assert complex ctype endian errno features fenv float inttypes limits locale
    math memory newlib pthread sched setjmp signal stdarg stdbool stddef stdint stdio stdlib string
    strings tgmath threads time unistd wchar wctype"""
SIGNATURE = "Written by regen-jax"
ORIGIN = f"{SIGNATURE} {__version__}. To change it, export the estimator again."
_LONGEST_NAME, _WIDTH = 64, 100


class Target(NamedTuple):
    """The arguments of `export_c`, checked.

    `shape` is that of a row's regressor, (m, q), which holds the signals if there is a model.
    """

    estimator: AbstractEstimator
    shape: tuple[int, int]
    dt: float
    dtype: np.dtype
    hac: bool
    name: str

    @property
    def real(self) -> str:
        """The C type of a number."""
        return C_TYPES[self.dtype.name]

    @property
    def sample_size(self) -> int:
        m, q = self.shape
        return q if self.estimator.model is not None else m * q + m

    @contextlib.contextmanager
    def in_precision(self, dtype: Any) -> Iterator["Target"]:
        """Cast the estimator. In float, trace with no 64-bit type, as a board emulates those."""
        with jax.enable_x64(True), np.errstate(over="ignore"):
            own = self._replace(estimator=cast_parts(self.estimator, dtype), dtype=np.dtype(dtype))
        with jax.enable_x64(own.dtype == np.float64), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            yield own

    def split(self, samples: Any) -> tuple[Any, Any]:
        """Split samples on a last axis into ψ and w. Signals go with an output of zeros."""
        (m, q), lead = self.shape, samples.shape[:-1]
        regressor = samples[..., : m * q].reshape(*lead, m, q)
        if self.estimator.model is not None:
            return regressor, np.zeros((*lead, m), self.dtype)
        return regressor, samples[..., m * q :]


def checked_name(name: Any) -> str:
    """Refuse a name that cannot start the C identifiers and name the files."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        fault = "is not a C identifier: use the letters A to Z, digits and _, with a letter first"
    elif name.startswith("_"):
        fault = "starts with _, and C keeps such names for itself"
    elif name in _KEYWORDS.split():
        fault = "is a keyword of C or C++"
    elif name.lower() in _HEADERS.split():
        fault = f"would hide the standard header {name.lower()}.h"
    elif len(name) > _LONGEST_NAME:
        fault = f"is longer than {_LONGEST_NAME} characters"
    else:
        return name
    raise InputError(f"{argument('name')} {name!r} {fault}")


def harmless(text: str) -> str:
    """Spell text in ASCII that can neither end a C comment, nor open one, nor join two lines."""

    def spelled(found: re.Match[str]) -> str:
        name = unicodedata.name(found[0], "")
        if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
            letter = greek[2].replace("LAMDA", "LAMBDA")
            return letter.lower() if greek[1] == "SMALL" else letter.title()
        return f"<U+{ord(found[0]):04X}>"

    text = re.sub(r"[^ -\[\]-~]", spelled, text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def identifiers(names: Sequence[str]) -> list[str]:
    """Spell names as distinct ends of C identifiers. x' becomes x_dot, unless that is taken."""
    spelled = [
        "_".join(re.findall(r"[A-Za-z0-9]+", harmless(name).replace("'", " dot ")))[:_LONGEST_NAME]
        for name in names
    ]
    taken, found = {a for a, b in zip(names, spelled, strict=True) if a == b}, []
    for name, word in zip(names, spelled, strict=True):
        if word != name:
            stem = word.rstrip("_") or "unnamed"
            options = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
            taken.add(word := next(option for option in options if option not in taken))
        found.append(word)
    return found


def comment(paragraphs: Iterable[str | list[str]]) -> str:
    """Format a C comment. A string is wrapped, and a list of lines is indented as it is."""
    lines = []
    for paragraph in paragraphs:
        if isinstance(paragraph, str):
            lines += textwrap.wrap(harmless(paragraph), _WIDTH - 6, break_on_hyphens=False)
        else:
            lines += ["    " + harmless(line) for line in paragraph]
        lines.append("")
    if len(lines) == 2:
        return f"/* {lines[0]} */"
    return "\n".join([f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:-1]), " */"])
