"""From the framework's raw results to snapshots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_lowdeg._experiment import record
from qiskit_lowdeg._experiment.backends import is_mock
from qiskit_lowdeg._experiment.collection import packed_entries
from qiskit_lowdeg._experiment.independence import independent_shots
from qiskit_lowdeg._experiment.retrieval import PatientJob
from qiskit_lowdeg._file_formats.record import Records
from qiskit_lowdeg._internals import Intercepting
from qiskit_lowdeg._runs.provenance import (
    DRY_RUN,
    UNKNOWN_TIMING,
    in_order_of_time,
    snapshot_metadata,
)
from qiskit_lowdeg._snapshots.records import layers_of
from qiskit_lowdeg._snapshots.snapshots import Snapshots


# Stored JSON names this class by its module, so it stays here.
class PackedData(Intercepting, ExperimentData):
    """Experiment data that outlast a dropped request, and keep a sampler's shots packed.

    ``packed_memory`` takes the place of ``memory`` and ``counts``. Strings take about twenty times
    the memory, and most of the time that a wide run spends here.
    """

    def _awaited(self, job: Any) -> Any:
        return PatientJob(job)

    def _entries(self, result: Any, job_id: str) -> list[dict] | None:
        return packed_entries(result, job_id)


def read_snapshots(
    data: ExperimentData, reasons: Mapping[str, str] | None = None
) -> tuple[Snapshots, list[str]]:
    """Return the shots that have arrived, in the order of their settings, without analysing them.

    Call ``data.block_for_results()`` first if jobs may still be running. The shots of a setting
    stay in the order in which the backend returned them, which is that of time.

    Args:
        data: The experiment's data.
        reasons: Why jobs have no result, by their ids.

    Returns:
        The snapshots, and notes on what is missing or was left out, for ``estimate_noise``.

    Raises:
        ValueError: If there are no shots, if some belong to another experiment, or if a simulator
            repeated its random numbers.
    """
    if "settings" not in data.metadata or "checksum" not in data.metadata:
        raise ValueError(
            "These data do not describe a LowDegreeNoiseTomography. Collect its jobs in "
            "ExperimentData(experiment=experiment)."
        )
    settings = record.decode(data.metadata["settings"])
    recorded = tuple(data.metadata.get("recorded_qubits", ()))
    widths = (settings.num_qubits + layers_of(settings) * len(recorded)).tolist()
    found: dict[int, np.ndarray] = {}
    job_of: dict[int, str] = {}
    details: dict[str, dict] = {}
    unchecked: list[dict] = []
    repeats = set()
    ordered = True
    silent = dict.fromkeys(data.job_ids, "") | dict(reasons or {})
    for datum in sorted(data.data(), key=lambda datum: str(datum.get("job_id"))):
        job_id = str(datum.get("job_id"))
        metadata = datum.get("metadata", {})
        if metadata.get("checksum") != data.metadata["checksum"]:
            raise ValueError(
                f"Job {datum.get('job_id')} ran another layer, other qubits or other settings than "
                "this experiment's. Rebuild the experiment from the config() that was saved when "
                "the job was submitted."
            )
        if "missing" in metadata:
            silent.setdefault(job_id, metadata["missing"])
            continue
        if "packed_memory" in metadata:  # where a batch has kept it
            datum = {**datum, "packed_memory": metadata["packed_memory"]}
        details[job_id] = metadata.get("job") or details.get(job_id, {})
        ordered &= "memory" in datum or "packed_memory" in datum
        rows = [int(row) for row in metadata["settings"]]
        size = -(-widths[rows[0]] // 8)
        for row, bits in zip(rows, _packed(datum, len(rows), size), strict=True):
            if row not in found:
                found[row], job_of[row] = bits, job_id
            elif not np.array_equal(found[row], bits):
                repeats.add(row)
        if not metadata.get("independent"):
            unchecked.append(datum)
    causes = _causes({job: reason for job, reason in silent.items() if job not in details})
    if not found:
        raise ValueError(f"There are no shots to analyse.{causes}")
    found = dict(sorted(found.items()))
    notes: list[str] = []
    records = {}
    for row, bits in found.items() if recorded else ():
        found[row], records[row] = _without_records(bits, settings.num_qubits, widths[row])
    if unchecked and data.metadata["simulated"]:
        found, notes = independent_shots(found, unchecked, settings.num_qubits, data.metadata)
    if len(found) < settings.num_settings:
        notes.append(_missing(settings.repetitions, list(found)) + causes)
    if repeats:
        notes.append(
            f"{len(repeats)} settings were run more than once, and one run of each is used. To "
            "pool runs, analyse each and join them with Snapshots.concatenate."
        )
    harmful = {
        path: harm for job in details.values() for path, harm in job.get("harmful", {}).items()
    }
    notes += [
        f"The sampler ran with {path}, which {harm}, so these results are not those of the layer "
        "as it was given."
        for path, harm in harmful.items()
    ]
    kept = snapshot_metadata(data.metadata) | ({"dry_run": True} if is_mock(data.backend) else {})
    if kept.get("dry_run"):
        notes.insert(0, DRY_RUN)
    job_ids = list(dict.fromkeys(job_of[row] for row in found))
    timing = [{"job_id": job, **details[job].get("timing", UNKNOWN_TIMING)} for job in job_ids]
    place = {job: index for index, job in enumerate(job_ids)}
    jobs, kept["timing"] = in_order_of_time([place[job_of[row]] for row in found], timing)
    settings = settings._rows(list(found))
    shots = [len(bits) for bits in found.values()]
    bits = np.concatenate(list(found.values()))
    bits ^= np.repeat(np.packbits(settings.meas_sign, axis=1, bitorder="little"), shots, axis=0)
    parts = [part[: len(found[row])].ravel() for row, part in records.items()]
    inner = Records(recorded, np.concatenate(parts)) if recorded else None
    snapshots = Snapshots._from_packed(
        settings, bits, shots, jobs=jobs, ordered=ordered, metadata=kept, records=inner
    )
    return snapshots, notes


def _without_records(bits: np.ndarray, num_qubits: int, width: int) -> list[np.ndarray]:
    """Split a setting's packed shots into the final bits and the records that follow them."""
    parts = np.split(np.unpackbits(bits, axis=1, count=width, bitorder="little"), [num_qubits], 1)
    return [np.packbits(part, axis=1, bitorder="little") for part in parts]


