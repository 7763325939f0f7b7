"""An estimate's tables, in the words and units that people read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pandas import DataFrame

from qiskit_lowdeg._cli.terminal import Table, progress
from qiskit_lowdeg._estimation.estimate import Estimate
from qiskit_lowdeg._estimation.options import FALSE_ALARM

#: The factor and the unit in which each kind of error is shown.
UNITS = {"coherent": (1e3, "mrad"), "pauli": (100.0, "%"), "nonunital": (100.0, "%")}
_KINDS = {"coherent": "rotation", "pauli": "flip", "nonunital": "shift"}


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
            f"{int(self.errors.significant.sum()) or 'None'} of {len(self.errors):,} error terms "
            f"stand out from the shot noise (chance of any false alarm: {self.false_alarm:.3g})."
        )

    def error_table(self, limit: int) -> Table:
        """Return the most significant errors."""
        rows = self.errors[self.errors.significant].head(limit).to_dict("records")
        return [["error", "qubits", "size", "note"]] + [
            [
                error_name(row["kind"], row["pauli"]),
                listed(row.get("physical_qubits", row["qubits"])),
                in_units(row["value"], row["stderr"], *UNITS[row["kind"]]),
                "crosstalk" if row["crosstalk"] else "",
            ]
            for row in rows
        ]

    def gate_table(self, limit: int) -> Table:
        """Return the worst gates, those with a flag first."""
        rows = self.gates.sort_values("infidelity", ascending=False).to_dict("records")
        rows.sort(key=lambda row: not row["flag"])
        return [["gate", "qubits", "infidelity", "coherent share", "flag"]] + [
            [
                row["gate"],
                listed(row.get("physical_qubits", row["qubits"])),
                in_units(row["infidelity"], row["infidelity_stderr"], 100, "%"),
                in_units(row["coherent_share"], row["coherent_share_stderr"], 100, "%")
                if row["coherent_share_stderr"] < 0.5
                else "unresolved",
                row["flag"],
            ]
            for row in rows[:limit]
        ]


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


def error_name(kind: str, pauli: str) -> str:
    """Return an error's name, such as "ZZ rotation"."""
    return f"{pauli} {_KINDS[kind]}"


def listed(qubits: Iterable[int]) -> str:
    """Return qubits with spaces between them, which no spreadsheet takes for a number or a date."""
    return " ".join(map(str, qubits))


def in_units(value: float, stderr: float, factor: float, unit: str) -> str:
    """Return a value with its error and unit."""
    return f"{Estimate(value * factor, stderr * factor)} {unit}"
