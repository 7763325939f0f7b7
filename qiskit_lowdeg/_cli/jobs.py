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
from qiskit_lowdeg._experiment import retrieval
from qiskit_lowdeg._experiment.collection import add_result
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._snapshots.snapshots import Snapshots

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


def ask(work: list[tuple[LowDegreeNoiseTomography, list[Job]]], yes: bool) -> None:
    """Show what each layer's jobs cost together, and raise unless that is free or is agreed to."""
    name, options = work[0][0].backend.name, work[0][0].run_options
    sizes, device_seconds, count = [], 0.0, sum(len(jobs) for _, jobs in work)
    for experiment, jobs in work:
        size = cost(experiment, _settings(jobs) / experiment.experiment_options.num_settings)
        sizes.append(f"{_settings(jobs):,} settings × {size['shots_per_setting']:,} shots")
        device_seconds += size["device_seconds"]
    what = f"{name}: {' and '.join(sizes)} in {count} job{'s' * (count > 1)}"
    seconds = duration(device_seconds)
    if options.get("dry_run") or not is_paid(name):
        say(f"{what}, as a dry run. A real run would take about {seconds} of device time.")
        return
    limit = options.get("max_execution_time")
    cap = f" Each job is stopped after {limit} s." if limit else ""
    say(f"{what}, about {seconds} of your account's device time.{cap}")
    if not yes and not confirm("Submit?"):
        raise ValueError("Nothing was submitted. Answer yes, or pass --yes.")


def run_on_device(runs: list[RunDirectory], yes: bool, backend: Any = None) -> None:
    """Submit what has no live job, for all layers before any is awaited, and fetch everything.

    Args:
        runs: The directories of layers that run on one device.
        yes: Whether to submit without asking.
        backend: Given for a new run, whose cost the user has already agreed to.

    Raises:
        ValueError: If some data are still missing at the end.
    """
    service = connect(runs[0].manifest.account) if backend is None else backend.service
    receivers = [_Receiver(run, service) for run in runs]
    for receiver in receivers:
        receiver.poll()
    try:
        _submit_missing(receivers, yes, backend)
    except Exception:
        # What is already paid for is fetched, whatever stops the rest.
        if any(receiver.waiting() for receiver in receivers):
            say("Not every job is submitted; fetching those that are.")
            _wait(receivers)
        raise
    _wait(receivers)
    if failed := sum(len(run.unfinished()) for run in runs):
        total = sum(len(run.manifest.jobs) for run in runs)
        raise ValueError(f"{failed} of {total} jobs failed to give data.")


def _wait(receivers: list[_Receiver]) -> None:
    """Poll until every job has given its data, or a reason for having none."""
    total = sum(len(receiver.run.manifest.jobs) for receiver in receivers)
    if any(receiver.waiting() for receiver in receivers):
        say("Waiting for the device. Ctrl-C stops the waiting, and leaves the jobs running.")
    with progress("Jobs", total) as bar:
        while True:
            statuses = [status for receiver in receivers for status in receiver.poll()]
            if not (waiting := sum(len(receiver.waiting()) for receiver in receivers)):
                return
            bar.update(total - waiting - bar.n)
            bar.set_postfix_str("running" if "RUNNING" in statuses else "queued")
            time.sleep(POLL_SECONDS)


def _submit_missing(receivers: list[_Receiver], yes: bool, backend: Any) -> None:
    missing = {each.run: jobs for each in receivers if (jobs := each.to_submit())}
    if not missing:
        return
    for run, jobs in missing.items():
        for job in filter(lambda job: job.submitting, jobs):
            say(
                f"warning: The submission of settings {job.start} to {job.stop - 1} broke off. If "
                f"your account shows a job for it, put its id in {run.path / MANIFEST} and "
                "resume, so as not to pay twice."
            )
    manifest = receivers[0].run.manifest
    device = backend or receivers[0].service.backend(
        manifest.backend.lower(), use_fractional_gates=manifest.fractional
    )
    work = [(run.experiment(device), jobs) for run, jobs in missing.items()]
    if backend is None:
        for experiment, _ in work:
            experiment._validate()
        ask(work, yes)
    for run, (experiment, jobs) in zip(missing, work, strict=True):
        _submit(run, experiment, jobs)


def _submit(run: RunDirectory, experiment: LowDegreeNoiseTomography, jobs: list[Job]) -> None:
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

    def to_submit(self) -> list[Job]:
        """Return the jobs that have no id, or whose result is known to be gone."""
        return [job for job in self.run.unfinished() if job.id is None or job.id in self.spoiled]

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
