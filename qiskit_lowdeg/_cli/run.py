"""``lowdeg run``."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from qiskit_lowdeg._cli import jobs, outputs
from qiskit_lowdeg._cli.analyze import analyse_run
from qiskit_lowdeg._cli.backends import is_paid
from qiskit_lowdeg._cli.directory import SNAPSHOTS, Job, RunDirectory, check_new
from qiskit_lowdeg._cli.parser import RUN_OPTIONS, given
from qiskit_lowdeg._cli.request import make_experiment
from qiskit_lowdeg._cli.terminal import say

# A simulation is stored job by job, so this is the most that an interruption can undo.
_SIMULATED_SETTINGS_PER_JOB = 512
_RESULTS = {
    "html": "report.html",
    "json": "result.json",
    "csv": "errors.csv",
    "gates_csv": "gates.csv",
}


def command(args: Namespace) -> None:
    """Start or resume a run, and analyse it once all its data are stored."""
    run, backend = (_reopen(args), None) if args.resume else _start(args)
    place = shlex.quote(str(run.path))
    with run.claimed():
        args.advice = f"Nothing stored is lost; continue with: lowdeg run --resume {place}"
        run.manifest.account = args.account or run.manifest.account
        if run.unfinished() and is_paid(run.manifest.backend):
            jobs.run_on_device(run, args.yes, backend)
        elif run.unfinished():
            jobs.simulate(run, backend)
        run.merge()
    say(f"The raw data are in {run.path / SNAPSHOTS}.")
    args.advice = f"The data are safe; analyse them with: lowdeg analyze {place}"
    results = analyse_run(run)
    files = {kind: run.path / name for kind, name in _RESULTS.items()}
    args.advice = ""
    outputs.deliver(results, {kind: path for kind, path in files.items() if not path.exists()})


def _start(args: Namespace) -> tuple[RunDirectory, Any]:
    if not args.backend:
        raise ValueError("Say where to run, as in --backend aer, fake_fez or ibm_fez.")
    path = args.out or Path(f"{args.layer.stem}-run")
    check_new(path)
    experiment = make_experiment(args)
    experiment._validate()
    if is_paid(args.backend):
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
