"""An estimate in a few lines, for a terminal and for a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from qiskit_lowdeg._estimate import Estimate
from qiskit_lowdeg._results.results import Results

#: The factor and the unit in which each kind of error is shown.
UNITS = {"coherent": (1e3, "mrad"), "pauli": (100.0, "%"), "nonunital": (100.0, "%")}
_KINDS = {"coherent": "rotation", "pauli": "flip", "nonunital": "shift"}
_SHOWN_ERRORS, _SHOWN_GATES = 6, 3
_LONGEST_NAME = 24
_WIDTH = 88

Row = Mapping[Any, Any]


def term_name(row: Row) -> str:
    """Return the name of a row of ``errors()``, such as "ZZ rotation"."""
    return f"{row['pauli']} {_KINDS[row['kind']]}"


def gate_name(row: Row) -> str:
    """Return the name of a row of ``gates()``, on one short line."""
    name = _printable(row["gate"])
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def shown_qubits(row: Row) -> tuple[int, ...]:
    """Return a row's qubits as the reader knows them: the physical ones if there are any."""
    return row.get("physical_qubits", row["qubits"])


def place(row: Row) -> str:
    """Return a row's qubits as text."""
    return ", ".join(map(str, shown_qubits(row)))


def by_size(rows: list[Row]) -> list[Row]:
    """Sort rows of ``errors()`` by the infidelity that each would cause alone."""

    def cost(row: Row) -> float:
        size = abs(row["value"])
        return {"coherent": np.sin(size / 2) ** 2, "pauli": size, "nonunital": size / 2}[
            row["kind"]
        ]

    return sorted(rows, key=cost, reverse=True)


@dataclass
class Summary:
    """Lines of facts, tables under their captions, and warnings."""

    title: str
    facts: list[str] = field(default_factory=list)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        """Return the summary for a terminal."""
        lines = [_wrapped(line) for line in (self.title, *self.facts)]
        for caption, rows in self.tables.items():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines.append(caption)
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + [_wrapped(f"Warning: {text}") for text in self.warnings])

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
    for add in _add_fidelity, _add_errors, _add_gates, _add_warnings:
        try:
            add(summary, noise)
        except ValueError as error:
            missing.append(str(error))
    summary.warnings = [_printable(text) for text in dict.fromkeys(summary.warnings + missing)]
    return summary


def _add_fidelity(summary: Summary, noise: Results) -> None:
    name = "Overlap with the identity" if noise.options.site == "gate" else "Process fidelity"
    summary.facts.append(f"{name}: {noise.process_fidelity} ({noise.process_fidelity.method})")


def _add_errors(summary: Summary, noise: Results) -> None:
    if noise.options.site == "gate":
        return
    rows = by_size(noise.significant.to_dict("records"))
    caption = "Significant errors:" if rows else "No single error is significant."
    if len(rows) > _SHOWN_ERRORS:
        caption = f"The largest {_SHOWN_ERRORS} of {len(rows):,} significant errors:"
    summary.tables[caption] = [
        [
            term_name(row),
            _where(row),
            in_units(row["value"], row["stderr"], *UNITS[row["kind"]]),
            "crosstalk" * row["crosstalk"],
        ]
        for row in rows[:_SHOWN_ERRORS]
    ]


def _add_gates(summary: Summary, noise: Results) -> None:
    if noise.options.site == "gate" or len(gates := noise.gates) == 1:
        return
    caption = "Infidelity by gate:"
    if len(gates) > _SHOWN_GATES:
        caption = f"The highest infidelities among {len(gates)} gates and idle qubits:"
    summary.tables[caption] = [
        [
            gate_name(row),
            _where(row),
            in_units(row["infidelity"], row["infidelity_stderr"], 100, "%"),
            row["flag"],
        ]
        for row in gates.nlargest(_SHOWN_GATES, "infidelity").to_dict("records")
    ]


def _add_warnings(summary: Summary, noise: Results) -> None:
    summary.warnings += noise.warnings


def _where(row: Row) -> str:
    physical = "physical " * (shown_qubits(row) != row["qubits"])
    return f"{physical}qubit{'s' * (len(row['qubits']) > 1)} {place(row)}"


def in_units(value: float, stderr: float, factor: float, unit: str) -> str:
    """Return a value with its error, scaled to a unit."""
    return f"{Estimate(value * factor, stderr * factor)} {unit}"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _inert(text: str) -> str:
    """Escape HTML, and keep a notebook from reading text between dollar signs as mathematics."""
    return escape(text).replace("$", "<span>$</span>")
