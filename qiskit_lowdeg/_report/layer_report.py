"""An estimate's tables, in the words and units that people read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pandas import DataFrame

from qiskit_lowdeg._limits import RESOLVED_LEVEL
from qiskit_lowdeg._report.reported import device_seconds, gates_beside_reported, qubit_figure
from qiskit_lowdeg._report.text import Table
from qiskit_lowdeg._report.verdict import Verdict, judge
from qiskit_lowdeg._report.wording import (
    Row,
    by_size,
    cost,
    flags,
    frequency,
    in_units,
    percent,
    plain_name,
    renumbered,
    rounded,
    shown_qubits,
    size,
    term_name,
    term_note,
    where,
)
from qiskit_lowdeg._results.budget import ErrorBudget, error_budget
from qiskit_lowdeg._statistics import critical_score

#: The heading of the layer's numbers, which stand last where the device's differ from them.
LAYER_COLUMN = "layer qubits"
_TRUST = {"good": "yes", "caution": "see its warnings", "bad": "no"}
_RESOLVED = critical_score(RESOLVED_LEVEL, 1)


@dataclass(frozen=True)
class LayerReport:
    """An analysis that is worked out. ``source`` names the layer and where the data came from."""

    noise: Any
    source: dict[str, str]
    coupling_map: list[list[int]] | None
    false_alarm: float
    errors: DataFrame
    warnings: list[str]

    @cached_property
    def budget(self) -> ErrorBudget | None:
        """The shares of the infidelity."""
        return error_budget(self.noise._results)

    @cached_property
    def ranked_gates(self) -> DataFrame:
        """The gates beside the backend's figures, those that need attention first."""
        return gates_beside_reported(self.noise._results)

    @cached_property
    def gates(self) -> DataFrame:
        """The same in the layer's order, with the columns of ``gates()`` first."""
        return self.ranked_gates.sort_index()

    @cached_property
    def qubits(self) -> DataFrame:
        """The table of ``qubits()``."""
        return self.noise.qubits()

    @cached_property
    def assessment(self) -> Verdict:
        """Whether to trust the result, what costs the most, and what to do next."""
        significant = self.errors[self.errors.significant]
        return judge(self.noise._results, self.budget, self.ranked_gates, significant)

    @property
    def duration(self) -> float | None:
        """The length of the layer in seconds, if it is known."""
        return self.noise._options.duration

    @cached_property
    def _significant(self) -> list[Row]:
        return by_size(list(self.errors[self.errors.significant].to_dict("records")))

    def facts(self) -> Table:
        """Return the fidelity and what it was measured on."""
        snapshots, fidelity = self.noise.snapshots, self.noise.process_fidelity
        depths = ", ".join(map(str, sorted(set(snapshots.repetitions.tolist()))))
        amount = f"{snapshots.num_settings:,} settings, {snapshots.shots.sum():,} shots"
        seconds = device_seconds(self.noise._results)
        return [
            *([name.capitalize(), value] for name, value in self.source.items()),
            ["Qubits", str(snapshots.num_qubits)],
            ["Size", f"{amount}, repetitions {depths}"],
            *([["Device time", f"{rounded(seconds, 3)} s, as quoted"]] if seconds else []),
            *(
                [["Layer duration", f"{rounded(1e9 * self.duration, 4)} ns"]]
                if self.duration
                else []
            ),
            ["Process fidelity", str(fidelity)],
            ["Method", fidelity.method],
        ]

    def verdict(self) -> str:
        """Return how many errors were found."""
        return (
            f"Significant: {int(self.errors.significant.sum()) or 'none'} of {len(self.errors):,} "
            f"error terms (chance of any false alarm: {self.false_alarm:.3g})."
        )

    def budget_table(self) -> Table:
        """Return each cause's part of the infidelity, and last the layer's; empty if unknown."""
        if self.budget is None or self.assessment.level == "bad":
            return []
        cells = []
        for cause, row in self.budget.table.to_dict("index").items():
            worst = self.budget.worst.get(str(cause))
            cells.append(
                {
                    "cause": str(cause),
                    "infidelity": _measured(row, "infidelity", 100, "%", "not measured"),
                    "share": _measured(row, "share", 100, "%"),
                    "largest significant part": (
                        where(worst.qubits, self.noise.physical_qubits) if worst else ""
                    ),
                }
            )
        fidelity = self.noise.process_fidelity
        infidelity = in_units(1 - fidelity.value, fidelity.stderr, 100, "%")
        whole = "the layer", infidelity, "100 %" * self.budget.resolved, ""
        return _tabulated([*cells, dict(zip(cells[0], whole, strict=True))])

    def error_table(self, limit: int) -> Table:
        """Return the significant errors, the most costly first."""
        rows = self._significant[:limit]
        cells = [
            {
                "error": term_name(row),
                **self._places(row),
                "size": size(row),
                "frequency": frequency(row, self.duration),
                "note": term_note(row),
                "flag": flags(row),
            }
            for row in rows
        ]
        return _tabulated(cells)

    def gate_table(self, limit: int, *, terms: bool = False) -> Table:
        """Return the rows of ``ranked_gates``, if wanted with each one's worst term."""
        cells = []
        for row in self.ranked_gates.head(limit).to_dict("records"):
            ratio = row["infidelity"] / row["reported"]
            resolved = row["coherent_share_stderr"] < 0.5
            cells.append(
                {
                    "gate": row["gate"],
                    **self._places(row),
                    "infidelity": percent(row, "infidelity"),
                    "flag": flags(row),
                    "reported": _figure(row["reported"], 100, "%"),
                    "comparison": f"worse, × {ratio:.1f}" if row["worse"] else "",
                    "coherent share": percent(row, "coherent_share") if resolved else "unresolved",
                    **(self._worst_term(row) if terms else {}),
                }
            )
        return _tabulated(cells)

    def coupler_table(self) -> Table:
        """Return ZZ on each declared coupler and inside each gate, the largest first."""
        pairs = {tuple(sorted(pair)) for pair in self.noise._options.coupling_map or ()}
        zz = self.errors[(self.errors.pauli == "ZZ") & (self.errors.kind == "coherent")]
        rows = zz[~zz.crosstalk | zz.qubits.isin(pairs)] if pairs else zz[:0]
        cells = [
            {
                **self._places(row),
                "ZZ": frequency(row, self.duration),
                "angle": size(row),
                "place": "between gates" if row["crosstalk"] else "within a gate",
                "significant": "yes" if row["significant"] else "no",
                "flag": flags(row),
            }
            for row in by_size(list(rows.to_dict("records")))
        ]
        return _tabulated(cells)

    def qubit_table(self, *, brief: bool = False) -> Table:
        """Return each qubit's figures beside the backend's; if brief, its times and detuning."""
        table, cells = self.qubits, []
        physical, parts = self.noise.physical_qubits, self.budget.significant if self.budget else []
        slow = {part.qubits for part in parts if part.cause == "slow noise"}
        for row in table.sort_values("physical_qubit" if physical else "qubit").to_dict("records"):
            cell = self._places({"qubits": (row["qubit"],)})
            cell |= {
                "flag": flags(row),
                "T1": self._beside_reported(row, "t1", 1e6, "µs"),
                "T2": self._beside_reported(row, "t2", 1e6, "µs"),
                "detuning": _measured(row, "detuning", 1e-3, "kHz"),
            }
            if not brief:
                cell |= {
                    "slow noise σ": _slow_noise(row, self.duration, (row["qubit"],) in slow),
                    "leakage": _measured(row, "leakage", 100, "%"),
                    "readout error": self._beside_reported(row, "readout_error", 100, "%"),
                }
            cells.append(cell)
        return _tabulated(cells)

    def _beside_reported(self, row: Row, column: str, factor: float, unit: str) -> str:
        measured = _measured(row, column, factor, unit, "unresolved")
        figure = qubit_figure(self.noise._results, row["qubit"], column)
        if not measured or math.isnan(figure):
            return measured
        return f"{measured} ({rounded(factor * figure, 3)})"

    def _places(self, row: Row) -> dict[str, str]:
        """Return a row's qubits under a heading that names their numbering, or under two."""
        physical, inside = self.noise.physical_qubits, listed(row["qubits"])
        if physical is None:
            return {"qubits": inside}
        shown = listed(physical[qubit] for qubit in row["qubits"])
        return {"physical qubits": shown, LAYER_COLUMN: inside * renumbered(physical)}

    def _worst_term(self, gate: Row) -> dict[str, str]:
        """Return a gate's most costly term with its cost, which may be little of the gate's."""
        name = loss = ""
        for row in self._significant:
            if not set(row["qubits"]).isdisjoint(gate["qubits"]):
                amount = frequency(row, self.duration) or size(row)
                name = f"{plain_name(row)} on {listed(shown_qubits(row))}: {amount}"
                loss = f"{rounded(100 * cost(row))} %"
                break
        return {"most costly significant term": name, "its infidelity": loss}


