"""Running the unfinished jobs of a directory, and storing each as soon as it is known."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from qiskit_lowdeg._cli.backends import connect, find_backend, is_paid
from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg._cli.receiver import Receiver, snapshots_of
from qiskit_lowdeg._cli.request import cost, duration
from qiskit_lowdeg._cli.terminal import confirm, progress, say
from qiskit_lowdeg._experiment.account import Account, broke_off, new_job_tag
from qiskit_lowdeg._experiment.submit import Submitter
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._runs.manifest import Job
from qiskit_lowdeg._snapshots.snapshots import Snapshots

POLL_SECONDS = 5.0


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
        return snapshots_of(experiment, handle.result(), handle.job_id())
    except BaseException:
        handle.cancel()
        raise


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
    for note in Account(work[0][0].backend).allowance_notes(device_seconds):
        say(f"warning: {note}")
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
    receivers = [Receiver(run, service) for run in runs]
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


def _wait(receivers: list[Receiver]) -> None:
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


def _submit_missing(receivers: list[Receiver], yes: bool, backend: Any) -> None:
    if not any(receiver.to_submit() for receiver in receivers):
        return
    manifest = receivers[0].run.manifest
    device = backend or receivers[0].service.backend(
        manifest.backend.lower(), use_fractional_gates=manifest.fractional
    )
    account = Account(device)
    for receiver in receivers:
        receiver.find_lost_jobs(account)
    if not (missing := {each.run: jobs for each in receivers if (jobs := each.to_submit())}):
        return
    for run, jobs in missing.items():
        _check_caps(run, jobs)
    work = [(run.experiment(device), jobs) for run, jobs in missing.items()]
    plans = [experiment._validate() for experiment, _ in work]
    if backend is None:
        ask(work, yes)
    for run, plan, (experiment, jobs) in zip(missing, plans, work, strict=True):
        submitter = plan.submitter(experiment._transpiled_circuits())
        submitter.run_tag = run.manifest.tag = run.manifest.tag or submitter.run_tag
        for job in jobs:
            account.paced(partial(_submit, run, submitter, job))


def _check_caps(run: RunDirectory, jobs: list[Job]) -> None:
    """Refuse to pay for a job that the service would stop as it did before."""
    cap = run.manifest.run_options.get("max_execution_time")
    for job in jobs:
        if job.capped and (cap or 0) <= (job.cap or 0):
            limit = f"its cap of {job.cap} s" if job.cap else "the service's own time limit"
            raise ValueError(
                f"The job of settings {job.start} to {job.stop - 1} was stopped at {limit}, and "
                "would be again, so nothing was submitted. Resume with a larger "
                "--max-execution-time, or start a run with a smaller --settings-per-job."
            )


def _submit(run: RunDirectory, submitter: Submitter, job: Job) -> None:
    """Make one submission, with its tag stored before it and its id stored after it."""
    with _interruption_deferred():
        in_doubt, stopped = job.submitting, (job.capped, job.cap)
        job.tag = job.tag or new_job_tag(submitter.run_tag)
        job.submitting, job.capped = True, False
        job.cap = run.manifest.run_options.get("max_execution_time")
        run.save()
        try:
            job.accept(submitter.submit(job.rows, tag=job.tag).job_id())
        except Exception as error:
            if not broke_off(error):
                job.submitting = in_doubt
                job.capped, job.cap = stopped if stopped[0] else (False, job.cap)
                run.save()
            raise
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
