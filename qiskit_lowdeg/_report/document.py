"""The building blocks of every report, each of which gives itself as text and as HTML.

A user's text is made harmless here, and nowhere else. A ``style`` is a class in the page's style
sheet. Notes, bars and pictures need the room of a page, and are left out of the text.
"""

from __future__ import annotations

import base64
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Protocol

from qiskit_lowdeg._report.text import aligned, folded, one_line
from qiskit_lowdeg._report.wording import LAYER_COLUMN

WIDTH = 100
_UNFOLDED_ROWS = 12


class Element(Protocol):
    """Anything that can stand in a report."""

    def text(self, width: int, /) -> str:
        """Return it for a terminal."""

    def html(self) -> str:
        """Return it for a page or a notebook."""


@dataclass
class Paragraph:
    """Some sentences."""

    content: str
    style: str = ""

    def text(self, width: int) -> str:
        return "" if self.style == "note" else folded(self.content, width)

    def html(self) -> str:
        return _tag("p", _inert(self.content), self.style)


@dataclass
class Bullets:
    """A list of sentences; ``tag`` is "ol" if their order matters."""

    sentences: Sequence[str]
    tag: str = "ul"

    def text(self, width: int) -> str:
        return "\n".join(folded(sentence, width, "  - ") for sentence in self.sentences)

    def html(self) -> str:
        return _tag(self.tag, "".join(_tag("li", _inert(each)) for each in self.sentences))


@dataclass
class Facts:
    """Values by name. Those that are empty are left out."""

    values: Mapping[str, str]

    def text(self, _: int) -> str:
        return aligned((name.capitalize(), value) for name, value in self.values.items() if value)

    def html(self) -> str:
        rows = [
            f'<tr><th scope="row">{_inert(name.capitalize())}</th><td>{_inert(value)}</td></tr>\n'
            for name, value in self.values.items()
            if value
        ]
        return _tag("table", "".join(rows))


@dataclass
class Table:
    """Rows of cells by heading. A column in which every cell is empty is left out.

    Attributes:
        rows: The cells. A row's ``style`` is no cell, and a row with a ``flag`` is always marked.
        total: The number of rows that there are, if these are only the first.
        page_only: The headings of the columns for which a terminal has no room.
    """

    rows: Sequence[Mapping[str, str]]
    total: int = 0
    page_only: Collection[str] = ()

    @property
    def headings(self) -> list[str]:
        """The columns that hold something, with the layer's numbering last."""
        names = dict.fromkeys(name for row in self.rows for name in row if name != "style")
        filled = [name for name in names if any(row.get(name) for row in self.rows)]
        return sorted(filled, key=lambda name: name == LAYER_COLUMN)

    @property
    def _remainder(self) -> str:
        count = self.total - len(self.rows)
        return f"... and {count:,} more, in the CSV output and in Python" if count > 0 else ""

    def text(self, _: int) -> str:
        names = [name for name in self.headings if name not in self.page_only]
        lines = aligned([names, *([row.get(name, "") for name in names] for row in self.rows)])
        return f"{lines}\n  {self._remainder}".rstrip()

    def html(self) -> str:
        shown, hidden = self.rows[:_UNFOLDED_ROWS], self.rows[_UNFOLDED_ROWS:]
        html = self._grid(shown) if shown else ""
        if hidden:
            html += _tag("details", _tag("summary", f"{len(hidden):,} more") + self._grid(hidden))
        return html + (self._remainder and _tag("p", self._remainder))

    def _grid(self, rows: Sequence[Mapping[str, str]]) -> str:
        names, body = self.headings, ""
        head = "".join(f'<th scope="col">{_inert(name)}</th>' for name in names)
        for row in rows:
            cells = "".join(_tag("td", _inert(row.get(name, ""))) for name in names)
            body += _tag("tr", cells, "marked" if row.get("flag") else row.get("style", "")) + "\n"
        table = f"<table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"
        return f'<div class="scroll" tabindex="0">{table}</div>'


class Bar(str):
    """A table's cell that draws a value and its error, on a scale from 0 to 1."""

    __slots__ = ()

    def __new__(cls, value: float, error: float) -> Bar:
        low, end, high = (100 * min(max(x, 0), 1) for x in (value - error, value, value + error))
        return super().__new__(
            cls,
            f'<div class="track" aria-hidden="true"><span class="bar" style="width: {end:.1f}%">'
            f'</span><span class="whisker" style="left: {low:.1f}%; width: {high - low:.1f}%">'
            "</span></div>",
        )


@dataclass
class Picture:
    """A PNG image, and its width on the page in pixels."""

    description: str
    png: bytes
    pixels: int

    def text(self, _: int) -> str:
        return ""

    def html(self) -> str:
        source = f"data:image/png;base64,{base64.b64encode(self.png).decode('ascii')}"
        return f'<img alt="{escape(self.description)}" width="{self.pixels}" src="{source}">'


@dataclass
class Section:
    """Elements under a title. In text, the answer to a question follows it on the same line."""

    title: str
    parts: Sequence[Element]

    def text(self, width: int) -> str:
        first, *others = self.parts
        if self.title.endswith("?") and isinstance(first, Paragraph):
            return as_text([Paragraph(f"{self.title} {first.content}"), *others], width)
        heading = Paragraph(self.title if self.title.endswith("?") else f"{self.title}:")
        return as_text([heading, *self.parts], width, "\n")

    def html(self) -> str:
        return f"{_tag('h2', _inert(self.title))}\n{as_html(self.parts)}"


def as_text(parts: Iterable[Element], width: int = WIDTH, gap: str = "\n\n") -> str:
    """Return elements for a terminal."""
    return gap.join(filter(None, (part.text(width) for part in parts)))


def as_html(parts: Iterable[Element], style: str = "", title: str = "") -> str:
    """Return elements as one division of a page."""
    heading = title and _tag("h1", _inert(title))
    return _tag("div", heading + "\n".join(part.html() for part in parts), style)


def _tag(name: str, html: str, style: str = "") -> str:
    return f'<{name} class="{style}">{html}</{name}>' if style else f"<{name}>{html}</{name}>"


def _inert(text: str) -> str:
    """Escape HTML, and keep a notebook from reading text between dollar signs as mathematics."""
    return text if isinstance(text, Bar) else escape(one_line(text)).replace("$", "<span>$</span>")
