"""Running the unfinished jobs of a directory, and storing each as soon as it is known."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qiskit_lowdeg._cli.backends import connect, find_backend
from qiskit_lowdeg._cli.directory import Job, RunDirectory
from qiskit_lowdeg._cli.request import cost, duration
from qiskit_lowdeg._cli.terminal import confirm, progress, say
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography

POLL_SECONDS = 5.0
_FAILED = "ERROR", "CANCELLED"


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
        return _snapshots(experiment, handle)
    except BaseException:
        handle.cancel()
        raise


def _snapshots(experiment: LowDegreeNoiseTomography, handle: Any) -> Snapshots:
    data = experiment._initialize_experiment_data()
    data._add_result_data(handle.result(), handle.job_id())
    return read_snapshots(data)[0]


def _settings(jobs: list[Job]) -> int:
    return sum(len(job.rows) for job in jobs)


def ask(experiment: LowDegreeNoiseTomography, jobs: list[Job], yes: bool) -> None:
    """Show what these jobs cost, and raise unless the user agrees."""
    count = _settings(jobs)
    size = cost(experiment, count / experiment.experiment_options.num_settings)
    say(
        f"{experiment.backend.name}: {count:,} settings × {size['shots_per_setting']:,} shots in "
        f"{len(jobs)} job{'s' * (len(jobs) > 1)}, about {duration(size['device_seconds'])} of your "
        "account's device time."
    )
    if not yes and not confirm("Submit?"):
        raise ValueError("Nothing was submitted. Answer yes, or pass --yes.")


def run_on_device(run: RunDirectory, yes: bool, backend: Any = None) -> None:
    """Submit what has no live job, and fetch everything.

    ``backend`` is given for a new run, whose cost the user has already agreed to.
    """
    service = connect(run.manifest.account) if backend is None else backend.service
    for job in run.unfinished():
        if job.id is not None and (handle := service.job(job.id)).status() in _FAILED:
            _retire(run, job, handle)
    try:
        _submit(run, service, yes, backend)
    except Exception:
        # What is already paid for is fetched, whatever stops the rest.
        if any(job.id for job in run.unfinished()):
            say("Not every job is submitted; fetching those that are.")
            _fetch(run, service)
        raise
    _fetch(run, service)
    if failed := run.unfinished():
        raise ValueError(f"{len(failed)} of {len(run.manifest.jobs)} jobs failed.")


def _submit(run: RunDirectory, service: Any, yes: bool, backend: Any) -> None:
    manifest = run.manifest
    if not (jobs := [job for job in run.unfinished() if job.id is None]):
        return
    for job in jobs:
        if job.submitting:
            say(
                f"warning: The submission of settings {job.start} to {job.stop - 1} broke off. If "
                f"your account shows a job for it, put its id in {run.path / 'run.json'} and "
                "resume, so as not to pay twice."
            )
    experiment = run.experiment(
        backend
        or service.backend(manifest.backend.lower(), use_fractional_gates=manifest.fractional)
    )
    if backend is None:
        ask(experiment, jobs, yes)
    submitted = experiment._submit([job.rows for job in jobs])
    for job in jobs:
        with _interruption_deferred():
            job.submitting = True
            run.save()
            job.id, job.submitting = next(submitted)[1].job_id(), False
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


def _fetch(run: RunDirectory, service: Any) -> None:
    # Without a backend, so that an edge that has died since does not bar the data.
    experiment = run.experiment()
    waiting = [(job, service.job(job.id)) for job in run.unfinished() if job.id]
    total = len(run.manifest.jobs)
    if waiting:
        say("Waiting for the device. Ctrl-C stops the waiting, and leaves the jobs running.")
    with progress("Jobs", total, total - len(run.unfinished())) as bar:
        while waiting:
            statuses = [handle.status() for _, handle in waiting]
            for (job, handle), status in zip(list(waiting), statuses, strict=True):
                if status == "DONE":
                    run.store(job, _of_job(job, _snapshots(experiment, handle), experiment))
                elif status in _FAILED:
                    _retire(run, job, handle)
                else:
                    continue
                waiting.remove((job, handle))
                bar.update()
            if waiting:
                bar.set_postfix_str("running" if "RUNNING" in statuses else "queued")
                time.sleep(POLL_SECONDS)


def _of_job(job: Job, snapshots: Snapshots, experiment: LowDegreeNoiseTomography) -> Snapshots:
    """Refuse another job's data, as from an id that was entered by hand."""
    if snapshots.settings != experiment._settings()._rows(list(job.rows)):
        raise ValueError(f"Job {job.id} does not hold settings {job.start} to {job.stop - 1}.")
    return snapshots


def _retire(run: RunDirectory, job: Job, handle: Any) -> None:
    say(f"warning: Job {job.id} failed: {handle.error_message() or 'it was cancelled.'}")
    job.failed_ids.append(str(job.id))
    job.id = None
    run.save()
