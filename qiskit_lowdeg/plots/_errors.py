"""The largest errors with their error bars."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._report.wording import (
    UNITS,
    Row,
    kilohertz_per_radian,
    place,
    rounded,
    term_name,
)
from qiskit_lowdeg.plots import _style

# In a long table, the largest insignificant terms are only the tail of the shot noise.
_MOST_QUBITS_TO_FILL = 8
_FILLED_TO = 5
_MARKS: dict[str, dict[str, Any]] = {
    "within a gate or qubit": {"marker": "o", "color": _style.BLUE},
    "crosstalk": {"marker": "D", "color": _style.VERMILION},
    "not significant": {"marker": "o", "color": _style.GREY, "markerfacecolor": "white"},
}


def plot_errors(noise: NoiseEstimate, *, count: int = 12, figure: Any = None) -> Figure:
    """Draw the largest significant errors, coherent beside stochastic, with one standard error.

    For a layer of a few qubits, the terms closest to significance fill up a short list, hollow.
    If the duration is known, a significant Z or ZZ rotation is also labelled in kHz. A term
    on a flagged gate carries the flag.

    Args:
        noise: The estimate.
        count: The most errors in each of the two panels.
        figure: An empty figure or subfigure to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If an argument is of the wrong kind, or the data give no error rates.
    """
    _style.check_estimate(noise)
    count = as_int(count, "count", 1)
    table = noise.errors() if noise.layer.num_qubits <= _MOST_QUBITS_TO_FILL else noise._significant
    panels = []
    for terms in table[table.kind == "coherent"], table[table.kind != "coherent"]:
        found = terms[terms.significant].sort_values("value", key=abs, ascending=False)
        filler = terms[~terms.significant].head(max(0, min(count, _FILLED_TO) - len(found)))
        panels.append(
            (found.head(count).to_dict("records") + filler.to_dict("records"), len(found))
        )
    lines = max(3, *(len(rows) for rows, _ in panels))
    figure = _style.canvas(figure, 9.0, 1.7 + 0.25 * lines)
    names = ("Coherent", "angle (mrad)"), ("Stochastic", "probability or shift (%)")
    for axes, (rows, total), (name, unit) in zip(figure.subplots(1, 2), panels, names, strict=True):
        _panel(axes, rows, lines, noise._options.duration)
        shown = f"largest {count} of {total}" if total > count else total or "none"
        axes.set_title(f"{name}: {shown} significant", fontsize=10)
        axes.set_xlabel(unit, **_style.PLAIN)
    used = {_mark(row) for rows, _ in panels for row in rows}
    handles = [Line2D([], [], ls="", label=name, **_MARKS[name]) for name in _MARKS if name in used]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    title = f"Largest errors{_style.numbering(noise)}, ± one standard error{_style.caveat(noise)}"
    figure.suptitle(title, fontsize=11, **_style.PLAIN)
    return figure


def _mark(row: Row) -> str:
    if not row["significant"]:
        return "not significant"
    return "crosstalk" if row["crosstalk"] else "within a gate or qubit"


def _name(row: Row, duration: float | None) -> str:
    name, factor = f"{term_name(row)} on {place(row)}", kilohertz_per_radian(row, duration)
    notes = [f"{rounded(factor * row['value'])} kHz"] if factor and row["significant"] else []
    notes += filter(None, [row["flag"]])
    return f"{name} ({', '.join(notes)})" if notes else name


def _panel(axes: Axes, rows: list[Row], lines: int, duration: float | None) -> None:
    _style.tidy(axes)
    for line, row in enumerate(rows):
        factor, mark = UNITS[row["kind"]][0], _MARKS[_mark(row)]
        value, error = factor * row["value"], factor * row["stderr"]
        axes.errorbar(value, line, xerr=error, capsize=3, markersize=5, linestyle="", **mark)
    labels = [_name(row, duration) for row in rows]
    axes.set_yticks(range(len(rows)), labels)
    axes.set_ylim(lines - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    if not rows:
        axes.set_xticks([])
        text = "Nothing stands out from the shot noise"
        axes.text(0.5, 0.5, text, ha="center", color=_style.GREY, transform=axes.transAxes)
        return
    axes.axvline(0, color=_style.GREY, linewidth=0.8, zorder=1)
    axes.grid(axis="y", color="#ececec")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
