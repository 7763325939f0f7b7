"""Waiting for a job's result over a connection that may drop, and saying why there is none."""

from __future__ import annotations

import secrets
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import JobStatus

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment.job_details import (
    describe,
    describe_on_download,
    innermost,
    kept_packed,
)
from qiskit_lowdeg._experiment.run_options import find

#: The seconds to wait before each new attempt at a request that failed.
RETRY_PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_FINAL = "DONE", "ERROR", "CANCELLED"
_NOT_FOUND, _NOT_ALLOWED = (404, 410), (401, 403)
# Of the answers below 500, only these may be different the next time.
_TRY_LATER = 408, 429
_RAN_TOO_LONG = 1305
#: Begins the id that holds the place of a batch's component whose submission failed.
NOT_SUBMITTED = "not-submitted-"

_T = TypeVar("_T")


class NoResult(Exception):
    """A job has no result to give. The text says why, as a clause."""


class Unreachable(NoResult):
    """The service does not answer, or refuses to. The job itself may be well."""


class OutOfMemory(NoResult):
    """This computer cannot hold the result. The job itself is well."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "this computer ran out of memory while reading its result; free some, and fetch the "
            "result again, which costs nothing"
        )


class Capped(NoResult):
    """The service stopped the job at its time limit, and would do so again."""


class Expired(NoResult):
    """The service answers that it does not have what was asked for."""


class Empty(NoResult):
    """The job has ended well, but its result holds nothing."""


def patiently(request: Callable[[], _T], *, retry: bool = True) -> _T:
    """Make a request that is safe to repeat, again and again while the connection fails.

    Raises:
        Unreachable: If the last attempt fails too, or the service refuses the request.
        Expired: If the service has no such job or result.
    """
    pauses, earlier = iter(RETRY_PAUSES if retry else ()), sys.exception()
    while True:
        try:
            return request()
        except Exception as error:
            if (network := network_error(error, earlier)) is None:
                raise
            code = find(network, "response.status_code") or 500
            if code in _NOT_FOUND:
                raise Expired("the service does not have it; it may have expired") from error
            if code in _NOT_ALLOWED:
                raise Unreachable(
                    f"the service refused the account's credentials (HTTP {code}); check the API "
                    "key and the instance of the saved account"
                ) from error
            if code < 500 and code not in _TRY_LATER:
                raise Unreachable(f"the service refused the request ({network})") from error
            if (pause := next(pauses, None)) is None:
                raise Unreachable(f"the service could not be reached ({network})") from error
        time.sleep(pause)


def network_error(error: BaseException, earlier: BaseException | None = None) -> OSError | None:
    """Return the error of ``requests`` that the runtime has wrapped; those are all OSErrors."""
    return next((cause for cause in _causes(error, earlier) if isinstance(cause, OSError)), None)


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
    describe_on_download()
    earlier = sys.exception()
    try:
        result = _wait(job, retry)
    except NoResult:
        raise
    except Exception as error:
        if any(isinstance(cause, MemoryError) for cause in _causes(error, earlier)):
            raise OutOfMemory from error
        raise _why_not(job, error) from error
    if result is None or (isinstance(result, PrimitiveResult) and not len(result)):
        raise Empty("its result is empty")
    return result


def _why_not(job: Any, error: Exception) -> NoResult:
    code, reason = internals.why_it_ended(job)
    cause = _clause(getattr(error, "message", error)) or type(error).__name__
    if cause.endswith("Job was cancelled"):
        return NoResult(f"it was cancelled ({_clause(reason)})" if reason else "it was cancelled")
    if code == _RAN_TOO_LONG:
        return Capped(f"the service stopped it at its time limit ({cause})")
    return NoResult(cause.removeprefix("Unable to retrieve job result. "))


def _clause(text: Any) -> str:
    return " ".join(str(text).split()).rstrip(".")


def _wait(job: Any, retry: bool) -> Any:
    while True:
        try:
            return patiently(job.result, retry=False)
        except Expired:
            # A failed job's log may have expired, and the client asks for that only once.
            if status_of(job, retry=retry) != "ERROR":
                raise
        except Unreachable:
            if not retry:
                raise
        # result() polls while the job is queued. Each time that the service answers again, the
        # count of attempts starts afresh.
        if status_of(job) in _FINAL:
            return patiently(job.result)
        time.sleep(RETRY_PAUSES[0])


def _empty_result(placeholder: dict[str, Any], reason: str) -> PrimitiveResult:
    innermost(placeholder)["missing"] = reason
    return PrimitiveResult([SamplerPubResult(DataBin(), {"circuit_metadata": placeholder})])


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
            return _empty_result(self._placeholder, str(reason))
        if self._placeholder is None:
            return result
        describe(result)
        return PrimitiveResult(list(map(kept_packed, result)), result.metadata)


class UnsubmittedJob:
    """Holds the place of a batch's component that has no job; see ``placeholder`` above."""

    def __init__(self, placeholder: dict[str, Any], reason: str) -> None:
        self._id = NOT_SUBMITTED + secrets.token_hex(4)
        self._result = _empty_result(placeholder, reason)

    def job_id(self) -> str:
        """Return an id that the service does not know."""
        return self._id

    def status(self) -> JobStatus:
        """Return that it has failed."""
        return JobStatus.ERROR

    def error_message(self) -> str:
        """Return why it was not submitted."""
        return innermost(self._result[0].metadata["circuit_metadata"])["missing"]

    def result(self) -> PrimitiveResult:
        """Return a result with no shots, which says why."""
        return self._result
