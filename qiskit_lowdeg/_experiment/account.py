"""Submitting to IBM's service at its pace, once for each job, and within the account's allowance.

A submission is not safe to repeat, because the job may exist although its answer was lost. So each
job carries a tag of its own, by which it is looked for.
"""

from __future__ import annotations

import secrets
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment import retrieval
from qiskit_lowdeg._experiment.run_options import find
from qiskit_lowdeg._progress import show_progress

#: IBM's published limit for each user.
JOBS_PER_MINUTE = 5
# A second more, in case the service's clock runs slower than ours.
_MINUTE = 61.0
# A job is given up if the service has answered "too many requests" for this many seconds.
_LONGEST_WAIT = 900.0
_TOO_MANY_REQUESTS = 429
# One request lists this many jobs. The client can loop for ever if a longer list changes meanwhile.
_PAGE = 100
# Of twins, the one that has cost the most so far is kept.
_PROGRESS = "DONE", "RUNNING", "QUEUED", "INITIALIZING"

_T = TypeVar("_T")


def new_run_tag() -> str:
    """Return a tag that no other run has, not even one with the same seed."""
    return f"lowdeg-{secrets.token_hex(4)}"


def new_job_tag(run_tag: str) -> str:
    """Return a tag for one job of a run. A job that replaces a failed one needs its own."""
    return f"{run_tag}-{secrets.token_hex(4)}"


def broke_off(error: BaseException) -> bool:
    """Whether a submission ended with neither a job nor a refusal, so that the job may exist."""
    network = retrieval.network_error(error)
    return network is not None and (find(network, "response.status_code") or 500) >= 500


class _History:
    """When this process last submitted through one service, and each job's quoted seconds."""

    def __init__(self) -> None:
        self.times: deque[float] = deque(maxlen=JOBS_PER_MINUTE)
        self.seconds: dict[str, float] = {}


# By the identity of the service, which cannot be hashed.
_histories: dict[int, _History] = {}


