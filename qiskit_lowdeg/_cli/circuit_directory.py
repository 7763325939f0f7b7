"""The directory of a circuit's run: a run's directory for each layer, and their joint results."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path

from qiskit_lowdeg._cli.directory import (
    CIRCUIT_MANIFEST,
    Directory,
    Job,
    RunDirectory,
    read_json,
    write_json,
)
from qiskit_lowdeg._file_formats.archive import check_version

FORMAT = "qiskit-lowdeg circuit run"
VERSION = 1


@dataclass
class CircuitManifest:
    """The contents of ``circuit.json``; docs/formats.md describes them."""

    circuit_name: str
    num_layers: int
    provisional: dict[str, str] = field(default_factory=dict)


def layer_path(path: Path, index: int) -> Path:
    """Return where a circuit's run keeps a layer; the first has the index 0 and the number 1."""
    return path / f"layer-{index + 1}"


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
        file = self.path / CIRCUIT_MANIFEST
        fields = read_json(file)
        if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
            raise ValueError(f"{file} is not the manifest of a circuit's run.")
        check_version(fields.pop("version", None), VERSION, str(file))
        try:
            manifest = CircuitManifest(**fields)
        except TypeError as error:
            raise ValueError(f"{file} is damaged ({error}).") from None
        if not isinstance(manifest.num_layers, int) or manifest.num_layers < 1:
            raise ValueError(f"{file} is damaged (num_layers is {manifest.num_layers!r}).")
        return manifest

    def save(self) -> None:
        """Store which results are provisional."""
        _write_manifest(self.path, self.manifest)

    def unfinished(self) -> list[Job]:
        """Return the jobs of all layers whose data are not stored."""
        return [job for run in self.runs for job in run.unfinished()]


def _write_manifest(path: Path, manifest: CircuitManifest) -> None:
    write_json(path / CIRCUIT_MANIFEST, {"format": FORMAT, "version": VERSION, **asdict(manifest)})
