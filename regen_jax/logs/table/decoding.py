"""From bytes to lines of text, whatever the encoding and the line ends."""

import codecs
import re
from collections.abc import Iterable, Iterator

from ...core.arguments import argument
from ...core.errors import InputError

MAX_LINE_LENGTH = 1_000_000

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_ASCII_CHARACTER_IN = {
    "utf-32-le": re.compile(rb"[^\0]\0\0\0"),
    "utf-32-be": re.compile(rb"\0\0\0[^\0]"),
    "utf-16-le": re.compile(rb"[^\0]\0"),
    "utf-16-be": re.compile(rb"\0[^\0]"),
}
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437", "mac_roman"),
    *("cp932", "gb18030", "big5", "cp949"),
)
_LINE_END = re.compile(r"\r{0,2}\n|\r")
_LINE_NOT_UTF8 = re.compile(r"^[^\n\udc80-\udcff]*+[\udc80-\udcff].*", re.MULTILINE)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*+m")  # as a terminal's log keeps them
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){2}")
_SAMPLE_BYTES = 4096


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a whole file, with "\\n" at every line end."""
    text = _decoder(data, encoding).decode(data, final=True).rstrip("\0\x1a")
    start = text[:_SAMPLE_BYTES]
    if len(_CONTROL_CHARACTER.findall(start)) > max(2, len(start) / 20):
        raise InputError(
            "this is not a text table, nor a Parquet, .xlsx, .mat or .npz file; "
            f"if it is text, name its encoding with {argument('encoding')}"
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _tidy(text)


def decode_lines(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """The lines of a stream, each as soon as its first line-end character has come."""
    unfinished = ""
    carriage_returns = 0  # already taken for a line end; a line feed may still follow
    for text in _decode_chunks(iter(chunks), encoding):
        text = "\r" * carriage_returns + text
        # The second of two may end a blank line, or belong to "\r\r\n".
        undecided = text.endswith("\r\r")
        *lines, rest = _LINE_END.split(text[:-1] if undecided else text)
        for line in lines[min(carriage_returns, 1) :]:
            yield _tidy(unfinished + line)
            unfinished = ""
        carriage_returns = text.endswith("\r") + undecided
        unfinished += rest
        if len(unfinished) > MAX_LINE_LENGTH:
            raise InputError(f"a line is longer than {MAX_LINE_LENGTH:,} characters")
    if unfinished:
        yield _tidy(unfinished)


def _decode_chunks(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    start = b""
    for chunk in chunks:
        start += chunk
        is_short_line = start.isascii() and b"\0" not in start and start[1:].endswith(b"\n")
        if len(start) >= len(codecs.BOM_UTF32) or is_short_line:
            break
    decoder = _decoder(start, encoding)
    yield decoder.decode(start)
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", final=True)


def _decoder(start: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    """A mark in the file outranks the option. Bytes that are not UTF-8 are left for `_tidy`."""
    if encoding is not None:
        try:
            b"0\0\0\0".decode(encoding, errors="replace")
            encoding = codecs.lookup(encoding).name
        except (LookupError, ValueError):
            raise InputError(
                f"{argument('encoding')} {encoding!r} is not known; try utf-8, utf-16 or cp1252"
            ) from None
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le"
    encoding = _wide_encoding(start) or (None if start.startswith(codecs.BOM_UTF8) else encoding)
    if encoding is None:
        return codecs.getincrementaldecoder("utf-8")(errors="surrogateescape")
    return codecs.getincrementaldecoder(encoding)(errors="replace")


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:_SAMPLE_BYTES]
    for encoding, character in _ASCII_CHARACTER_IN.items():
        size = len("0".encode(encoding))
        units = [sample[index : index + size] for index in range(0, len(sample), size)]
        if 2 * sum(character.fullmatch(unit) is not None for unit in units) > len(units):
            return encoding
    return None


def _tidy(text: str) -> str:
    if not text.isascii():
        text = _decode_legacy_lines(text).replace("\ufeff", "")
    if "\x1b" in text:
        text = _COLOUR_CODE.sub("", text)
    # A C parser would end the cell at a zero byte, and read "12\0.5" as 12.
    return text.replace("\0", "\ufffd")


def _decode_legacy_lines(text: str) -> str:
    def original(line: re.Match[str]) -> bytes:
        return line[0].encode(errors="surrogateescape")

    first = _LINE_NOT_UTF8.search(text)
    if first is None:
        return text
    code_page = _guess_code_page(original(first)[:_SAMPLE_BYTES])
    return _LINE_NOT_UTF8.sub(lambda line: original(line).decode(code_page, "replace"), text)


def _guess_code_page(sample: bytes) -> str:
    """Digits are the same in every code page, so a wrong guess can only garble a name."""
    # A lone ° or µ is too little for statistics, and nearly always comes from Windows.
    if not _FOREIGN_WORD.search(sample):
        return "cp1252"
    import charset_normalizer  # slow to import, and most logs are UTF-8

    guess = charset_normalizer.from_bytes(sample, cp_isolation=list(CODE_PAGES)).best()
    return guess.encoding if guess else "cp1252"
