"""Noticing outcomes that were written with the qubits in the opposite order."""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._duals.frame import cells_of, parities
from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._rows.bit_planes import BitPlanes
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.frames import without_frames
from qiskit_lowdeg._snapshots.snapshots import Snapshots
from qiskit_lowdeg._statistics import critical_score, normal_score

_ROWS_EXAMINED = 400


def better_when_reversed(data: Dataset) -> bool:
    """Return whether reversing the bits would more than halve the outcomes' error."""
    given = data.original
    rows = np.flatnonzero((given.repetitions <= 1) & (given.shots > 0))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _ROWS_EXAMINED).astype(int))]
    shots = np.concatenate([np.arange(*given._offsets[row : row + 2]) for row in rows])
    few = Snapshots._from_packed(given.settings._rows(rows), given._bits[shots], given.shots[rows])
    distance = _distances(data, few)
    for detector_bits in False, True:
        other = _distances(data, few._with_reversed_outcomes(detector_bits=detector_bits))
        gain = distance - other
        score = normal_score(gain.mean(), gain.std(ddof=1) / np.sqrt(len(gain)), len(gain) - 1)
        if other.sum() < distance.sum() / 2 and score > critical_score(FLAG_LEVEL, 1):
            return True
    return False


def _distances(data: Dataset, snapshots: Snapshots) -> np.ndarray:
    """Return Σ y_ideal (y_ideal - y) over all blocks' parities y, in each row."""
    snapshots, rows = without_frames(snapshots, data.blocks), np.arange(snapshots.num_settings)
    total, planes = np.zeros(len(rows)), BitPlanes(snapshots)
    for block in data.blocks:
        cells = cells_of(snapshots.settings, block.qubits, rows)
        applied, bare = (parities(ptm, cells) for ptm in (block.ptm, np.eye(len(block.ptm))))
        ideal = np.where(snapshots.repetitions[:, None] > 0, applied, bare)
        seen = planes.tally(rows, block.qubits)[:, 0] / snapshots.shots[:, None]
        total += np.sum(ideal * (ideal - seen @ walsh(block.width)), axis=1)
    return total
