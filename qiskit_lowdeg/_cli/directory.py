"""A run's directory: what was asked for, the jobs, and the raw data as they arrive."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from qiskit_lowdeg._cli.new_directory import CIRCUIT_MANIFEST, MANIFEST, drafted, locked
from qiskit_lowdeg._experiment.provenance import UNKNOWN_TIMING, in_order_of_time, snapshot_metadata
from qiskit_lowdeg._file_formats.archive import NewerFormat, check_version
from qiskit_lowdeg._file_formats.atomic import atomic_write
from qiskit_lowdeg._file_formats.layer_file import read_layer
from qiskit_lowdeg._snapshots.settings import join_settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots

if TYPE_CHECKING:
    from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography

FORMAT = "qiskit-lowdeg run"
VERSION = 3
LAYER, SETTINGS, SNAPSHOTS = "layer.qpy", "settings.json", "snapshots.npz"
_PARTS = "jobs"
_RUN_OPTIONS = "rep_delay", "max_execution_time"


@dataclass
class Job:
    """Consecutive settings that are submitted together.

    Attributes:
        id: The service's id for it, once it has one.
        submitting: Whether a submission began but gave no id, so that it may exist all the same.
        failed_ids: Earlier attempts.
        problem: Why the last attempt to fetch its data gave none.
        tag: The tag of a submission that gave no id, by which its job can be found.
        cap: The ``max_execution_time`` of the last attempt.
        capped: Whether the service stopped that attempt at its time limit.
    """

    start: int
    stop: int
    id: str | None = None
    submitting: bool = False
    failed_ids: list[str] = field(default_factory=list)
    problem: str | None = None
    tag: str | None = None
    cap: int | None = None
    capped: bool = False

    @property
    def rows(self) -> range:
        """The settings."""
        return range(self.start, self.stop)

    def retire(self) -> None:
        """Count the present attempt, if there is one, among those that failed."""
        if self.id is not None:
            self.failed_ids.append(self.id)
            self.id = None

    def accept(self, job_id: str) -> None:
        """Take the job that a submission made as the present attempt."""
        self.retire()
        self.id, self.tag, self.problem = job_id, None, None
        self.submitting = self.capped = False


@dataclass
class Manifest:
    """The contents of ``run.json``; docs/formats.md describes them."""

    created: str
    layer_name: str
    backend: str
    account: str | None
    fractional: bool
    physical_qubits: list[int]
    coupling_map: list[list[int]] | None
    degree: int
    shots: int
    options: dict[str, Any]
    checksum: str
    notes: list[str]
    jobs: list[Job]
    # Version 1 has none of these.
    run_options: dict[str, Any] = field(default_factory=dict)
    dry_run: bool = False
    duration: float | None = None
    reported: dict[str, Any] | None = None
    provisional: dict[str, str] = field(default_factory=dict)
    # From version 3. A run gets its tag with its first submission.
    twirl_timing: dict[str, float] | None = None
    tag: str | None = None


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


class RunDirectory(Directory):
    """An existing run of one layer."""

    manifest: Manifest

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._readable: set[Path] = set()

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
            jobs=[Job(rows.start, rows.stop) for rows in experiment._job_ranges()],
        )
        with drafted(path) as draft:
            (draft / _PARTS).mkdir()
            with atomic_write(draft / LAYER) as file:
                qpy.dump(metadata["layer"], file)
            write_json(draft / SETTINGS, metadata["settings"])
            _write_manifest(draft, manifest)
        return cls(path)

    def _read_manifest(self) -> Manifest:
        return _read_manifest(self.path / MANIFEST)

    def save(self) -> None:
        """Store the state of the jobs."""
        _write_manifest(self.path, self.manifest)

    def layer(self) -> QuantumCircuit:
        """Return the layer."""
        return read_layer(self.path / LAYER)[0]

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

    def _part(self, job: Job) -> Path:
        return self.path / _PARTS / f"{job.start}-{job.stop}.npz"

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

    def store(self, job: Job, snapshots: Snapshots) -> None:
        """Store a job's data."""
        self._part(job).parent.mkdir(exist_ok=True)
        snapshots.save(self._part(job))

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
        )

    def merge(self) -> None:
        """Replace the files of a finished run's jobs by one."""
        if not self._holds_data(whole := self.path / SNAPSHOTS):
            self.snapshots()[0].save(whole)
            if not self._holds_data(whole):
                raise ValueError(f"{whole} was written, but cannot be read back.")
            shutil.rmtree(self.path / _PARTS)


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


def read_json(path: Path) -> Any:
    """Return a JSON file's contents, or raise a ``ValueError`` that names the file."""
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}).") from None


def _read_manifest(path: Path) -> Manifest:
    if not path.exists() and path.with_name(CIRCUIT_MANIFEST).exists():
        raise ValueError(
            f"{path.parent} holds the layers of a circuit. Give the directory of one, such as "
            f"{path.with_name('layer-1')}."
        )
    fields = read_json(path) if path.is_file() else None
    if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
        raise ValueError(
            f"{path.parent} is not the directory of a run: it has no {MANIFEST} of ours."
        )
    check_version(version := fields.pop("version", None), VERSION, str(path))
    try:
        fields["jobs"] = [Job(**job) for job in fields["jobs"]]
        manifest = Manifest(**fields)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}).") from None
    for job in manifest.jobs if version < 3 else ():
        job.cap = manifest.run_options.get("max_execution_time")
        job.capped = "Error code 1305" in (job.problem or "")
    return manifest
