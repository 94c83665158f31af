"""From text to a syntax tree, with errors that point at the text.

Python's parser never sees the user's own characters. Each name and number is replaced by a
numbered placeholder and each prime by an attribute, and the tree is only read, never run.
"""

import ast
import bisect
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..core.errors import InputError

MAX_LENGTH = 1000
MAX_DEPTH = 32

Span = tuple[int, int]

_TOKEN = re.compile(
    r"(?P<space>\s+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?![0-9²³])[^\W²³]+|`[^`]+`)"
    r"|(?P<unknown>\?)"
    r"|(?P<mark>\*\*|[:<>]=|[-+*/^()\[\],=<>≤≥'′″’−·×²³])"
)
_AS_PYTHON = {
    **{"^": "**", "²": "**2", "³": "**3", "−": "-", "·": "*", "×": "*"},
    **{"'": ".d", "′": ".d", "’": ".d", "″": ".d.d"},
}
PRIMES = {"'": 1, "′": 1, "’": 1, "″": 2}
_CLOSING = {"(": ")", "[": "]"}
_ENDS_A_VALUE = (*_CLOSING.values(), *PRIMES, "²", "³")
BELOW, ABOVE = ("<", "<=", "≤"), (">", ">=", "≥")
RELATIONS = ("=", ":=", *BELOW, *ABOVE)


class NotSimulable(InputError):
    """The text can be read, but it is no system that can be simulated."""


class Token(NamedTuple):
    kind: str
    text: str
    span: Span


