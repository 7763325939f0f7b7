"""Getting every job's shots into the experiment data."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult
from qiskit_experiments.framework import ExperimentData

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment.backends import is_ibm
from qiskit_lowdeg._experiment.job_details import components, describe, innermost, packed_bits
from qiskit_lowdeg._experiment.retrieval import NOT_SUBMITTED, NoResult, Unreachable, fetch, look_up


def packed_entries(result: Any, job_id: str) -> list[dict] | None:
    """Return a sampler's result as entries of ``data()``, or None if we did not submit its PUBs."""
    if not isinstance(result, PrimitiveResult):
        return None
    describe(result)
    entries = []
    for pub in result:
        bits = getattr(pub.data, "c", None)
        metadata = dict(innermost(pub.metadata.get("circuit_metadata", {})))
        if "independent" not in metadata or not isinstance(bits, BitArray):
            return None
        metadata.pop("packed_memory", None)  # if the job was a batch's
        entries.append(
            {
                "job_id": job_id,
                "metadata": metadata,
                "meas_level": 2,
                "shots": bits.num_shots,
                "packed_memory": np.ascontiguousarray(packed_bits(bits)),
            }
        )
    return entries


def add_result(data: ExperimentData, result: Any, job_id: str) -> None:
    """Add a job's result to any experiment data, packed if it can be."""
    if (entries := packed_entries(result, job_id)) is None:
        internals.add_result(data, result, job_id)
    else:
        internals.add_entries(data, entries)


def complete(data: ExperimentData) -> tuple[dict[str, str], list[str]]:
    """Fetch the results that have not arrived, and the details of any job that came without them.

    Returns:
        For each job that still has no result, the reason; and notes for the user.
    """
    arrived: dict[str, list[dict]] = {}
    reasons = {}
    for entry in data.data():
        metadata = entry.get("metadata", {})
        if "missing" in metadata:
            reasons[entry["job_id"]] = metadata["missing"]
        elif entry.get("job_id") is not None:
            arrived.setdefault(entry["job_id"], []).append(metadata)
    handles = {job.job_id(): job for job in data.jobs() if job is not None}
    # The component of a composite has no jobs, but IBM's service finds them by their ids.
    service = data.backend.service if is_ibm(data.backend) else None
    retry, unchecked = True, []
    for job_id in dict.fromkeys([*data.job_ids, *reasons, *arrived]):
        job = handles.get(job_id)
        if (job is None and service is None) or job_id.startswith(NOT_SUBMITTED):
            continue
        described = any("job" in metadata for metadata in arrived.get(job_id, ()))
        if job_id in arrived and (described or service is None):
            continue
        try:
            job = job or look_up(service, job_id, retry=retry)
            if job_id in arrived and job.private:
                raise NoResult("the result of a private job can be read only once")
            result = fetch(job, retry=retry)
        except NoResult as reason:
            retry &= not isinstance(reason, Unreachable)
            if job_id in arrived:
                unchecked.append(job_id)
            else:
                reasons[job_id] = str(reason)
            continue
        if job_id in arrived:
            _copy_details(result, arrived[job_id][0])
        else:
            add_result(data, result, job_id)
            reasons.pop(job_id, None)
    notes = [
        f"The timing and the sampler's options of jobs {', '.join(unchecked)} could not be read. "
        "If that sampler twirled, coherent errors appear here as Pauli errors."
    ]
    return reasons, notes if unchecked else []


def _copy_details(result: PrimitiveResult, metadata: dict[str, Any]) -> None:
    describe(result)
    for pub in result:
        for _, other in components(pub.metadata.get("circuit_metadata")):
            if "job" in other and other["checksum"] == metadata.get("checksum"):
                metadata["job"] = other["job"]
