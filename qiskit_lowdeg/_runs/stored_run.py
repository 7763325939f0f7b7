"""Reading a run's directory: its layer, and the data that have arrived."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._file_formats.archive import NewerFormat
from qiskit_lowdeg._file_formats.layer_file import read_layer
from qiskit_lowdeg._runs.manifest import (
    CIRCUIT_MANIFEST,
    MANIFEST,
    Job,
    Manifest,
    layer_path,
    read_circuit_manifest,
    read_manifest,
)
from qiskit_lowdeg._runs.provenance import UNKNOWN_TIMING, in_order_of_time, snapshot_metadata
from qiskit_lowdeg._snapshots.records import join_records
from qiskit_lowdeg._snapshots.settings import join_settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots

LAYER, SETTINGS, SNAPSHOTS, PARTS = "layer.qpy", "settings.json", "snapshots.npz", "jobs"


class StoredRun:
    """An existing run of one layer."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = self._read_manifest()
        self._readable: set[Path] = set()

    def _read_manifest(self) -> Manifest:
        return read_manifest(self.path / MANIFEST)

    def layer(self) -> QuantumCircuit:
        """Return the layer."""
        return read_layer(self.path / LAYER)[0]

    def _part(self, job: Job) -> Path:
        return self.path / PARTS / f"{job.start}-{job.stop}.npz"

    def _holds_data(self, path: Path) -> bool:
        if not path.exists():
            return False
        if path not in self._readable:
            try:
                Snapshots.load(path)
            except NewerFormat:
                raise
            except ValueError:
                return False
            self._readable.add(path)
        return True

    def unfinished(self) -> list[Job]:
        """Return the jobs whose data are not stored, or are in a damaged file."""
        if self._holds_data(self.path / SNAPSHOTS):
            return []
        return [job for job in self.manifest.jobs if not self._holds_data(self._part(job))]

    def damage(self) -> list[str]:
        """Return a sentence on each file of data that is needed, but cannot be read."""
        paths = [self._part(job) for job in self.unfinished()]
        paths += [self.path / SNAPSHOTS] if paths else []
        return [f"{path} is truncated or damaged." for path in paths if path.exists()]

    def snapshots(self) -> tuple[Snapshots, list[str]]:
        """Return the data that are stored, and notes on the run and on what is missing."""
        jobs, notes = self.manifest.jobs, list(self.manifest.notes)
        if self._holds_data(self.path / SNAPSHOTS):
            whole = Snapshots.load(self.path / SNAPSHOTS)
            whole.metadata = snapshot_metadata(vars(self.manifest)) | whole.metadata
            return whole, notes
        missing, resume = self.unfinished(), f"'lowdeg run --resume {self.path}'"
        if damage := " ".join(self.damage()):
            damage = f" {damage} Fetching a job's result again costs nothing."
        if len(missing) == len(jobs):
            state = "that can be read" if damage else "yet"
            raise ValueError(
                f"{self.path} holds no data {state}.{damage} Fetch them with {resume}."
            )
        if missing:
            notes.append(
                f"{sum(len(job.rows) for job in missing)} of {jobs[-1].stop} settings are missing, "
                f"because the run is unfinished; {resume} finishes it.{damage}"
                + "".join(f" {job.problem}" for job in missing if job.problem)
            )
        return self._joined([job for job in jobs if job not in missing]), notes

    def _joined(self, jobs: list[Job]) -> Snapshots:
        parts = [Snapshots.load(self._part(job)) for job in jobs]
        timing = [
            part.metadata.get("timing", [{"job_id": job.id, **UNKNOWN_TIMING}])[0]
            for job, part in zip(jobs, parts, strict=True)
        ]
        sizes = [part.num_settings for part in parts]
        numbers, timing = in_order_of_time(np.repeat(np.arange(len(parts)), sizes), timing)
        return Snapshots._from_packed(
            join_settings([part.settings for part in parts], of_one_run=True),
            np.concatenate([part._bits for part in parts]),
            np.concatenate([part.shots for part in parts]),
            jobs=numbers,
            ordered=all(part._ordered for part in parts),
            metadata={**snapshot_metadata(vars(self.manifest)), "timing": timing},
            records=join_records([part._records for part in parts]),
        )


def runs_in(path: Path) -> list[StoredRun]:
    """Return the run in a directory, or those of a circuit's layers."""
    if not (path / CIRCUIT_MANIFEST).is_file():
        return [StoredRun(path)]
    count = read_circuit_manifest(path / CIRCUIT_MANIFEST).num_layers
    return [StoredRun(layer_path(path, index)) for index in range(count)]
