"""The manifests of a layer's run and of a circuit's."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qiskit_lowdeg._file_formats.archive import check_version

MANIFEST, FORMAT, VERSION = "run.json", "qiskit-lowdeg run", 3
CIRCUIT_MANIFEST, CIRCUIT_FORMAT, CIRCUIT_VERSION = "circuit.json", "qiskit-lowdeg circuit run", 1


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
    layer_times: list[dict[str, Any]] | None = None
    tag: str | None = None


@dataclass
class CircuitManifest:
    """The contents of ``circuit.json``; docs/formats.md describes them."""

    circuit_name: str
    num_layers: int
    provisional: dict[str, str] = field(default_factory=dict)


def layer_path(path: Path, index: int) -> Path:
    """Return where a circuit's run keeps a layer; the first has the index 0 and the number 1."""
    return path / f"layer-{index + 1}"


def read_json(path: Path) -> Any:
    """Return a JSON file's contents, or raise a ``ValueError`` that names the file."""
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}).") from None


def read_manifest(path: Path) -> Manifest:
    """Return the contents of a ``run.json`` of any version."""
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


def read_circuit_manifest(file: Path) -> CircuitManifest:
    """Return the contents of a ``circuit.json``."""
    fields = read_json(file)
    if not isinstance(fields, dict) or fields.pop("format", None) != CIRCUIT_FORMAT:
        raise ValueError(f"{file} is not the manifest of a circuit's run.")
    check_version(fields.pop("version", None), CIRCUIT_VERSION, str(file))
    try:
        manifest = CircuitManifest(**fields)
    except TypeError as error:
        raise ValueError(f"{file} is damaged ({error}).") from None
    if not isinstance(manifest.num_layers, int) or manifest.num_layers < 1:
        raise ValueError(f"{file} is damaged (num_layers is {manifest.num_layers!r}).")
    return manifest
