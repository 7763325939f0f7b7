"""An estimate's tables, in the words and units that people read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pandas import DataFrame

from qiskit_lowdeg._cli.terminal import Table, progress
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._results.summary import (
    UNITS,
    by_size,
    in_units,
    shown_qubits,
    term_name,
)


@dataclass(frozen=True)
class Results:
    """An analysis that is worked out. ``source`` names the layer and where the data came from."""

    noise: Any
    source: dict[str, str]
    coupling_map: list[list[int]] | None
    false_alarm: float
    errors: DataFrame
    gates: DataFrame
    warnings: list[str]

    def facts(self) -> Table:
        """Return the fidelity and what it was measured on."""
        snapshots, fidelity = self.noise.snapshots, self.noise.process_fidelity
        depths = ", ".join(map(str, sorted(set(snapshots.repetitions.tolist()))))
        size = f"{snapshots.num_settings:,} settings, {snapshots.shots.sum():,} shots"
        return [
            *([name.capitalize(), value] for name, value in self.source.items()),
            ["Qubits", str(snapshots.num_qubits)],
            ["Size", f"{size}, repetitions {depths}"],
            ["Process fidelity", str(fidelity)],
            ["Method", fidelity.method],
        ]

    def verdict(self) -> str:
        """Return how many errors were found."""
        return (
            f"Significant: {int(self.errors.significant.sum()) or 'none'} of {len(self.errors):,} "
            f"error terms (chance of any false alarm: {self.false_alarm:.3g})."
        )

    def error_table(self, limit: int) -> Table:
        """Return the significant errors: crosstalk first, and then the largest."""
        rows = by_size(list(self.errors[self.errors.significant].to_dict("records")))
        rows.sort(key=lambda row: not row["crosstalk"])
        cells = [
            [term_name(row), listed(shown_qubits(row)), size(row), "crosstalk" * row["crosstalk"]]
            for row in rows[:limit]
        ]
        return _headed(["error", "qubits", "size", "note"], cells)

    def gate_table(self, limit: int) -> Table:
        """Return the worst gates, those with a flag first."""
        rows = self.gates.sort_values("infidelity", ascending=False).to_dict("records")
        rows.sort(key=lambda row: not row["flag"])
        cells = [
            [
                row["gate"],
                listed(shown_qubits(row)),
                _percent(row, "infidelity"),
                _percent(row, "coherent_share")
                if row["coherent_share_stderr"] < 0.5
                else "unresolved",
                row["flag"],
            ]
            for row in rows[:limit]
        ]
        return _headed(["gate", "qubits", "infidelity", "coherent share", "flag"], cells)


def work_out(
    noise: Any, source: dict[str, str], coupling_map: Any = None, false_alarm: float | None = None
) -> Results:
    """Compute what the outputs need."""
    false_alarm = false_alarm or FALSE_ALARM
    with progress("Analysing", 3) as bar:
        errors = noise.errors(false_alarm=false_alarm)
        bar.update()
        gates = noise.gates()
        bar.update()
        notes = dict.fromkeys([*noise.warnings, noise.process_fidelity.warning])
    return Results(noise, source, coupling_map, false_alarm, errors, gates, [*filter(None, notes)])


def listed(qubits: Iterable[int]) -> str:
    """Return qubits with spaces between them, which no spreadsheet takes for a number or a date."""
    return " ".join(map(str, qubits))


def size(row: Mapping[Any, Any]) -> str:
    """Return the value of a row of ``errors()``, with its error and unit."""
    return in_units(row["value"], row["stderr"], *UNITS[row["kind"]])


def _percent(row: Mapping[Any, Any], column: str) -> str:
    return in_units(row[column], row[f"{column}_stderr"], 100, "%")


def _headed(header: list[str], rows: list[list[str]]) -> Table:
    """Return a table, without its last column if that is empty."""
    width = len(header) - (not any(row[-1] for row in rows))
    return [row[:width] for row in [header, *rows]]