def _packed(datum: dict, settings: int, size: int) -> np.ndarray:
    """Return a datum's detector bits, with shape (settings, shots, bytes)."""
    if "packed_memory" in datum:
        return datum["packed_memory"]
    if "memory" in datum:
        memory = datum["memory"]
    elif settings == 1 and "counts" in datum:
        memory = [key for key, count in sorted(datum["counts"].items()) for _ in range(count)]
        np.random.default_rng(int(datum["metadata"]["settings"][0])).shuffle(memory)
    else:
        memory = []
    if not len(memory) or len(memory) % settings or not isinstance(memory[0], str):
        raise ValueError(f"Job {datum.get('job_id')} lacks the bits of its separate shots.")
    base = 16 if memory[0].startswith("0x") else 2
    flat = b"".join(int(shot.replace(" ", ""), base).to_bytes(size, "little") for shot in memory)
    return np.frombuffer(flat, np.uint8).reshape(settings, -1, size)


def _missing(repetitions: np.ndarray, rows: list[int]) -> str:
    lost = Counter(np.delete(repetitions, rows).tolist())
    depths = ", ".join(f"{count} with repetitions {depth}" for depth, count in sorted(lost.items()))
    return (
        f"{lost.total()} of {len(repetitions)} settings are missing ({depths}); the rest are "
        "analysed."
    )


def _causes(silent: Mapping[str, str]) -> str:
    return "".join(
        f" Job {job} gave no data{': ' * bool(reason)}{reason}."
        for job, reason in sorted(silent.items())
    )
