"""Running the unfinished jobs of a directory, and storing each as soon as it is known."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qiskit_lowdeg._cli.backends import connect, find_backend, is_paid
from qiskit_lowdeg._cli.directory import MANIFEST, Job, RunDirectory
from qiskit_lowdeg._cli.request import cost, duration
from qiskit_lowdeg._cli.terminal import confirm, progress, say
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._experiment import retrieval
from qiskit_lowdeg._experiment.collection import add_result
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography

POLL_SECONDS = 5.0
_FAILED = "ERROR", "CANCELLED"
_AGAIN = f"to pay for these settings again, set that id to null in {MANIFEST}"


def simulate(run: RunDirectory, backend: Any = None) -> None:
    """Run the jobs on a simulator, one at a time. The shots follow from the run's seed."""
    experiment = run.experiment(backend or find_backend(run.manifest.backend))
    experiment.set_run_options(seed_simulator=run.manifest.options["seed"])
    jobs, total = run.unfinished(), run.manifest.jobs[-1].stop
    with progress("Simulating settings", total, total - _settings(jobs)) as bar:
        submitted = experiment._submit([job.rows for job in jobs], progress=bar.update)
        for job, (_, handle) in zip(jobs, submitted, strict=True):
            run.store(job, finish(experiment, handle))


def finish(experiment: LowDegreeNoiseTomography, handle: Any) -> Snapshots:
    """Wait for a simulator's job, and stop it if the wait is interrupted."""
    try:
        return _snapshots(experiment, handle.result(), handle.job_id())
    except BaseException:
        handle.cancel()
        raise


def _snapshots(experiment: LowDegreeNoiseTomography, result: Any, job_id: str) -> Snapshots:
    data = experiment._initialize_experiment_data()
    add_result(data, result, job_id)
    return read_snapshots(data)[0]


def _settings(jobs: list[Job]) -> int:
    return sum(len(job.rows) for job in jobs)


def ask(experiment: LowDegreeNoiseTomography, jobs: list[Job], yes: bool) -> None:
    """Show what these jobs cost, and raise unless they are free or the user agrees."""
    count, name, options = _settings(jobs), experiment.backend.name, experiment.run_options
    size = cost(experiment, count / experiment.experiment_options.num_settings)
    what = (
        f"{name}: {count:,} settings × {size['shots_per_setting']:,} shots in {len(jobs)} "
        f"job{'s' * (len(jobs) > 1)}"
    )
    seconds = duration(size["device_seconds"])
    if options.get("dry_run") or not is_paid(name):
        say(f"{what}, as a dry run. A real run would take about {seconds} of device time.")
        return
    limit = options.get("max_execution_time")
    cap = f" Each job is stopped after {limit} s." if limit else ""
    say(f"{what}, about {seconds} of your account's device time.{cap}")
    if not yes and not confirm("Submit?"):
        raise ValueError("Nothing was submitted. Answer yes, or pass --yes.")


def run_on_device(run: RunDirectory, yes: bool, backend: Any = None) -> None:
    """Submit what has no live job, and fetch everything.

    ``backend`` is given for a new run, whose cost the user has already agreed to.

    Raises:
        ValueError: If some data are still missing at the end.
    """
    service = connect(run.manifest.account) if backend is None else backend.service
    receiver = _Receiver(run, service)
    receiver.poll()
    try:
        _submit(run, service, yes, backend, receiver.spoiled)
    except Exception:
        # What is already paid for is fetched, whatever stops the rest.
        if receiver.waiting():
            say("Not every job is submitted; fetching those that are.")
            receiver.wait()
        raise
    receiver.wait()
    if failed := run.unfinished():
        raise ValueError(f"{len(failed)} of {len(run.manifest.jobs)} jobs failed to give data.")


def _submit(run: RunDirectory, service: Any, yes: bool, backend: Any, spoiled: set[str]) -> None:
    manifest = run.manifest
    if not (jobs := [job for job in run.unfinished() if job.id is None or job.id in spoiled]):
        return
    for job in jobs:
        if job.submitting:
            say(
                f"warning: The submission of settings {job.start} to {job.stop - 1} broke off. If "
                f"your account shows a job for it, put its id in {run.path / MANIFEST} and "
                "resume, so as not to pay twice."
            )
    experiment = run.experiment(
        backend
        or service.backend(manifest.backend.lower(), use_fractional_gates=manifest.fractional)
    )
    if backend is None:
        experiment._validate()
        ask(experiment, jobs, yes)
    submitted = experiment._submit([job.rows for job in jobs])
    for job in jobs:
        with _interruption_deferred():
            job.retire()
            job.submitting = True
            run.save()
            job.id, job.submitting, job.problem = next(submitted)[1].job_id(), False, None
            try:
                run.save()
            finally:
                say(f"Submitted job {job.id}.")


@contextmanager
def _interruption_deferred() -> Iterator[None]:
    """Hold back one Ctrl-C until the block ends, so that a paid job's id is not lost."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []

    def hold(*_: Any) -> None:
        held.append(True)
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        raise KeyboardInterrupt


class _Receiver:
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

    def wait(self) -> None:
        """Poll until every job has given its data, or a reason for having none."""
        total = len(self.run.manifest.jobs)
        if self.waiting():
            say("Waiting for the device. Ctrl-C stops the waiting, and leaves the jobs running.")
        with progress("Jobs", total) as bar:
            while True:
                statuses = self.poll()
                if not (waiting := self.waiting()):
                    return
                bar.update(total - len(waiting) - bar.n)
                bar.set_postfix_str("running" if "RUNNING" in statuses else "queued")
                time.sleep(POLL_SECONDS)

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
        except retrieval.Unreachable:
            raise
        except retrieval.NoResult as reason:
            if status in _FAILED:
                job.retire()
                cause = "it was cancelled" if status == "CANCELLED" else reason
                self._give_up(job, f"Job {job_id} failed: {cause}.")
            elif isinstance(reason, (retrieval.Empty, retrieval.Expired)):
                self.spoiled.add(job_id)
                self._give_up(job, f"Job {job_id} gave no data: {reason}.")
            else:
                self._give_up(job, f"The result of job {job_id} is unreadable: {reason}; {_AGAIN}.")
            return status
        try:
            snapshots = _snapshots(self._experiment, result, job_id)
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