class Text:
    """A statement or a formula, as the user wrote it. `line` is its number in a longer text.

    If it is x' = ?, `wandering` has the name and the number of primes.
    """

    def __init__(self, text: str, line: int | None = None) -> None:
        if not isinstance(text, str):
            raise InputError(f"an equation or a formula must be text, not {type(text).__name__}")
        self.text, self.line = text, line
        for count, length in enumerate(map(len, text.split("\n"))):
            if length > MAX_LENGTH:
                what = "the text" if line is None else f"line {line + count}"
                raise InputError(f"{what} has {length:,} characters; the limit is {MAX_LENGTH:,}")
        self.tokens = list(self._scanned())
        self.wandering = self._wandering()
        self._check_operators_and_brackets()
        # Python is given one piece for each token, so a place in its source names the token.
        self._pieces = [
            _AS_PYTHON.get(token.text, token.text) if token.kind == "mark" else f"_{index}"
            for index, token in enumerate(self.tokens)
        ]
        self._starts = [0, *itertools.accumulate(len(piece) + 1 for piece in self._pieces)]

    def error(
        self, cause: str, span: Span | None = None, kind: type[InputError] = InputError
    ) -> InputError:
        """An error that shows the line with the span underlined. `{}` in `cause` quotes it."""
        start, end = span or (len(self.text) - len(self.text.lstrip()), len(self.text.rstrip()))
        shown = "".join(letter if letter.isprintable() else " " for letter in self.text)
        cause = cause.replace("{}", f'"{" ".join(shown[start:end].split())}"', 1)
        if self.line is not None:
            number = self.line + self.text.count("\n", 0, start)
            cause = f"line {number}: {cause}"
        first, last = self.text.rfind("\n", 0, start) + 1, (self.text + "\n").index("\n", start)
        first += len(shown[first:start]) - len(shown[first:start].lstrip())
        marks = " " * (start - first) + "^" * max(min(end, last) - start, 1)
        return kind(f"{cause}\n    {shown[first:last]}\n    {marks}")

    def place_of(self, name: str) -> Span | None:
        return next((token.span for token in self.tokens if name_of(token) == name), None)

    def names(self) -> list[str]:
        """The names that are not called as functions, in order of appearance."""
        following = [token.text for token in self.tokens[1:]] + ["end"]
        pairs = zip(self.tokens, following, strict=False)
        found = (
            name_of(token) for token, after in pairs if token.kind == "name" and after not in "(["
        )
        return list(dict.fromkeys(found))

    def with_values(self, values: Mapping[str, float]) -> str:
        """The text with these numbers in place of their names."""
        text = self.text
        for token in reversed(self.tokens):
            if token.kind == "name" and (value := values.get(name_of(token))) is not None:
                number = f"({value!r})" if value < 0 else repr(abs(value))
                text = text[: token.span[0]] + number + text[token.span[1] :]
        return text

    def relations(self) -> list[Token]:
        """The signs such as = and <, in order."""
        return [token for token in self.tokens if token.text in RELATIONS]

    def parts(self) -> list[ast.expr]:
        """The syntax trees of the expressions that the relations separate."""
        cuts = [index for index, token in enumerate(self.tokens) if token.text in RELATIONS]
        ends = itertools.pairwise([-1, *cuts, len(self.tokens)])
        return [self._parsed(before + 1, after) for before, after in ends]

    def formula(self) -> ast.expr:
        if signs := self.relations():
            raise self.error("a formula has no {}", signs[0].span)
        return self.parts()[0]

    def sides(self) -> tuple[ast.expr, ast.expr]:
        for sign in (x for x in self.relations() if x.text in (*BELOW, *ABOVE)):
            cause = (
                "a formula cannot compare with {}: use min, max or sign. A range has its own line"
            )
            raise self.error(cause, sign.span)
        if len(signs := self.relations()) != 1:
            raise self.error(
                "an equation needs exactly one = sign", signs[1].span if signs else None
            )
        left, right = self.parts()
        return left, right

    def written(self, node: ast.expr) -> str:
        return " ".join(self.text[slice(*self.span(node))].split())

    def token(self, node: ast.Name) -> Token:
        return self.tokens[int(node.id[1:])]

    def span(self, node: ast.expr) -> Span:
        first, last = (self._token_at(at) for at in (node.col_offset, node.end_col_offset or 0))
        return first.span[0], last.span[1]

    def _token_at(self, offset: int) -> Token:
        index = bisect.bisect_right(self._starts, offset) - 1
        return self.tokens[min(max(index, 0), len(self.tokens) - 1)]

    def _scanned(self) -> Iterator[Token]:
        position = 0
        while position < len(self.text):
            if not (found := _TOKEN.match(self.text, position)):
                letter = ascii(self.text[position])
                raise self.error(
                    f"the character {letter} has no meaning here. A name with such characters "
                    "goes between backticks, as in `angle (rad)`",
                    (position, position + 1),
                )
            if found.lastgroup != "space":
                yield Token(str(found.lastgroup), found.group(), found.span())
            position = found.end()

    def _wandering(self) -> tuple[str, int] | None:
        """The name and the number of primes in a statement x' = ?. Any other ? is refused."""
        if not (marks := [token for token in self.tokens if token.kind == "unknown"]):
            return None
        first, primes, last = self.tokens[0], self.tokens[1:-2], self.tokens[-2:]
        is_slope = first.kind == "name" and primes and all(x.text in PRIMES for x in primes)
        if not is_slope or [token.text for token in last] != ["=", "?"]:
            raise self.error(
                "a ? stands only for the whole slope of a state that wanders, as in load' = ?. An "
                "unknown constant needs just a name, and an unknown start needs no line",
                marks[0].span,
            )
        return name_of(first), sum(PRIMES[token.text] for token in primes)

    def _check_operators_and_brackets(self) -> None:
        """Refuse a missing operator or bracket, which Python would report in its own terms."""
        opened: list[Token] = []
        for before, token in zip([None, *self.tokens], self.tokens, strict=False):
            if before and (before.kind != "mark" or before.text in _ENDS_A_VALUE):
                opens = token.text in _CLOSING
                called = opens and (before.kind == "name" or before.text in PRIMES)
                if (token.kind != "mark" or opens) and not called:
                    span = before.span[0], token.span[1]
                    raise self.error("an operator such as * is missing in {}", span)
            if token.text in _CLOSING:
                opened.append(token)
                if len(opened) > MAX_DEPTH:
                    raise self.error(f"brackets nest more than {MAX_DEPTH} deep", token.span)
            elif opened and token.text == _CLOSING[opened[-1].text]:
                opened.pop()
            elif token.text in _CLOSING.values():
                raise self.error("this bracket was never opened", token.span)
        if opened:
            raise self.error("this bracket is never closed", opened[-1].span)

    def _parsed(self, first: int, last: int) -> ast.expr:
        """The syntax tree of the tokens from `first` up to `last`."""
        if first == last:
            raise self.error(
                "an expression is missing", self.tokens[first - 1].span if first else None
            )
        # The bracket lets the source start with spaces, which keep every token at its offset.
        indent = "(".ljust(self._starts[first]) if first else ""
        source = indent + " ".join(self._pieces[first:last]) + (" )" if first else "")
        try:
            return ast.parse(source, mode="eval").body
        except SyntaxError as error:
            offset = error.offset - 1 if error.offset else len(source)
            at = self._token_at(min(offset, self._starts[last - 1]))
            raise self.error(
                "the expression is incomplete or cannot be read at {}", at.span
            ) from None
        except (RecursionError, MemoryError):
            raise self.error(f"the expression nests more than {MAX_DEPTH} deep") from None


def spelt(name: str) -> str:
    """The name as a text must write it, which may be between backticks."""
    found = _TOKEN.fullmatch(name)
    return name if found and found.lastgroup == "name" else f"`{name}`"


def name_of(token: Token) -> str:
    return token.text.strip("`")
