"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import math
import re

import charset_normalizer

from lexis.core.errors import LexisError
from lexis.files.access import Content

# A table has too few words to tell one code page from another, so only the Western one is tried.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_WIDE = ["utf_16_le", "utf_16_be", "utf_32"]
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff](?:[\x80-\xff]{3}"  # another alphabet
    rb"|(?<=[\xc2\xc3\xe2][\x80-\xbf])"  # a stretch of UTF-8
    rb"|(?<=[a-z][\x8a\x8c\x8e\x9f])"  # a capital, or a sign, inside a word
    rb"|(?<=[A-Za-z][\x82-\x84\x86-\x89\x8b\x91\x94\x9b\xa3\xa5\xb3\xb9\xbe\xbf])[a-z])"
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def as_utf8(content: Content, encoding: str | None) -> bytes:
    """The text without byte-order mark or padding, each line ending in a line feed."""
    data = content.data
    if encoding or data[:4].count(0) > 1 or not data.isascii():
        data = _decoded(content, encoding).encode().removeprefix(codecs.BOM_UTF8)
    if not encoding and len(_CONTROL.findall(data[:4096])) > 3:
        raise LexisError(
            f"{content.name!r} is not text, nor an Excel, Parquet, Stata, SAS, SPSS or R file. "
            "Export the table in one of these forms."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _decoded(content: Content, given: str | None) -> str:
    data, encoding = content.data, given
    if encoding is None:
        tried = _WIDE if data[:4].count(0) > 1 else _ENCODINGS
        found = charset_normalizer.from_bytes(data, cp_isolation=tried, threshold=math.inf)
        # The library ranks by how much the text looks like prose. Valid UTF-8 is surer than that.
        encoding = min((m.encoding for m in found), key=lambda e: e != "utf_8", default="utf_8")
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(data)):
            raise _unreadable(content, given, odd.start())
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _unreadable(content, given, error.start) from None


def _unreadable(content: Content, given: str | None, position: int) -> LexisError:
    line = content.data.count(b"\n", 0, position) + 1
    return LexisError(
        f"{content.name!r} is not text in {given or 'Unicode or the Western code page'} throughout "
        f"(see line {line}). Name its encoding, such as encoding='cp1250' (Central "
        "European), 'cp1251' (Cyrillic), 'cp932' (Japanese), 'cp850' (DOS) or 'cp1252' (Western)."
    )
