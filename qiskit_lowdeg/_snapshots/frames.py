"""The Pauli gates between the repetitions of a layer, as one array for all settings.

The array has one row for each repetition of each setting, in order, and one column per qubit.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._file_formats.limits import check_frame_size

_Z = 3


def check_z_frames(frames: np.ndarray, offsets: np.ndarray, chosen: np.ndarray) -> None:
    """Refuse a chosen setting unless each qubit has nothing or a Z after every repetition."""
    for row in np.flatnonzero(chosen & (np.diff(offsets) > 0)):
        paulis = frames[offsets[row] : offsets[row + 1]]
        wrong = (paulis != paulis[0]).any(axis=0) | (paulis[0] % _Z != 0)
        if wrong.any():
            raise ValueError(
                "With interleave='z', and in the repeated rows of a mixed run, a qubit has either "
                "nothing (0) or a Z (3) after every repetition of a setting, but the frames of "
                f"setting {row} differ from that on qubit {wrong.argmax()}."
            )


def draw_frames(
    interleave: str, repetitions: np.ndarray, num_qubits: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the frames of settings with these repetitions."""
    if interleave == "twirl":
        return rng.integers(4, size=(int(repetitions.sum()), num_qubits), dtype=np.uint8)
    chosen = rng.integers(2, size=(len(repetitions), num_qubits), dtype=np.uint8)
    return np.repeat(chosen * np.uint8(_Z), repetitions, axis=0)


def select_frames(frames: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the frames of the listed settings, in that order."""
    check_frame_size(int(np.diff(offsets)[rows].sum()), frames.shape[1])
    return np.concatenate([frames[:0], *(frames[offsets[row] : offsets[row + 1]] for row in rows)])
