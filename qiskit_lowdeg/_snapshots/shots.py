"""Shots as packed bits: one row per shot, in which qubit q is bit q % 8 of byte q // 8."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_lowdeg._snapshots.settings import in_range

MAX_SHOTS = 2**40
MAX_JOB = 2**31

_MIRRORED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8)


def mirror(bits: np.ndarray, num_qubits: int) -> np.ndarray:
    """Exchange the bits of qubits q and n - 1 - q in every row, without unpacking them."""
    mirrored = _MIRRORED_BYTES[bits[:, ::-1]]
    if padding := -num_qubits % 8:
        carried = mirrored[:, 1:] << (8 - padding)
        mirrored >>= padding
        mirrored[:, :-1] |= carried
    return np.ascontiguousarray(mirrored)


def renumber_jobs(runs: list[np.ndarray]) -> np.ndarray:
    """Join the job numbers of several runs so that they count up from 0 without gaps."""
    jobs: list[np.ndarray] = []
    for numbers in runs:
        first = jobs[-1].max() + 1 if jobs else 0
        jobs.append(first + np.unique(numbers, return_inverse=True)[1])
    return np.concatenate(jobs)


def pack(outcomes: Any, num_settings: int, num_qubits: int) -> tuple[np.ndarray, Any]:
    """Return the packed bits and the shots per setting."""
    expected = f"({num_settings}, shots, {num_qubits})"
    if not isinstance(outcomes, (list, tuple)):
        outcomes = np.asarray(outcomes)
        if outcomes.ndim != 3 or outcomes.shape[::2] != (num_settings, num_qubits):
            raise ValueError(f"outcomes has shape {outcomes.shape}, but should have {expected}.")
        packed = np.packbits(in_range(outcomes, "outcomes", 1), axis=-1, bitorder="little")
        return packed.reshape(-1, packed.shape[-1]), outcomes.shape[1]
    if len(outcomes) != num_settings:
        raise ValueError(f"outcomes has {len(outcomes)} settings, but should have {expected}.")
    rows = []
    for index, shots in enumerate(outcomes):
        array = in_range(shots, f"outcomes[{index}]", 1)
        if array.size and array.shape[1:] != (num_qubits,):
            raise ValueError(
                f"outcomes[{index}] has shape {array.shape}, but should have (shots, {num_qubits})."
            )
        array = array.astype(np.uint8).reshape(-1, num_qubits)
        rows.append(np.packbits(array, axis=-1, bitorder="little"))
    return np.concatenate(rows), [len(row) for row in rows]
