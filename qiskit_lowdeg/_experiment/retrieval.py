"""Waiting for a job's result over a connection that may drop, and saying why there is none."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

from qiskit_lowdeg._experiment.run_options import find, harmful_options

#: The seconds to wait before each new attempt at a request that failed.
RETRY_PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_FINAL = "DONE", "ERROR", "CANCELLED"
_NOT_FOUND = 404, 410

_T = TypeVar("_T")


class NoResult(Exception):
    """A job has no result to give. The text says why, as a clause."""


class Unreachable(NoResult):
    """The service does not answer. The job itself may be well."""


class Expired(NoResult):
    """The service answers that it does not have what was asked for."""


class Empty(NoResult):
    """The job has ended well, but its result holds nothing."""


def patiently(request: Callable[[], _T], *, retry: bool = True) -> _T:
    """Make a request that is safe to repeat, again and again while the connection fails.

    Raises:
        Unreachable: If the last attempt fails too.
        Expired: If the service has no such job or result.
    """
    pauses, earlier = iter(RETRY_PAUSES if retry else ()), sys.exception()
    while True:
        try:
            return request()
        except Exception as error:
            # The runtime wraps the errors of ``requests``, which are all OSErrors.
            network = next((e for e in _causes(error, earlier) if isinstance(e, OSError)), None)
            if network is None:
                raise
            if find(network, "response.status_code") in _NOT_FOUND:
                raise Expired("the service does not have it; it may have expired") from error
            if (pause := next(pauses, None)) is None:
                raise Unreachable(f"the service could not be reached ({network})") from error
        time.sleep(pause)


def _causes(error: BaseException | None, earlier: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and what led to it, short of one that the caller was already handling."""
    while error is not None and error is not earlier:
        yield error
        error = error.__cause__ or error.__context__


def look_up(service: Any, job_id: str, *, retry: bool = True) -> Any:
    """Return the job with this id from IBM's service."""
    return patiently(lambda: service.job(job_id), retry=retry)


def status_of(job: Any, *, retry: bool = True) -> str:
    """Return the name of a job's status."""
    try:
        status = patiently(job.status, retry=retry)
    except Expired:
        # The client notes that a job failed, and then asks for a log that may have expired.
        status = patiently(job.status, retry=retry)
    return getattr(status, "name", status)


def fetch(job: Any, *, retry: bool = True) -> Any:
    """Wait for a job however long it takes, and return its result.

    Raises:
        NoResult: If it failed, was cancelled, or has an empty, expired or unreadable result.
    """
    try:
        result = _wait(job, retry)
    except NoResult:
        raise
    except Exception as error:
        cause = " ".join(str(getattr(error, "message", error)).split()).rstrip(".")
        cause = cause.removeprefix("Unable to retrieve job result. ")
        raise NoResult(cause or type(error).__name__) from error
    if result is None or (isinstance(result, PrimitiveResult) and not len(result)):
        raise Empty("its result is empty")
    return result


def _wait(job: Any, retry: bool) -> Any:
    while True:
        try:
            return patiently(job.result, retry=False)
        except Unreachable:
            if not retry:
                raise
        # result() polls while the job is queued. Each time that the service answers again, the
        # count of attempts starts afresh.
        if status_of(job) in _FINAL:
            return patiently(job.result)
        time.sleep(RETRY_PAUSES[0])


def innermost(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return a circuit's metadata from inside that of the batch experiments around it."""
    while "composite_metadata" in metadata:
        metadata = metadata["composite_metadata"][0]
    return metadata


def job_details(result: PrimitiveResult) -> dict[str, Any]:
    """Return, as plain JSON, what a result says about its job, which the framework discards.

    Returns:
        ``timing``, as docs/formats.md describes it, and ``harmful``, the sampler's options that
        changed what was measured.
    """
    spans = find(result.metadata, "executor.chunk_timing")
    spans = spans or find(result.metadata, "execution.execution_spans") or ()
    circuits = [innermost(pub.metadata.get("circuit_metadata", {})) for pub in result]
    # Only the PUBs that we submitted ourselves hold nothing but our settings.
    ours = all("independent" in metadata for metadata in circuits)
    chunks = [
        {
            "start": span.start.isoformat(),
            "stop": span.stop.isoformat(),
            "parts": [[part.idx_item, part.size] for part in getattr(span, "parts", ()) if ours],
        }
        for span in sorted(spans, key=lambda span: span.start)
    ]
    timing = {
        "start": chunks[0]["start"] if chunks else None,
        "stop": max(span.stop for span in spans).isoformat() if chunks else None,
        "chunks": chunks,
        "pubs": [list(map(int, metadata["settings"])) for metadata in circuits if ours and chunks],
    }
    harmful = harmful_options(find(result.metadata, "options"))
    if not harmful and any(pub.metadata.get("num_randomizations") for pub in result):
        harmful = {"twirling": "can turn coherent errors into Pauli errors"}
    return {"timing": timing, "harmful": harmful}


class PatientJob:
    """A job whose status and result are asked for again when a request fails.

    Args:
        job: The job, whose other attributes this has too.
        placeholder: For the job of a batch experiment, the metadata of an empty result to give if
            the job has none. The batch's analysis would otherwise be cancelled, or would hand each
            later component the data of the next.
    """

    def __init__(self, job: Any, placeholder: dict[str, Any] | None = None) -> None:
        self._job, self._placeholder, self._retry = job, placeholder, True

    def __getattr__(self, name: str) -> Any:
        if name == "_job":  # as while it is being copied
            raise AttributeError(name)
        return getattr(self._job, name)

    def status(self) -> Any:
        """Return the job's status."""
        return patiently(self._job.status, retry=self._retry)

    def result(self, *args: Any, **options: Any) -> Any:
        """Wait for the job's result. With arguments, such as a timeout, ask the job just once."""
        if args or options:
            return self._job.result(*args, **options)
        try:
            result = fetch(self._job)
        except NoResult as reason:
            self._retry = not isinstance(reason, Unreachable)
            if self._placeholder is None:
                raise
            innermost(self._placeholder)["missing"] = str(reason)
            empty = SamplerPubResult(DataBin(), {"circuit_metadata": self._placeholder})
            return PrimitiveResult([empty])
        if self._placeholder is not None:
            innermost(result[0].metadata["circuit_metadata"])["job"] = job_details(result)
        return result
