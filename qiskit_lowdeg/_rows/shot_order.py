"""The order in time of the settings, and whether that of a setting's shots is one.

A device runs a job in loops. Each loop takes some of the settings, one shot of each in turn, until
they have all their shots. So time runs along the jobs, then their loops, and then the shots.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_lowdeg._snapshots.snapshots import Snapshots

_ROWS_EXAMINED = 200


def places_in_time(snapshots: Snapshots) -> np.ndarray:
    """Return each row's rank in time: by its job, and then as the service's timing says.

    A job without a timing that fits its rows is taken to have run them as they are listed.
    """
    if snapshots._part_of is not None:
        whole, rows = snapshots._part_of
        return places_in_time(whole)[rows]
    by_job = np.argsort(snapshots._jobs, kind="stable")
    jobs = np.split(by_job, np.flatnonzero(np.diff(snapshots._jobs[by_job])) + 1)
    timing = _timing_of_jobs(snapshots.metadata)
    for index, job in enumerate(timing if len(timing) == len(jobs) else ()):
        # The rows keep the order of the settings' numbers, though other jobs' may be missing.
        if len(numbers := _settings_as_run(job)) == len(jobs[index]):
            jobs[index] = jobs[index][np.argsort(np.argsort(numbers))]
    return np.argsort(np.concatenate(jobs))


def _timing_of_jobs(metadata: Any) -> list[Any]:
    """Return an entry for each job, of one run or of several that were concatenated."""
    if not isinstance(metadata, dict):
        return [None]
    if isinstance(runs := metadata.get("runs"), list):
        return [job for run in runs for job in _timing_of_jobs(run)]
    return timing if isinstance(timing := metadata.get("timing"), list) else [None]


def _settings_as_run(job: Any) -> list[int]:
    """Return the numbers of a job's settings in the order in which they ran, if that is known."""
    numbers: list[int] = []
    try:
        waiting = dict(enumerate(job["pubs"]))
        for pub, size in (part for chunk in job["chunks"] for part in chunk["parts"]):
            numbers += map(int, waiting[pub][:size])
            waiting[pub] = waiting[pub][size:]
    except (LookupError, TypeError, ValueError):  # the metadata are the user's to change
        return []
    return numbers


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