def overview(layers: Sequence[LayerReport]) -> Table:
    """Return a row for each of several layers."""
    cells = []
    for layer in layers:
        verdict, gates = layer.assessment, layer.ranked_gates
        compared = gates.reported.notna().sum() * (verdict.level != "bad")
        cells.append(
            {
                "layer": layer.source["layer"],
                "process fidelity": str(layer.noise.process_fidelity),
                "can it be trusted?": _TRUST[verdict.level],
                "largest cause": " or ".join(verdict.causes) or "not resolved",
                "worse than reported": (
                    f"{gates.worse.sum()} of {compared}" if compared else "not compared"
                ),
            }
        )
    return _tabulated(cells)


def listed(qubits: Iterable[int]) -> str:
    """Return qubits with spaces between them, which no spreadsheet takes for a number or a date."""
    return " ".join(map(str, qubits))


def _measured(row: Row, column: str, factor: float, unit: str, unknown: str = "") -> str:
    if column not in row:
        return ""
    if math.isnan(row[column]):
        return unknown
    return in_units(row[column], row[f"{column}_stderr"], factor, unit)


def _figure(value: float, factor: float, unit: str) -> str:
    return "" if math.isnan(value) else f"{rounded(factor * value, 3)} {unit}"


def _slow_noise(row: Row, duration: float | None, significant: bool) -> str:
    """Return the spread σ of the slow angle or frequency, or else an upper limit.

    σ has half the relative error of σ², so it would make chance look like a finding. It is given
    only where σ² is significant among all the parts of the budget.
    """
    variance, error = row["slow_noise"], row["slow_noise_stderr"]
    if math.isnan(variance):
        return ""
    factor, unit = (1e3, "mrad") if duration is None else (1e-3 / (2 * math.pi * duration), "kHz")
    if not significant:
        return f"< {rounded(factor * math.sqrt(max(variance, 0) + _RESOLVED * error))} {unit}"
    return in_units(math.sqrt(variance), error / math.sqrt(4 * variance), factor, unit)


def _tabulated(rows: Sequence[dict[str, str]]) -> Table:
    """Return a heading and rows, without the columns that are empty."""
    names = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
    names.sort(key=lambda name: name == LAYER_COLUMN)
    return [names, *([row[name] for name in names] for row in rows)]
