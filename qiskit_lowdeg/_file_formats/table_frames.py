"""The ``frames`` column of a table: the Paulis after the repetitions, such as ``XZ IY ZZ``.

A cell lists one label per repetition. One that continues an earlier cell starts with the number of
repetitions before it, as in ``200: XZ IY``. For Z frames one label may stand for all.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from qiskit_lowdeg._file_formats import cells
from qiskit_lowdeg._file_formats.record import REPEATED
from qiskit_lowdeg._paulis import LETTERS

_CELL_LENGTH = 30_000  # a spreadsheet's cell holds 32,767 characters


def are_constant(interleave: str, kind: int) -> bool:
    """Whether such a setting has the same Pauli after every repetition."""
    return interleave != "twirl" and kind == REPEATED


def to_cells(frames: np.ndarray, constant: bool) -> list[str]:
    """Write the frames of one setting in as few cells as hold them."""
    labels = [cells.to_label(row, LETTERS) for row in (frames[:1] if constant else frames)]
    step = max(1, _CELL_LENGTH // (frames.shape[1] + 1))
    return [
        (f"{start}: " if start else "") + " ".join(labels[start : start + step])
        for start in range(0, len(labels), step)
    ]


def parse_cell(cell: str, num_qubits: int) -> tuple[int, str]:
    """Return the number of repetitions before a cell's labels, and the labels run together."""
    match = re.fullmatch(r"(?:([0-9]{1,9}) ?:)?([IXYZ\s]+)", cells.clean(cell).upper())
    if not match or {len(label) for label in match[2].split()} != {num_qubits}:
        raise ValueError(
            f"must give a Pauli on {num_qubits} qubits for each repetition, with spaces between."
        )
    return int(match[1] or 0), "".join(match[2].split())


def from_cells(parts: Mapping[int, str], depth: int, num_qubits: int, constant: bool) -> np.ndarray:
    """Return the frames of one setting from what :func:`parse_cell` gave for its cells."""
    count = 0
    for start in sorted(parts):
        if start != count:
            raise ValueError(f"the frames of this setting break off after {count} repetitions.")
        count += len(parts[start]) // num_qubits
    if count != depth and not (constant and count == 1):
        raise ValueError(f"this setting has {depth} repetitions, but frames for {count}.")
    if depth == 0:
        return np.zeros((0, num_qubits), np.uint8)
    letters = cells.to_indices(["".join(parts[start] for start in sorted(parts))], LETTERS)
    # The letters come back last first, which is right for the qubits but not for the repetitions.
    return np.broadcast_to(letters.reshape(count, num_qubits)[::-1], (depth, num_qubits))
