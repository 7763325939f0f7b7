"""What ``Snapshots.metadata`` keeps of a run. Reading stored data needs no simulator for this."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from math import comb
from typing import Any

import numpy as np

DRY_RUN = (
    "This was a dry run. The service checked the jobs and answered with random bits, so these "
    "numbers say nothing about the device."
)
#: The timing of a job that did not report any.
UNKNOWN_TIMING: Mapping[str, Any] = {"start": None, "stop": None, "chunks": [], "pubs": []}


def snapshot_metadata(run: Mapping[str, Any]) -> dict[str, Any]:
    """Return what to keep of an experiment's metadata, or of a run directory's manifest.

    Runs that were stored in version 1 have only the coupling map.
    """
    kept = {
        "backend": run.get("reported"),
        "coupling_map": couplers_among(run["coupling_map"], run["physical_qubits"]),
        "duration": run.get("duration"),
        "twirl_timing": run.get("twirl_timing"),
        "layer_times": run.get("layer_times"),
        "dry_run": run.get("dry_run") or None,
    }
    return {key: value for key, value in kept.items() if value is not None}


def couplers_among(edges: list[list[int]] | None, qubits: Sequence[int]) -> list[list[int]] | None:
    """Return a device's edges among some qubits, with ``qubits[i]`` numbered i.

    A device on which every pair is an edge, as in an ion trap, names no neighbours: it gives None.

    >>> couplers_among([[0, 1], [1, 2], [2, 3]], [2, 0, 1])
    [[0, 2], [1, 2]]
    """
    if edges is None or 1 < len(edges) == comb(len({qubit for edge in edges for qubit in edge}), 2):
        return None
    column = {qubit: index for index, qubit in enumerate(qubits)}
    return sorted(sorted([column[a], column[b]]) for a, b in edges if a in column and b in column)


def in_order_of_time(jobs: Any, timing: Sequence[dict]) -> tuple[np.ndarray, list[dict]]:
    """Renumber jobs by when they started, if the service told that of every one.

    Args:
        jobs: For each setting, the index of its job in ``timing``.
        timing: The jobs, in the order in which they were submitted.
    """
    order = list(range(len(timing)))
    if all(job["start"] for job in timing):
        order.sort(key=lambda index: datetime.fromisoformat(timing[index]["start"]).timestamp())
    return np.argsort(order)[jobs], [timing[index] for index in order]
