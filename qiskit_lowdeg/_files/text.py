"""Reading text however an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
from collections.abc import Iterator

from qiskit_lowdeg._files.atomic import PathLike

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or another ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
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


def read_lines(path: PathLike) -> Iterator[str]:
    """Yield a file's lines, each ending in a line feed, with plain spaces and minus signs."""
    with open(path, "rb") as file:
        start = file.read(4096)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {kind}, not plain text. Save or unpack it as text.")
    encoding = _encoding(start)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with open(path, encoding=encoding, errors=errors) as text:
        for line in text:
            if "\0" in line:
                raise ValueError(f"{path} holds binary data, not plain text.")
            if not line.isascii():
                line = line.translate(_LEGACY).translate(_TYPOGRAPHY)
            yield line.rstrip("\n\x1a") + "\n"


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    for encoding, high in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if high.count(0) > 0.7 * len(high):
            return encoding
    return "utf-8"
