"""The table of what changed between two runs, for a terminal."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.document import Paragraph, Table, as_text
from qiskit_lowdeg._report.wording import UNITS, Row, in_units, listed, rounded, term_name

_SHOWN = 40
_UNITS = UNITS | {
    "readout_tilt": UNITS["coherent"],
    "slow_noise": (1e6, "mrad²"),
    "t1": (1e6, "µs"),
    "t2": (1e6, "µs"),
    "detuning": (1e-3, "kHz"),
}


def changes_text(
    table: pd.DataFrame, names: Sequence[object], false_alarm: float, notes: Sequence[str]
) -> str:
    """Return the rows of a ``compare`` between two named runs, and its warnings."""
    runs = f"from {names[0]} to {names[1]} ({100 * false_alarm:g}% chance of any false alarm)"
    title = f"Nothing changed significantly {runs}." if table.empty else f"Changes {runs}:"
    rows = [_cells(row) for row in table.head(_SHOWN).to_dict("records")]
    body = [Table(rows, len(table))] if rows else []
    return as_text([Paragraph(title), *body, *sections.warnings(notes)], gap="\n")


def _cells(row: Row) -> dict[str, str]:
    kind, (factor, unit) = row["kind"], _UNITS.get(row["kind"], (100.0, "%"))
    name = term_name(row) if kind in UNITS else f"{kind.replace('_', ' ')} {row['pauli']}".strip()
    return {
        "layer": "" if pd.isna(row.get("layer")) else str(row["layer"]),
        "what": name,
        "qubits": listed(row["qubits"]),
        "first": f"{rounded(row['value'] * factor, 3)} {unit}",
        "second": f"{rounded(row['other_value'] * factor, 3)} {unit}",
        "change": in_units(row["change"], row["stderr"], factor, unit),
    }
