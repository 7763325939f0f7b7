"""The results of the measurements inside a layer, packed.

Each shot takes whole bytes. Its bit r × m + j is the record of the j-th of the m measured qubits in
repetition r, with bit i in place i % 8 of byte i // 8. The shots follow each other, setting by
setting. Calibration rows and pulses rows hold no layer, and so no records.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._file_formats.record import PULSES, Records
from qiskit_lowdeg._snapshots.settings import Settings, in_range

NO_RECORDS = Records((), np.zeros(0, np.uint8))


class RecordsOfDepth(NamedTuple):
    """The records of all shots of one depth, as ``bits[shot, byte]``."""

    qubits: tuple[int, ...]
    depth: int
    bits: np.ndarray

    def of_qubit(self, qubit: int) -> np.ndarray:
        """Return one qubit's records, with the shape (shots, repetitions)."""
        places = np.arange(self.depth) * len(self.qubits) + self.qubits.index(qubit)
        return self.bits.take(places // 8, axis=1) >> (places % 8).astype(np.uint8) & 1


def layers_of(settings: Settings) -> np.ndarray:
    """Return how many layers each setting holds."""
    return settings.repetitions.astype(np.int64) * (settings._kinds != PULSES)


def _sizes(settings: Settings, shots: np.ndarray, count: int) -> np.ndarray:
    return -(-layers_of(settings) * count // 8) * shots


def checked_records(records: Records, settings: Settings, shots: np.ndarray) -> Records:
    """Return the records if they fit the settings and their shots."""
    qubits = as_qubits(records.qubits, settings.num_qubits, "the records")
    if list(qubits) != sorted(qubits):
        raise ValueError(f"The qubits of the records must ascend, but are {list(qubits)}.")
    expected = (int(_sizes(settings, shots, len(qubits)).sum()),)
    if records.bits.dtype != np.uint8 or records.bits.shape != expected:
        raise ValueError(f"The packed records have shape {records.bits.shape}, not {expected}.")
    return Records(qubits, records.bits)


def by_setting(records: Records, settings: Settings, shots: np.ndarray) -> list[np.ndarray]:
    """Return a view of each setting's bytes."""
    return np.split(records.bits, np.cumsum(_sizes(settings, shots, len(records.qubits)))[:-1])


def select_records(
    records: Records, settings: Settings, shots: np.ndarray, chosen: np.ndarray
) -> Records:
    """Return the records of the settings that a mask chooses."""
    if not records.qubits:
        return records
    parts = by_setting(records, settings, shots)
    kept = [parts[row] for row in np.flatnonzero(chosen)]
    return Records(records.qubits, np.concatenate([NO_RECORDS.bits, *kept]))


def join_records(parts: Sequence[Records]) -> Records:
    """Return the records of several runs, one after another."""
    if len(recorded := {part.qubits for part in parts}) > 1:
        raise ValueError(f"The runs have records of different qubits: {sorted(recorded)}.")
    return Records(parts[0].qubits, np.concatenate([part.bits for part in parts]))


def pack_records(records: Mapping[int, Any], settings: Settings, shots: np.ndarray) -> Records:
    """Pack what :func:`unpack_records` returns."""
    if not isinstance(records, Mapping):
        raise ValueError("records must be a dictionary, with a list of arrays for each qubit.")
    qubits, parts = tuple(sorted(as_qubits(list(records), settings.num_qubits, "records"))), []
    if not qubits:
        return NO_RECORDS
    if any(len(records[qubit]) != settings.num_settings for qubit in qubits):
        raise ValueError(f"records needs an array for each of {settings.num_settings} settings.")
    for row, shape in enumerate(zip(shots.tolist(), layers_of(settings).tolist(), strict=True)):
        bits = np.zeros((*shape, len(qubits)), np.uint8)
        for place, qubit in enumerate(qubits):
            given = in_range(records[qubit][row], name := f"records[{qubit}][{row}]", 1)
            if given.shape != shape and (given.size or bits.size):
                raise ValueError(f"{name} has shape {given.shape}, not (shots, layers) = {shape}.")
            bits[:, :, place] = given.reshape(shape)
        flat = bits.reshape(shape[0], shape[1] * len(qubits))
        parts.append(np.packbits(flat, axis=1, bitorder="little").ravel())
    return Records(qubits, np.concatenate(parts))


def unpack_records(
    records: Records, settings: Settings, shots: np.ndarray
) -> dict[int, list[np.ndarray]]:
    """Return, for each measured qubit and each setting, an array of shape (shots, layers)."""
    parts = [
        RecordsOfDepth(
            records.qubits, depth, bits.reshape(count, -(-depth * len(records.qubits) // 8))
        )
        for bits, depth, count in zip(
            by_setting(records, settings, shots), layers_of(settings), shots, strict=True
        )
    ]
    return {qubit: [part.of_qubit(qubit) for part in parts] for qubit in records.qubits}