class Account:
    """The account through which an IBM backend is reached."""

    def __init__(self, backend: Any) -> None:
        self.backend, self.service = backend, backend.service
        key = id(self.service)
        if key not in _histories:
            _histories[key] = _History()
            weakref.finalize(self.service, _histories.pop, key, None)
        self._history = _histories[key]

    def wait_for_turn(self) -> None:
        """Wait until the service will take another job, as far as this process can know."""
        times = self._history.times
        if len(times) == JOBS_PER_MINUTE and (rest := times[0] + _MINUTE - time.monotonic()) > 0:
            show_progress(f"IBM takes {JOBS_PER_MINUTE} jobs a minute; waiting {rest:.0f} s.")
            time.sleep(rest)

    def paced(self, submit: Callable[[], _T]) -> _T:
        """Make a submission when its turn comes, and again for as long as the service is busy."""
        self.wait_for_turn()
        waited = 0.0
        while True:
            try:
                return submit()
            except Exception as error:
                pause = _pause_asked_for(error)
                if pause is None or (waited := waited + pause) > _LONGEST_WAIT:
                    raise
            show_progress(
                f"IBM's service has had too many jobs this minute; waiting {pause:.0f} s."
            )
            time.sleep(pause)

    def submit_once(self, send: Callable[[], Any], tag: str | None) -> Any:
        """Send a job, which has this tag if any, and return the one job that the service keeps."""
        try:
            job = send()
        except Exception as error:
            # Even a refusal can be the answer to the client's own repetition of a request.
            if tag is None or (job := self._recover(tag, broke_off(error))) is None:
                raise
        else:
            job = job if tag is None else self._without_twins(job, tag)
        self._history.times.append(time.monotonic())
        return job

    def _recover(self, tag: str, patient: bool) -> Any:
        """Look for the job of a failed submission, which the service may take a while to list."""
        for pause in (0, *(retrieval.RETRY_PAUSES if patient else ())):
            time.sleep(pause)
            with suppress(Exception):  # the submission's own error says more
                if found := self.tagged(tag, retry=False):
                    return keep_one(found)
        return None

    def _without_twins(self, job: Any, tag: str) -> Any:
        """The client repeats a submission after an error of the server, without telling us."""
        try:
            listed = self.tagged(tag)
        except Exception as reason:  # nothing may keep the job from its owner now
            warnings.warn(
                f"Whether job {job.job_id()} has a twin with the tag {tag} is unknown: {reason}.",
                stacklevel=1,
            )
            return job
        twins = [other for other in listed if other.job_id() != job.job_id()]
        return keep_one([*twins, job])

    def tagged(self, tag: str, *, retry: bool = True) -> list[Any]:
        """Return the jobs that have a tag, the oldest first.

        Raises:
            NoResult: If the service does not list them.
        """
        jobs = self._listed(retry, job_tags=[tag])
        return [job for job in jobs if tag in (job.tags or ())]

    def _listed(self, retry: bool, **filters: Any) -> list[Any]:
        instance = internals.instance_of(self.backend)
        return retrieval.patiently(
            lambda: self.service.jobs(
                limit=_PAGE, instance=instance, descending=False, include_mocks=True, **filters
            ),
            retry=retry,
        )

    def note_quote(self, job: Any, seconds: float) -> None:
        """Remember what a job will take from the allowance, which counts it only once it ran."""
        self._history.seconds[job.job_id()] = seconds

    def allowance_notes(self, seconds: float) -> list[str]:
        """Return a warning if a run, after the jobs that we have queued, outlasts the allowance."""
        try:
            usage = retrieval.patiently(lambda: internals.usage_of(self.backend), retry=False)
        except retrieval.NoResult:
            return []  # the submission makes the same request, and says what is wrong
        if (left := usage.get("usage_remaining_seconds")) is None:
            return []
        quoted = self._history.seconds
        if quoted and seconds + sum(quoted.values()) > left:
            with suppress(retrieval.NoResult):
                pending = {job.job_id() for job in self._listed(False, pending=True)}
                for job_id in quoted.keys() - pending:
                    del quoted[job_id]
        if seconds + (queued := sum(quoted.values())) <= left:
            return []
        earlier = f", of which jobs in the queue will take {queued:.0f} s" if queued else ""
        return [
            f"This run is quoted at {seconds:.0f} s, but the account's allowance has only "
            f"{left:.0f} s left{earlier}. Jobs beyond it wait for more time, or are stopped and "
            "give no data."
        ]


def keep_one(twins: list[Any]) -> Any:
    """Return one of the jobs that hold the same settings, and cancel the others, with a warning."""
    if len(twins) == 1:
        return twins[0]
    stages = {}
    for job in twins:
        try:
            status = retrieval.status_of(job, retry=False)
        except Exception:
            status = "QUEUED"
        stages[job.job_id()] = (*_PROGRESS, status).index(status)
    kept, *others = sorted(twins, key=lambda job: stages[job.job_id()])
    for job in others:
        if stages[job.job_id()] == len(_PROGRESS):
            continue  # it has failed, or is cancelled already
        try:
            retrieval.patiently(job.cancel)
            fate = "has been cancelled"
        except Exception:
            fate = "could not be cancelled, and may be charged for"
        warnings.warn(
            f"The service made twins of one submission. Job {kept.job_id()} is kept, and job "
            f"{job.job_id()} {fate}.",
            stacklevel=1,
        )
    return kept


def _pause_asked_for(error: Exception) -> float | None:
    """Return the seconds to wait after a "too many requests", or None after any other error."""
    response = find(retrieval.network_error(error), "response")
    if find(response, "status_code") != _TOO_MANY_REQUESTS:
        return None
    asked = response.headers.get("Retry-After", "")
    return max(float(asked), 1.0) if asked.isdecimal() else _MINUTE
