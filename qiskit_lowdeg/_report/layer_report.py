"""What the sections and the verdict on one layer draw on, each worked out once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pandas import DataFrame

from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report import reported, scope, wording
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._report.document import Picture
from qiskit_lowdeg._report.wording import Row
from qiskit_lowdeg._results.budget import ErrorBudget, error_budget


@dataclass
class LayerReport:
    """One layer's results, ready to be put into words.

    Attributes:
        noise: The results.
        source: Facts to show, by name. ``"layer"`` is the layer's name in every output.
        false_alarm: The chance that shot noise alone makes any term significant.
        qubits: The table of ``qubits()``, if it is to be shown.
        draw: Gives the figures by name.
        notes: Warnings that do not come from the data, and so do not touch the verdict.
    """

    noise: DiagnosedResults
    source: dict[str, str] = field(default_factory=dict)
    false_alarm: float = FALSE_ALARM
    qubits: DataFrame = field(default_factory=DataFrame)
    draw: Callable[[], dict[str, Picture]] = dict
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        options, self.snapshots = self.noise.options, self.noise.data.run
        self.physical, self.duration = options.physical_qubits, options.duration
        self.couplers = {tuple(sorted(pair)) for pair in options.coupling_map or ()}

    @cached_property
    def budget(self) -> ErrorBudget | None:
        """The shares of the infidelity."""
        return error_budget(self.noise)

    @cached_property
    def gates(self) -> DataFrame:
        """The gates beside the backend's figures, those that need attention first."""
        return reported.gates_beside_reported(self.noise)

    @cached_property
    def gate_rows(self) -> list[Row]:
        """The same as rows, with a directed gate's qubits in its own order."""
        return reported.shown_gates(self.noise, self.gates)

    @cached_property
    def errors(self) -> DataFrame:
        """The table of all terms, which is slow to build for a wide layer."""
        return self.noise.errors(self.false_alarm)

    @cached_property
    def terms(self) -> list[Row]:
        """The significant terms, the most costly first."""
        table = self.noise.significant if self.false_alarm == FALSE_ALARM else self.errors
        return wording.by_size(list(table[table.significant].to_dict("records")))

    @cached_property
    def sound_terms(self) -> list[Row]:
        """Those of them whose error bars hold, and which are not negative probabilities."""
        return [
            row
            for row in self.terms
            if not (reported.unreliable(row["flag"]) or "strong" in row["flag"])
            and (row["kind"] != "pauli" or row["value"] > 0)
        ]

    @cached_property
    def caveats(self) -> list[str]:
        """What this kind of run cannot show, and which of its rotations may not be the layer's."""
        data = self.noise.data
        count = sum(scope.may_be_pulses(data, row) for row in self.terms)
        found = self.noise.scope.limit, scope.pulses_note(data, count) * bool(count)
        return [text for text in found if text]

    @property
    def warnings(self) -> list[str]:
        """The notes, and then the results' warnings."""
        return [*self.notes, *self.noise.warnings]

    @property
    def infidelity(self) -> str:
        """The layer's infidelity in words."""
        fidelity = self.noise.process_fidelity
        return wording.amount(1 - fidelity.value, fidelity.stderr)

    @property
    def size(self) -> str:
        """The amount of data in words."""
        data = self.snapshots
        kinds = {
            "": data.settings._of_kind("repeated"),
            "; twirled ": data.settings._of_kind("twirled"),
        }
        depths = "".join(
            name + ", ".join(map(str, sorted(set(rows.repetitions.tolist()))))
            for name, rows in kinds.items()
            if rows is not None
        )
        return f"{data.num_settings:,} settings, {data.shots.sum():,} shots, repetitions {depths}"

    def gates_on(self, qubits: Iterable[int]) -> list[Row]:
        """Return the gates and idle qubits that hold any of some qubits."""
        wanted = set(qubits)
        return [row for row in self.gate_rows if not wanted.isdisjoint(row["qubits"])]

    def where(self, qubits: Iterable[int]) -> str:
        """Return qubits for a sentence."""
        return wording.where(qubits, self.physical)

    def described(self, term: Row) -> str:
        """Return a term for a sentence."""
        return f"{wording.sized(term, self.duration)} on {self.where(term['qubits'])}"
