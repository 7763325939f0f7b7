"""From the framework's raw results to snapshots."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult
from qiskit_experiments.framework import ExperimentData

from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._experiment import record
from qiskit_lowdeg._experiment.independence import independent_shots


class PackedData(ExperimentData):
    """Experiment data that keep a sampler's shots packed, in place of ``memory`` and ``counts``.

    Strings take about twenty times the memory, and most of the time that a wide run spends here.
    ``packed_memory`` has shape (settings, shots, bytes), with qubit q in bit q % 8 of byte q // 8.
    """

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        if job_id is None or not isinstance(result, PrimitiveResult) or not all(map(_ours, result)):
            super()._add_result_data(result, job_id)
            return
        with self._result_data.lock:
            for pub in result:
                self._result_data.append(
                    {
                        "job_id": job_id,
                        "metadata": pub.metadata["circuit_metadata"],
                        "meas_level": 2,
                        "shots": pub.data.c.num_shots,
                        "packed_memory": np.ascontiguousarray(pub.data.c.array[..., ::-1]),
                    }
                )


def _ours(pub: Any) -> bool:
    bits = getattr(pub.data, "c", None)
    ours = "checksum" in pub.metadata.get("circuit_metadata", {})
    return ours and isinstance(bits, BitArray) and bits.ndim == 1


def read_snapshots(data: ExperimentData) -> tuple[Snapshots, list[str]]:
    """Return the shots that have arrived, in the order of their settings, without analysing them.

    Call ``data.block_for_results()`` first if jobs may still be running.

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
    size = -(-settings.num_qubits // 8)
    found: dict[int, np.ndarray] = {}
    unchecked: list[dict] = []
    repeats = set()
    for datum in sorted(data.data(), key=lambda datum: str(datum.get("job_id"))):
        metadata = datum.get("metadata", {})
        if metadata.get("checksum") != data.metadata["checksum"]:
            raise ValueError(
                f"Job {datum.get('job_id')} ran another layer, other qubits or other settings than "
                "this experiment's. Rebuild the experiment from the config() that was saved when "
                "the job was submitted."
            )
        rows = [int(row) for row in metadata["settings"]]
        for row, bits in zip(rows, _packed(datum, len(rows), size), strict=True):
            if row not in found:
                found[row] = bits
            elif not np.array_equal(found[row], bits):
                repeats.add(row)
        if not metadata.get("independent"):
            unchecked.append(datum)
    if not found:
        raise ValueError(f"There are no shots to analyse. {data.job_errors()}".strip())
    found = dict(sorted(found.items()))
    notes: list[str] = []
    if unchecked and data.metadata["simulated"]:
        found, notes = independent_shots(found, unchecked, settings.num_qubits, data.metadata)
    if len(found) < settings.num_settings:
        notes.append(_missing(data, settings.repetitions, list(found)))
    if repeats:
        notes.append(
            f"{len(repeats)} settings were run more than once, and one run of each is used. To "
            "pool runs, analyse each and join them with Snapshots.concatenate."
        )
    settings = settings._rows(list(found))
    shots = [len(bits) for bits in found.values()]
    bits = np.concatenate(list(found.values()))
    bits ^= np.repeat(np.packbits(settings.meas_sign, axis=1, bitorder="little"), shots, axis=0)
    return Snapshots._from_packed(settings, bits, shots), notes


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


def _missing(data: ExperimentData, repetitions: np.ndarray, rows: list[int]) -> str:
    lost = Counter(np.delete(repetitions, rows).tolist())
    depths = ", ".join(f"{count} with repetitions {depth}" for depth, count in sorted(lost.items()))
    silent = sorted(set(data.job_ids) - {datum.get("job_id") for datum in data.data()})
    return (
        f"{lost.total()} of {len(repetitions)} settings are missing ({depths}); the rest are "
        "analysed." + (f" Jobs that gave no data: {', '.join(silent)}." if silent else "")
    )
