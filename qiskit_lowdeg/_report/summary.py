"""An estimate in a few lines, for a terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape

import numpy as np

from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report.reported import gates_beside_reported
from qiskit_lowdeg._report.verdict import longer_run_advice
from qiskit_lowdeg._report.wording import (
    Row,
    by_size,
    flags,
    folded,
    frequency,
    gate_name,
    percent,
    printable,
    rounded,
    size,
    term_name,
    term_note,
    where,
)
from qiskit_lowdeg._results.budget import error_budget
from qiskit_lowdeg._results.results import Results

_SHOWN_ERRORS, _SHOWN_GATES = 6, 3
_WIDTH = 88


@dataclass
class Summary:
    """Lines of facts, tables under their captions, and warnings."""

    title: str
    facts: list[str] = field(default_factory=list)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        """Return the summary for a terminal."""
        lines = [folded(line, _WIDTH) for line in (self.title, *self.facts)]
        for caption, rows in self.tables.items():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines.append(caption)
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + [folded(f"Warning: {text}", _WIDTH) for text in self.warnings])

    def html(self) -> str:
        """Return the summary for a notebook."""
        parts = [f"<p><b>{_inert(self.title)}</b><br>{'<br>'.join(map(_inert, self.facts))}</p>"]
        cell = '<td style="text-align: left">{}</td>'
        for caption, rows in self.tables.items():
            cells = ["".join(cell.format(_inert(text)) for text in row) for row in rows]
            body = "".join(f"<tr>{row}</tr>" for row in cells)
            parts.append(f"<p>{_inert(caption)}</p>" + (body and f"<table>{body}</table>"))
        parts += [
            '<p style="border-left: 4px solid #d55e00; padding-left: 0.6em">'
            f"<b>Warning:</b> {_inert(text)}</p>"
            for text in self.warnings
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarise(noise: Results) -> Summary:
    """Return what is known. A result that the data cannot give becomes a warning."""
    snapshots = noise.data.original
    depths = ", ".join(map(str, np.unique(snapshots.repetitions)))
    what = "Noisy gate" if noise.options.site == "gate" else f"Noise {noise.options.site} a layer"
    summary = Summary(
        f"{what} on {snapshots.num_qubits} qubit{'s' * (snapshots.num_qubits > 1)}",
        [
            f"Data: {snapshots.num_settings:,} settings, {snapshots.shots.sum():,} shots, "
            f"repetitions {depths}"
        ],
    )
    missing = []
    for add in _add_fidelity, _add_budget, _add_gates, _add_errors, _add_warnings:
        try:
            add(summary, noise)
        except ValueError as error:
            missing.append(str(error))
    summary.warnings = [printable(text) for text in dict.fromkeys(summary.warnings + missing)]
    return summary


def _add_fidelity(summary: Summary, noise: Results) -> None:
    name = "Overlap with the identity" if noise.options.site == "gate" else "Process fidelity"
    summary.facts.append(f"{name}: {noise.process_fidelity} ({noise.process_fidelity.method})")


def _add_budget(summary: Summary, noise: Results) -> None:
    if noise.options.site == "gate" or noise.process_fidelity.warning:
        return
    if (budget := error_budget(noise)) is None:
        return
    causes = budget.table[budget.table.resolved].sort_values("share", ascending=False)
    causes = causes.rename(index={"rest": "other stochastic errors"})
    if advice := longer_run_advice(noise, budget, gates_beside_reported(noise)):
        what = "No cause of the infidelity is" if budget.resolved else "The infidelity is not"
        summary.facts.append(f"{what} resolved. {advice}")
    else:
        shares = [
            f"{name} {percent(row, 'share')}" for name, row in causes.to_dict("index").items()
        ]
        summary.facts.append(f"Resolved shares of the infidelity: {', '.join(shares)}")


def _add_gates(summary: Summary, noise: Results) -> None:
    if noise.options.site == "gate":
        return
    gates = gates_beside_reported(noise)
    if len(gates) == 1 and gates.reported.isna().all():
        return  # its infidelity is the layer's
    caption = "Infidelity by gate:"
    if len(gates) > _SHOWN_GATES:
        caption = (
            f"Infidelity of {_SHOWN_GATES} of {len(gates)} gates and idle qubits, worst first:"
        )
    summary.tables[caption] = _without_empty_columns(
        [
            gate_name(row),
            where(row["qubits"], noise.options.physical_qubits),
            percent(row, "infidelity"),
            _reported(row),
            flags(row),
        ]
        for row in gates.head(_SHOWN_GATES).to_dict("records")
    )


def _reported(row: Row) -> str:
    if np.isnan(row["reported"]):
        return ""
    return f"{'worse than ' * row['worse']}reported {rounded(100 * row['reported'])} %"


def _add_errors(summary: Summary, noise: Results) -> None:
    if noise.options.site == "gate":
        return
    rows = by_size(noise.significant.to_dict("records"))
    level = f"({FALSE_ALARM:.0%} chance of any false alarm)"
    caption = f"Significant errors {level}:" if rows else "No single error is significant."
    if len(rows) > _SHOWN_ERRORS:
        caption = f"The largest {_SHOWN_ERRORS} of {len(rows):,} significant errors {level}:"
    summary.tables[caption] = _without_empty_columns(
        [
            term_name(row),
            where(row["qubits"], noise.options.physical_qubits),
            size(row),
            frequency(row, noise.options.duration),
            term_note(row),
            flags(row),
        ]
        for row in rows[:_SHOWN_ERRORS]
    )


def _add_warnings(summary: Summary, noise: Results) -> None:
    summary.warnings += noise.warnings


def _without_empty_columns(rows: Iterable[list[str]]) -> list[list[str]]:
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    return [list(row) for row in zip(*columns, strict=True)]


def _inert(text: str) -> str:
    """Escape HTML, and keep a notebook from reading text between dollar signs as mathematics."""
    return escape(text).replace("$", "<span>$</span>")
