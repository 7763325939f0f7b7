"""The cells of a table of counts. Each parser raises a ValueError that gives the cause."""

from __future__ import annotations

import re
from decimal import Decimal

import numpy as np

BASES = "XYZ"
SIGNS = "+-"
#: Spreadsheets keep this many digits of a number.
SPREADSHEET_DIGITS = 15

_EXPONENT = re.compile(r"[0-9]+(?:[.,]([0-9]*))?e\+?([0-9]{1,4})")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([ '’_.,])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,]0+)?")
_WHOLE = re.compile(r"([0-9]+)(?:[.,](?!000$)0*)?")
_AS_TEXT = "Export the table again from its source, with this column formatted as text."


def clean(cell: str) -> str:
    """Remove case, outer spaces, and the marks that make a spreadsheet treat a cell as text."""
    return cell.strip().lower().removeprefix("=").strip("\"'“”‘’ \t")


def shown(cell: str) -> str:
    """Quote a cell for a message of one line."""
    cell = cell.strip()
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")


def bases(cell: str) -> str:
    """Return a measurement such as ``ZY``, in capitals and without spaces."""
    text = re.sub("[ ,;_⊗]", "", clean(cell)).upper()
    if not re.fullmatch("[XYZ]+", text):
        raise ValueError("must give one of X, Y and Z for each qubit, as in ZY.")
    return text


def bits(cell: str, width: int) -> int:
    """Return a string of bits as an integer; leading zeros may be missing."""
    text = clean(cell).replace(" ", "")
    if text.startswith("|") and text.endswith((">", "⟩")):
        text = text[1:-1]
    if not text or text.strip("01"):
        if re.fullmatch("0x[0-9a-f]+", text):
            text = f"{int(text, 16):b}"
        elif match := re.fullmatch("(?:0b)?([01]+)(?:[.,]00?)?", text):
            text = match[1]
        elif _EXPONENT.fullmatch(text):
            raise ValueError(f"was turned into a rounded number by a spreadsheet. {_AS_TEXT}")
        elif re.fullmatch("[01.,]+", text):
            raise ValueError(f"was formatted as a number with separators. {_AS_TEXT}")
        else:
            raise ValueError("must be a string of 0s and 1s, with 0 for the eigenvalue +1.")
    elif text.startswith("0") and 1 < len(text) < width:
        raise ValueError(f"has kept a leading zero, yet has only {len(text)} of {width} bits.")
    if len(text) > width:
        raise ValueError(f"has {len(text)} bits, but there are {width} qubits.")
    return int(text, 2)


def whole_number(cell: str) -> int:
    """Return a non-negative integer, unless its spelling could mean two numbers."""
    text = clean(cell).removeprefix("+")
    if len(text) > 30:
        raise ValueError("is too long to be a count.")
    if match := _WHOLE.fullmatch(text):
        return int(match[1])
    if match := _GROUPED.fullmatch(text):
        digits = match[1].replace(match[2], "")
        if match[2] in ".," and match[1].count(match[2]) == 1 and not match[3]:
            raise ValueError(
                f"is ambiguous: '{match[2]}' may separate thousands or mark decimals. Write it "
                f"with digits only, as in {digits}."
            )
        return int(digits)
    if match := _EXPONENT.fullmatch(text):
        if len(match[1] or "") < int(match[2]):
            raise ValueError("is in scientific notation and may be rounded. Write every digit.")
        if (value := Decimal(text.replace(",", "."))) == int(value):
            return int(value)
    raise ValueError("must be a whole number, 0 or more.")


def to_indices(labels: list[str], letters: str) -> np.ndarray:
    """Return each letter's place in ``letters``; the last letter of a label is column 0."""
    codes = np.frombuffer("".join(labels).encode("ascii"), np.uint8).reshape(len(labels), -1)
    places = np.zeros(128, np.uint8)
    places[list(letters.encode("ascii"))] = range(len(letters))
    return places[codes[:, ::-1]]


def to_label(indices: np.ndarray, letters: str) -> str:
    """Undo :func:`to_indices` for one row."""
    return np.frombuffer(letters.encode("ascii"), np.uint8)[indices[::-1]].tobytes().decode("ascii")
