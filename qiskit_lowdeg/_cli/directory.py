"""A run's directory: what was asked for, the jobs, and the raw data as they arrive."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qiskit import qpy

from qiskit_lowdeg._cli.new_directory import drafted, locked
from qiskit_lowdeg._file_formats.atomic import atomic_write
from qiskit_lowdeg._runs.manifest import FORMAT, MANIFEST, VERSION, Job, Manifest, read_json
from qiskit_lowdeg._runs.stored_run import LAYER, PARTS, SETTINGS, SNAPSHOTS, StoredRun
from qiskit_lowdeg._snapshots.snapshots import Snapshots

if TYPE_CHECKING:
    from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography

_RUN_OPTIONS = "rep_delay", "max_execution_time"


class Directory(ABC):
    """Where a command keeps a manifest and writes results. Every file is written atomically."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = self._read_manifest()

    @abstractmethod
    def _read_manifest(self) -> Any:
        """Return the manifest as it is stored."""

    @abstractmethod
    def save(self) -> None:
        """Store the manifest."""

    @abstractmethod
    def unfinished(self) -> list[Job]:
        """Return the jobs whose data are not stored."""

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other commands from submitting the same jobs."""
        with locked(self.path):
            self.manifest = self._read_manifest()
            yield

    def may_write(self, name: str) -> bool:
        """Whether a file of results is absent, or is an untouched one of the unfinished run."""
        path, digest = self.path / name, self.manifest.provisional.get(name)
        return not path.exists() or (digest is not None and _digest(path) == digest)

    def note_written(self, paths: Iterable[Path]) -> None:
        """Remember the results of an unfinished run, so that those of more data replace them."""
        before = dict(self.manifest.provisional)
        for path in paths:
            if path.exists() and self.unfinished():
                self.manifest.provisional[path.name] = _digest(path)
            elif not self.may_write(path.name):
                self.manifest.provisional.pop(path.name, None)
        if self.manifest.provisional != before:
            self.save()


class RunDirectory(StoredRun, Directory):
    """An existing run of one layer, which can be written and continued."""

    @classmethod
    def create(
        cls, path: Path, experiment: LowDegreeNoiseTomography, **source: Any
    ) -> RunDirectory:
        """Store an experiment. ``source`` names its layer and backend, as the manifest does."""
        metadata = experiment._metadata()
        keys = "coupling_map", "degree", "shots", "checksum", "dry_run", "duration", "reported"
        options = experiment.run_options
        manifest = Manifest(
            **source,
            **{key: metadata[key] for key in keys},
            run_options={name: options[name] for name in _RUN_OPTIONS if name in options},
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            physical_qubits=list(experiment.physical_qubits),
            options=dict(experiment.experiment_options),
            notes=metadata["notes"],
            twirl_timing=metadata["twirl_timing"],
            layer_times=metadata["layer_times"],
            jobs=[Job(rows.start, rows.stop) for rows in experiment._job_ranges()],
        )
        with drafted(path) as draft:
            (draft / PARTS).mkdir()
            with atomic_write(draft / LAYER) as file:
                qpy.dump(metadata["layer"], file)
            write_json(draft / SETTINGS, metadata["settings"])
            _write_manifest(draft, manifest)
        return cls(path)

    def save(self) -> None:
        """Store the state of the jobs."""
        _write_manifest(self.path, self.manifest)

    def experiment(self, backend: Any = None) -> LowDegreeNoiseTomography:
        """Rebuild the experiment with the very settings that it drew; with a backend, to run it."""
        from qiskit_lowdeg._experiment import record
        from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography

        manifest = self.manifest
        # Before version 3, which added this option, a twirl played an x pulse or none. Only on the
        # noiseless simulator does that make no difference.
        older = "twirled_repetitions" not in manifest.options and manifest.backend != "aer"
        if backend is not None and older and manifest.options.get("interleave") == "twirl":
            raise ValueError(
                f"{self.path} was begun by an earlier release, whose twirl had other pulses, so "
                "its remaining settings cannot be run now. Analyse the data that it has with "
                "'lowdeg analyze', or start a new run."
            )
        experiment = LowDegreeNoiseTomography(
            self.layer(), backend, manifest.physical_qubits, degree=manifest.degree
        )
        experiment.set_experiment_options(**manifest.options)
        experiment.set_run_options(
            shots=manifest.shots, dry_run=manifest.dry_run, **manifest.run_options
        )
        try:
            stored = read_json(self.path / SETTINGS)
        except (ValueError, FileNotFoundError):
            # The seed gives the same settings, unless the way they are drawn has changed since.
            if experiment._checksum() != manifest.checksum:
                raise
        else:
            experiment._drawn = record.decode(stored)
        if experiment._checksum() != manifest.checksum:
            raise ValueError(
                f"{LAYER} or {SETTINGS} in {self.path} has changed since the run began."
            )
        return experiment

    def store(self, job: Job, snapshots: Snapshots) -> None:
        """Store a job's data."""
        self._part(job).parent.mkdir(exist_ok=True)
        snapshots.save(self._part(job))

    def merge(self) -> None:
        """Replace the files of a finished run's jobs by one."""
        if not self._holds_data(whole := self.path / SNAPSHOTS):
            self.snapshots()[0].save(whole)
            if not self._holds_data(whole):
                raise ValueError(f"{whole} was written, but cannot be read back.")
            shutil.rmtree(self.path / PARTS)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _write_manifest(directory: Path, manifest: Manifest) -> None:
    write_json(directory / MANIFEST, {"format": FORMAT, "version": VERSION, **asdict(manifest)})


def write_json(path: Path, value: Any) -> None:
    """Write a JSON file in which each list of numbers is on one line."""
    text = re.sub(r"\[\n[-+.e0-9,\s]*\]", _on_one_line, json.dumps(value, indent=1))
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def _on_one_line(match: re.Match[str]) -> str:
    return json.dumps(json.loads(match[0]))
