"""How a line of text divides into cells."""

import re
from dataclasses import dataclass
from functools import cached_property

from ...core.arguments import argument
from ...core.errors import InputError
from ..cells.kinds import COMMENT_MARK

WHITESPACE = " "
_SEPARATOR_NAMES = {
    **{"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"},
    **{"space": WHITESPACE, "whitespace": WHITESPACE},
}
_QUOTED = r'"(?>(?:[^"\n]|"")*)"'
_WORD = rf"{_QUOTED}(?![^ \t\n])|[^ \t\n]++"
_STAMP = r"\d[\d./-]{5,9} \d\d?:\d\d[^ \t]*+(?: [AaPp][Mm]\b)?"
_NAME_WITH_UNIT = re.compile(rf"{_QUOTED}|[^\s(\[]\S*(?:\s[(\[][^)\]]*[)\]])?|\S+")


@dataclass(frozen=True)
class Dialect:
    separator: str
    joins_stamps: bool = False  # between spaces, a date and a clock time make one cell

    @staticmethod
    def named(separator: str) -> "Dialect":
        character = _SEPARATOR_NAMES.get(separator.lower(), separator)
        is_usable = len(character) == 1 and character.isascii() and not character.isalnum()
        if not is_usable or character in '"\r\n\0.+-':
            raise InputError(
                f"{argument('separator')} must be one character such as , or ; or else tab or "
                f"space, not {separator!r}"
            )
        return Dialect(character)

    @property
    def is_whitespace(self) -> bool:
        return self.separator == WHITESPACE

    def split(self, line: str) -> list[str]:
        if self.is_whitespace:
            return [_unquoted(word[0]) for word in self.words(line)]
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.separator)]
        return [_unquoted(cell) for cell in self._cell.findall(self.separator + line)]

    def words(self, line: str) -> list[re.Match[str]]:
        """The cells of a whitespace table's line, with their positions."""
        return list(re.finditer(f"{_STAMP}|{_WORD}" if self.joins_stamps else _WORD, line))

    def align(self, line: str, full_line: str) -> list[str] | None:
        """The cells of a short line in a table of fixed widths, by where they stand."""
        if "\t" in full_line or "  " not in full_line.strip():
            return None
        columns = self.words(full_line)
        cells = [""] * len(columns)
        for word in self.words(line):
            under = [
                index
                for index, column in enumerate(columns)
                if word.start() < column.end() and column.start() < word.end()
            ]
            if len(under) != 1 or cells[under[0]]:
                return None
            column = columns[under[0]]
            if word.start() != column.start() and word.end() != column.end():
                return None
            cells[under[0]] = _unquoted(word[0])
        return cells

    def join(self, cells: list[str]) -> str:
        """The cells as one line, each in quotes."""
        return self.separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)

    def split_names(self, line: str, width: int) -> list[str] | None:
        """A whitespace table's line as `width` names, which may hold spaces themselves."""
        line = line.strip()
        if mark := COMMENT_MARK.match(line):
            rest = line[mark.end() :]
            attempts = [rest, f"No. {rest}"] if "#" in mark[0] else [rest]  # "#" may be a name
        else:
            attempts = [line]
        attempts.insert(1, re.sub(r"^\w+:\s", "", attempts[0]))  # as in "Data: y x"
        for text in attempts:
            by_gaps = re.split(r"\s{2,}|\t", text.strip())
            for names in (_NAME_WITH_UNIT.findall(text), by_gaps, text.split()):
                is_prose = names and names[0].endswith(":")
                if len(names) == width and not is_prose:
                    return [_unquoted(name) for name in names]
        return None

    def plain_record(self, key: int, cell_count: int, has_quotes: bool) -> str:
        """A pattern for a line of `cell_count` cells, of which cell `key` starts as a number."""
        if self.is_whitespace:
            cell, gap, edge = r'[^ \t\n"]++', r"[ \t]++", r"[ \t]*+"
            value = rf"(?=[-+]?\.?[0-9]){cell}"
        else:
            gap, edge = re.escape(self.separator), ""
            cell = rf'(?:[^{gap}\n"]++|{_QUOTED}|)' if has_quotes else rf"[^{gap}\n]*+"
            value = rf'(?=[ "]*+[-+]?\.?[0-9]){cell}'
        return (
            f"{edge}(?:{cell}{gap}){{{key}}}{value}(?:{gap}{cell}){{{cell_count - key - 1}}}{edge}"
        )

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        gap = re.escape(self.separator)
        return re.compile(rf"{gap}( *+{_QUOTED} *+(?![^{gap}])|[^{gap}]*)")


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    return cell
