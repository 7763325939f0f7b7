"""Whether the order of a setting's shots says anything about time."""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._snapshots.snapshots import Snapshots

_ROWS_EXAMINED = 200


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
