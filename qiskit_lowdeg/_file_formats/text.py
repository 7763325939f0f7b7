"""Reading text however an editor or a spreadsheet saved it."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Generator
from typing import Any

from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.limits import (
    MAX_LINE_LENGTH,
    MAX_UNPACKED_BYTES,
    MAX_UNPACKED_LINES,
)

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or another ZIP archive",
    b"\xd0\xcf\x11\xe0": "an older or encrypted Office document",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
}
# Bytes that are not UTF-8 are read as Windows-1252. Everything that carries meaning in our formats
# is ASCII, so another code page changes only comments and titles.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_TYPOGRAPHY = (
    dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000"), " ")
    | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"), "")
    | dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2212"), "-")
    | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
)


def read_lines(path: PathLike, *, unpack: bool = False) -> Generator[str, None, None]:
    """Yield a file's lines, each ending in a line feed, with plain spaces and minus signs.

    With ``unpack``, the file may be compressed with gzip, bzip2 or xz.
    """
    opener = _opener(path) if unpack else open
    with opener(path, "rb") as file:
        start = file.read(4096)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {kind}, not plain text. Save or unpack it as text.")
    encoding = _encoding(start)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with opener(path, "rt", encoding=encoding, errors=errors) as text:
        while line := text.readline(MAX_LINE_LENGTH + 1):
            if "\0" in line:
                raise ValueError(f"{path} holds binary data, not plain text.")
            if len(line) > MAX_LINE_LENGTH:
                raise ValueError(
                    f"{path} has a line past the limit of {MAX_LINE_LENGTH} characters."
                )
            yield plain_typography(line).rstrip("\n\x1a") + "\n"


def plain_typography(text: str) -> str:
    """Replace typographic spaces, dashes and full-width forms by their ASCII equivalents."""
    return text if text.isascii() else text.translate(_LEGACY).translate(_TYPOGRAPHY)


def _opener(path: PathLike) -> Callable[..., Any]:
    """Return the function that opens the file, having checked a compressed one to its end."""
    with open(path, "rb") as file:
        start = file.read(16)
    for magic, opener in _COMPRESSED.items():
        if re.match(magic, start):
            _check_unpacked_size(path, opener)
            return opener
    return open


def _check_unpacked_size(path: PathLike, opener: Callable[..., Any]) -> None:
    size = line_feeds = returns = 0
    try:
        with opener(path, "rb") as file:
            while chunk := file.read(2**20):
                size += len(chunk)
                line_feeds += chunk.count(b"\n")
                returns += chunk.count(b"\r")
                if size > MAX_UNPACKED_BYTES or max(line_feeds, returns) > MAX_UNPACKED_LINES:
                    raise ValueError(
                        f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes or "
                        f"{MAX_UNPACKED_LINES} lines. If it is really so large, unpack it first."
                    )
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path} is compressed, and truncated or damaged ({error}).") from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    for encoding, high in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if high.count(0) > 0.7 * len(high):
            return encoding
    return "utf-8"
