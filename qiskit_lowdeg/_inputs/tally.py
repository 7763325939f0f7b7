"""Counting the outcomes of a few qubits in the packed shots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import njit

from qiskit_lowdeg._data.snapshots import Snapshots

_ROWS_EXAMINED = 200


def tally(
    snapshots: Snapshots, rows: np.ndarray, qubits: Sequence[int], periods: int = 1
) -> np.ndarray:
    """Return how often each row gave each outcome of the qubits, the first least significant.

    The shape is (rows, periods, outcomes), where the periods split each row's shots in their order.
    """
    starts, shots = snapshots._offsets[rows], snapshots.shots[rows]
    bits = np.ascontiguousarray(snapshots._bits).view()
    bits.flags.writeable = False  # so that one compiled version serves all data
    return _tally(bits, starts, shots, np.array(qubits, dtype=np.uint64), periods)


@njit(cache=True, nogil=True)
def _tally(
    bits: np.ndarray, starts: np.ndarray, shots: np.ndarray, qubits: np.ndarray, periods: int
) -> np.ndarray:
    counts = np.zeros((len(starts), periods, 1 << len(qubits)), np.int64)
    outcomes = np.zeros(shots.max() if len(shots) else 0, np.uint8)
    for row in range(len(starts)):
        part, codes = bits[starts[row] : starts[row] + shots[row]], outcomes[: shots[row]]
        codes[:] = 0
        for place in range(len(qubits)):
            column, shift = qubits[place] >> np.uint64(3), qubits[place] & np.uint64(7)
            for shot in range(len(codes)):
                codes[shot] |= (part[shot, column] >> shift & 1) << place
        for period in range(periods):
            tallies = counts[row, period]
            for code in codes[
                len(codes) * period // periods : len(codes) * (period + 1) // periods
            ]:
                tallies[code] += 1
    return counts


def shots_keep_their_order(snapshots: Snapshots) -> bool:
    """Return whether a setting's shots are in order of time, rather than written out from counts.

    Counts that were written out have their equal shots side by side in every setting, and often all
    of them sorted.
    """
    rows = np.flatnonzero(snapshots.shots > 1)
    if not snapshots._ordered or not rows.size:
        return False
    repeats, ascending = False, np.ones(2, dtype=bool)
    for row in rows[:: -(-len(rows) // _ROWS_EXAMINED)]:
        shots = snapshots._unpack(snapshots._bits[slice(*snapshots._offsets[row : row + 2])])
        runs = shots[np.append(True, np.any(shots[1:] != shots[:-1], axis=1))]
        if len(np.unique(runs, axis=0)) < len(runs):
            return True
        repeats |= 1 < len(runs) < len(shots)
        ascending &= [np.all(np.diff(np.lexsort(keys)) > 0) for keys in (runs.T, runs.T[::-1])]
    return not repeats and not ascending.any()
