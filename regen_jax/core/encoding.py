"""The encoding of a text file."""

import math

import charset_normalizer

# Latin-1 takes the five bytes that cp1252 lacks, so the digits of any code page can be read.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def encoding_of(data: bytes) -> str:
    """The encoding that the byte-order mark names, or else the first that can decode `data`."""
    # Score one byte only. Tables are unlike prose, and on more the scores prefer cp1252 to valid
    # UTF-8 that has a few signs such as − or µ.
    matches = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS
    )
    return matches[0].encoding
