"""The directory of a circuit's run: a run's directory for each layer, and their joint results."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

from qiskit_lowdeg._cli.directory import Directory, RunDirectory, write_json
from qiskit_lowdeg._runs.manifest import (
    CIRCUIT_FORMAT,
    CIRCUIT_MANIFEST,
    CIRCUIT_VERSION,
    CircuitManifest,
    Job,
    layer_path,
    read_circuit_manifest,
)


class CircuitDirectory(Directory):
    """An existing run of a circuit's layers.

    Attributes:
        runs: The directory of each layer.
    """

    manifest: CircuitManifest

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.runs = [RunDirectory(layer_path(path, i)) for i in range(self.manifest.num_layers)]

    @classmethod
    def create(cls, path: Path, circuit_name: str, num_layers: int) -> CircuitDirectory:
        """Join the layers whose directories stand in ``path``."""
        _write_manifest(path, CircuitManifest(circuit_name, num_layers))
        return cls(path)

    def _read_manifest(self) -> CircuitManifest:
        return read_circuit_manifest(self.path / CIRCUIT_MANIFEST)

    def save(self) -> None:
        """Store which results are provisional."""
        _write_manifest(self.path, self.manifest)

    def unfinished(self) -> list[Job]:
        """Return the jobs of all layers whose data are not stored."""
        return [job for run in self.runs for job in run.unfinished()]


def _write_manifest(path: Path, manifest: CircuitManifest) -> None:
    heading = {"format": CIRCUIT_FORMAT, "version": CIRCUIT_VERSION}
    write_json(path / CIRCUIT_MANIFEST, heading | asdict(manifest))
