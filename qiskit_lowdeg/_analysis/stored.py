"""Stored data, with all that their analysis needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from qiskit_lowdeg._analysis.estimate_noise import estimate_noise
from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._runs.provenance import DRY_RUN
from qiskit_lowdeg._runs.stored_run import StoredRun
from qiskit_lowdeg._snapshots.snapshots import Snapshots


class Stored(NamedTuple):
    """Data, and what is known of how they were taken. ``edges`` are on physical qubits."""

    layer: QuantumCircuit
    snapshots: Snapshots
    physical_qubits: Sequence[int] | None
    source: dict[str, str]
    notes: list[str]
    edges: list[list[int]] | None = None

    @classmethod
    def of_run(cls, run: StoredRun) -> Stored:
        """Return whatever data a run's directory holds."""
        manifest = run.manifest
        snapshots, notes = run.snapshots()
        source = {
            "layer": manifest.layer_name,
            "backend": manifest.backend,
            "date": manifest.created,
        }
        qubits, edges = manifest.physical_qubits, manifest.coupling_map
        return cls(run.layer(), snapshots, qubits, source, notes, edges)

    def estimate(self, **options: Any) -> NoiseEstimate:
        """Analyse the data, by default with the couplers and the duration that they keep."""
        kept = self.snapshots.metadata
        for name in "coupling_map", "duration":
            options.setdefault(name, kept.get(name))
        notes = [DRY_RUN] if kept.get("dry_run") else []
        notes += [*self.notes, *kept.get("table_warnings", ())]
        return estimate_noise(
            self.layer, self.snapshots, physical_qubits=self.physical_qubits, notes=notes, **options
        )
