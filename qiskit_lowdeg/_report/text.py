"""Text for a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

#: A table's header and then its rows, as text.
Table = Sequence[Sequence[str]]


def one_line(text: Any) -> str:
    """Return text without line breaks, or control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def aligned(table: Table) -> str:
    """Return a table with its columns lined up."""
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
