"""``lowdeg run``."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from qiskit_lowdeg._cli import jobs, outputs
from qiskit_lowdeg._cli.analyze import analyse_run
from qiskit_lowdeg._cli.backends import is_remote
from qiskit_lowdeg._cli.directory import SNAPSHOTS, Job, RunDirectory, check_new
from qiskit_lowdeg._cli.parser import RUN_OPTIONS, given
from qiskit_lowdeg._cli.request import make_experiment
from qiskit_lowdeg._cli.terminal import describe, say

# A simulation is stored job by job, so this is the most that an interruption can undo.
_SIMULATED_SETTINGS_PER_JOB = 512
_RESULTS = {
    "html": "report.html",
    "json": "result.json",
    "csv": "errors.csv",
    "gates_csv": "gates.csv",
}


def command(args: Namespace) -> None:
    """Start or resume a run, and analyse its data once they are stored."""
    run, backend = (_reopen(args), None) if args.resume else _start(args)
    place = shlex.quote(str(run.path))
    with run.claimed():
        args.advice = f"Nothing stored is lost; continue with: lowdeg run --resume {place}"
        run.manifest.account = args.account or run.manifest.account
        run.manifest.run_options.update(given(args, "max_execution_time"))
        if args.resume and run.unfinished():
            run.experiment()  # refuses a directory whose layer or settings have changed
        try:
            if run.unfinished() and is_remote(run.manifest.backend):
                jobs.run_on_device(run, args.yes, backend)
            elif run.unfinished():
                jobs.simulate(run, backend)
        except Exception:
            _report_on_what_arrived(run)
            raise
        run.merge()
        say(f"The raw data are in {run.path / SNAPSHOTS}.")
        args.advice = f"The data are safe; analyse them with: lowdeg analyze {place}"
        try:
            results = analyse_run(run)
        except ValueError:
            if not run.manifest.dry_run:
                raise
            say("The dry run succeeded. Its bits are random, and cannot be analysed.")
            return
        args.advice = ""
        _deliver(run, results)


def _report_on_what_arrived(run: RunDirectory) -> None:
    if len(run.unfinished()) < len(run.manifest.jobs):
        try:
            _deliver(run, analyse_run(run))
        except Exception as error:  # it must not hide why the run is unfinished
            say(f"warning: The data that have arrived cannot be analysed: {describe(error)}")


def _deliver(run: RunDirectory, results: Any) -> None:
    files = {kind: run.path / name for kind, name in _RESULTS.items() if run.may_write(name)}
    try:
        outputs.deliver(results, files)
    finally:
        run.note_written(files.values())


def _start(args: Namespace) -> tuple[RunDirectory, Any]:
    if not args.backend:
        raise ValueError("Say where to run, as in --backend aer, fake_fez or ibm_fez.")
    path = args.out or Path(f"{args.layer.stem}-{'dry-run' if args.dry_run else 'run'}")
    check_new(path)
    experiment = make_experiment(args)
    experiment.set_run_options(**given(args, "dry_run", "max_execution_time"))
    experiment._validate()
    if is_remote(args.backend):
        planned = [Job(rows.start, rows.stop) for rows in experiment._job_ranges()]
        jobs.ask(experiment, planned, args.yes)
    elif not args.settings_per_job:
        experiment.set_experiment_options(max_circuits=_SIMULATED_SETTINGS_PER_JOB)
    run = RunDirectory.create(
        path,
        experiment,
        layer_name=args.layer.name,
        backend=args.backend.lower(),
        account=args.account,
        fractional=bool(args.fractional),
    )
    return run, experiment.backend


def _reopen(args: Namespace) -> RunDirectory:
    if fixed := given(args, "out", *RUN_OPTIONS):
        option = next(iter(fixed)).replace("_", "-")
        raise ValueError(f"A resumed run keeps its own options; leave out --{option}.")
    return RunDirectory(args.resume)
