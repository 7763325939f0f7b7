"""Following the jobs that a run has on a device, and storing their data."""

from __future__ import annotations

from typing import Any

from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg._cli.terminal import say
from qiskit_lowdeg._experiment import retrieval
from qiskit_lowdeg._experiment.account import Account, keep_one
from qiskit_lowdeg._experiment.collection import add_result
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._runs.manifest import MANIFEST, Job
from qiskit_lowdeg._snapshots.snapshots import Snapshots

_FAILED = "ERROR", "CANCELLED"
_AGAIN = f"to pay for these settings again, set that id to null in {MANIFEST}"


def snapshots_of(experiment: LowDegreeNoiseTomography, result: Any, job_id: str) -> Snapshots:
    """Return the shots of one job's result."""
    data = experiment._initialize_experiment_data()
    add_result(data, result, job_id)
    return read_snapshots(data)[0]


class Receiver:
    """Follows a run's submitted jobs. No job's trouble keeps another's data from being stored.

    Attributes:
        spoiled: The ids of the jobs that have ended well but have no result. They keep their ids
            until they are submitted again, so that every resumption asks for the result once more.
    """

    def __init__(self, run: RunDirectory, service: Any) -> None:
        self.run, self.service = run, service
        self.spoiled: set[str] = set()
        # Without a backend, so that an edge that has died since does not bar the data.
        self._experiment = run.experiment()
        self._handles: dict[str, Any] = {}
        self._given_up: set[str] = set()
        self._retry = True

    def waiting(self) -> list[Job]:
        """Return the jobs that may yet give data."""
        return [job for job in self.run.unfinished() if job.id and job.id not in self._given_up]

    def to_submit(self) -> list[Job]:
        """Return the jobs that have no id, or whose result is known to be gone."""
        return [job for job in self.run.unfinished() if job.id is None or job.id in self.spoiled]

    def find_lost_jobs(self, account: Account) -> None:
        """Look for the jobs of submissions that gave no id, and follow those that exist.

        Raises:
            ValueError: If such a job may exist, but the service does not say.
        """
        for job in self.to_submit():
            ending = "broke off" if job.submitting else "was refused"
            what = f"The submission of settings {job.start} to {job.stop - 1} {ending}"
            try:
                found = account.tagged(job.tag, retry=job.submitting) if job.tag else []
            except retrieval.NoResult as reason:
                if not job.submitting:
                    continue
                raise ValueError(
                    f"{what}, and its job cannot be looked for: {reason}. Nothing was submitted, "
                    "so as not to pay twice."
                ) from reason
            if found:
                job.accept(keep_one(found).job_id())
                self.run.save()
                say(f"{what}, but its job {job.id} exists, and is not paid for again.")
            elif job.submitting and job.tag:
                say(f"{what}, and the service has no job for it.")
            elif job.submitting:  # by a release that gave no tags
                say(
                    f"warning: {what}. If your account shows a job for it, put its id in "
                    f"{self.run.path / MANIFEST} and resume, so as not to pay twice."
                )

    def poll(self) -> list[str]:
        """Ask once after each job, store what is ready, and return the statuses."""
        statuses = []
        for job in self.waiting():
            try:
                statuses.append(self._visit(job, str(job.id)))
                self._retry = True
            except retrieval.Unreachable as reason:
                self._retry = False  # the others get one attempt each, until one is answered
                self._give_up(job, f"Job {job.id} was not fetched: {reason}.")
            except (retrieval.OutOfMemory, MemoryError):
                self._give_up(job, f"Job {job.id} was not fetched: {retrieval.OutOfMemory()}.")
            except retrieval.Expired:
                self._give_up(
                    job, f"The service does not know job {job.id}. Check --account; {_AGAIN}."
                )
        return statuses

    def _visit(self, job: Job, job_id: str) -> str:
        if job_id not in self._handles:
            self._handles[job_id] = retrieval.look_up(self.service, job_id, retry=self._retry)
        handle = self._handles[job_id]
        status = retrieval.status_of(handle, retry=self._retry)
        if status not in ("DONE", *_FAILED):
            return status
        try:
            result = retrieval.fetch(handle, retry=self._retry)
        except (retrieval.Unreachable, retrieval.OutOfMemory):
            raise
        except retrieval.NoResult as reason:
            if status in _FAILED:
                job.retire()
                job.capped = isinstance(reason, retrieval.Capped)
                self._give_up(job, f"Job {job_id} failed: {reason}.")
            elif isinstance(reason, (retrieval.Empty, retrieval.Expired)):
                self.spoiled.add(job_id)
                self._give_up(job, f"Job {job_id} gave no data: {reason}.")
            else:
                self._give_up(
                    job,
                    f"The result of job {job_id} is unreadable: {reason}. Fetching it again is "
                    f"free, and a newer qiskit-ibm-runtime may read it; failing that, {_AGAIN}.",
                )
            return status
        try:
            snapshots = snapshots_of(self._experiment, result, job_id)
            ours = snapshots.settings == self._experiment._settings()._rows(list(job.rows))
        except ValueError:
            ours = False
        if ours:
            job.problem = None
            self.run.store(job, snapshots)
            self.run.save()
        else:  # as from an id that was entered by hand
            self._give_up(
                job, f"Job {job_id} does not hold settings {job.start} to {job.stop - 1}."
            )
        return status

    def _give_up(self, job: Job, problem: str) -> None:
        say(f"warning: {problem}")
        job.problem = problem
        self._given_up.add(str(job.id))
        self.run.save()
