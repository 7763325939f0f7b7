"""Text for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any


def one_line(text: Any) -> str:
    """Return text without line breaks, or control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def folded(text: str, width: int, first: str = "") -> str:
    """Break a line that opens with ``first``, but never between a value, its error and its unit."""
    text = one_line(text).replace(" ± ", "\0±\0").replace(" %", "\0%").replace("< ", "<\0")
    indent = " " * max(len(first), 2)
    lines = textwrap.fill(
        text, width, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False
    )
    return lines.replace("\0", " ")


def aligned(table: Iterable[Sequence[str]]) -> str:
    """Return rows with their columns lined up."""
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
