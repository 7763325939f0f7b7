"""The pieces of a report's HTML. Text is escaped here, and nowhere else."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version

from qiskit_lowdeg._report.layer_report import LAYER_COLUMN
from qiskit_lowdeg._report.text import Table, one_line

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; }
article + article, div + article { border-top: 2px solid #1c2128; margin-top: 3rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 0.9rem 0.2rem 0.3rem; }
tbody tr { border-top: 1px solid #d8dee4; }
thead th { position: sticky; top: 0; background: #fff; vertical-align: bottom; }
img { display: block; max-width: 100%; height: auto; margin: 1.5rem 0; }
summary { cursor: pointer; color: #0b5cad; margin: 0.5rem 0; }
.scroll { overflow: auto; max-height: 40rem; font-size: 0.88rem; }
.scroll td { white-space: nowrap; }
.scroll td:last-child { white-space: normal; min-width: 10rem; }
.fidelity { font-size: 1.3rem; margin: 0.5rem 0; }
.verdict { border-left: 6px solid #1a7f37; background: #f6f8fa; padding: 0.1rem 1rem 0.6rem; }
.verdict.caution { border-color: #b35900; }
.verdict.bad { border-color: #c1121f; background: #ffebe9; }
.verdict h2 { font-size: 1.05rem; margin: 0.8rem 0 0.1rem; }
.verdict li { margin: 0.15rem 0; }
.verdict p, .verdict ol, .verdict ul { margin: 0.2rem 0; }
.warning { border-left: 4px solid #b35900; background: #fff4e5; padding: 0.5rem 0.8rem; }
.marked { background: #fff4e5; font-weight: 600; }
.faint, .note, footer { color: #57606a; }
.note, footer { font-size: 0.9rem; }
.track { position: relative; width: 9rem; height: 1.1rem; margin-top: 0.1rem; }
.track span { position: absolute; print-color-adjust: exact; }
.bar { height: 100%; background: #5aa6d6; }
.faint .bar { background: #c4cad1; }
.whisker { top: 45%; height: 2px; background: #1c2128; }
footer { margin-top: 2.5rem; }
@media print { .scroll { max-height: none; font-size: 0.65rem; } }
"""


class Markup(str):
    """A table's cell that is HTML already."""

    __slots__ = ()


def page(title: str, body: Iterable[str]) -> str:
    """Return a whole page around some HTML."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        *filter(None, body),
        f"<footer>qiskit-lowdeg {version('qiskit-lowdeg')}</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def text(content: str) -> str:
    """Return text as HTML."""
    return content if isinstance(content, Markup) else escape(one_line(content))


def element(tag: str, content: str, style: str = "") -> str:
    """Return an element that holds text; ``style`` is its class."""
    return f"<{tag}{_class(style)}>{text(content)}</{tag}>"


def items(tag: str, sentences: Sequence[str]) -> str:
    """Return sentences as a list, or one as a paragraph."""
    if len(sentences) == 1:
        return element("p", sentences[0])
    return f"<{tag}>{''.join(element('li', sentence) for sentence in sentences)}</{tag}>"


def table(cells: Table, styles: Sequence[str] = ()) -> str:
    """Return a table, with both numberings side by side; ``styles`` are the rows' classes.

    A row with a flag is always marked.
    """
    styles = styles or [""] * (len(cells) - 1)
    if "flag" in cells[0]:
        flags = [row[cells[0].index("flag")] for row in cells[1:]]
        styles = ["marked" if flag else style for flag, style in zip(flags, styles, strict=True)]
    order = list(range(len(cells[0])))
    if LAYER_COLUMN in cells[0]:
        order.insert(cells[0].index("physical qubits") + 1, order.pop())
    header = "".join(f'<th scope="col">{text(cells[0][i])}</th>' for i in order)
    rows = [
        f"<tr{_class(style)}>{''.join(element('td', row[i]) for i in order)}</tr>\n"
        for row, style in zip(cells[1:], styles, strict=True)
    ]
    return (
        f'<div class="scroll" tabindex="0"><table>\n<thead><tr>{header}</tr></thead>\n'
        f"<tbody>\n{''.join(rows)}</tbody></table></div>"
    )


def folded_table(cells: Table, shown: int, noun: str, styles: Sequence[str] = ()) -> str:
    """Return a table's first rows, with the others behind a click."""
    if len(cells) - 1 <= shown:
        return table(cells, styles)
    rest = table([cells[0], *cells[shown + 1 :]], styles[shown:])
    more = element("summary", f"{len(cells) - 1 - shown:,} more {noun}")
    return f"{table(cells[: shown + 1], styles[:shown])}\n<details>{more}{rest}</details>"


def bar(value: float, error: float) -> Markup:
    """Return a bar with its error, on a scale from 0 to 1."""
    low, middle, high = (100 * min(max(x, 0), 1) for x in (value - error, value, value + error))
    return Markup(
        f'<div class="track" aria-hidden="true"><span class="bar" style="width: {middle:.1f}%">'
        f'</span><span class="whisker" style="left: {low:.1f}%; width: {high - low:.1f}%">'
        "</span></div>"
    )


def _class(style: str) -> str:
    return f' class="{style}"' if style else ""
