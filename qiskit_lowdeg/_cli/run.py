"""``lowdeg run``."""

from __future__ import annotations

import shlex
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from qiskit_lowdeg._cli import jobs, outputs
from qiskit_lowdeg._cli.analyze import analyse_run, with_data
from qiskit_lowdeg._cli.backends import is_remote
from qiskit_lowdeg._cli.circuit_directory import CircuitDirectory
from qiskit_lowdeg._cli.circuit_file import has_several_layers, subject
from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg._cli.new_directory import check_new, drafted
from qiskit_lowdeg._cli.parser import RUN_OPTIONS, given
from qiskit_lowdeg._cli.request import Request, assumed_noise, make_requests
from qiskit_lowdeg._cli.terminal import describe, say
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._runs.manifest import CIRCUIT_MANIFEST, Job, layer_path
from qiskit_lowdeg._runs.stored_run import SNAPSHOTS

# A simulation is stored job by job, so this is the most that an interruption can undo.
_SIMULATED_SETTINGS_PER_JOB = 512
_RESULTS = {
    "html": "report.html",
    "json": "result.json",
    "csv": "errors.csv",
    "gates_csv": "gates.csv",
}

_Folder = RunDirectory | CircuitDirectory


def command(args: Namespace) -> None:
    """Start or resume a run, and analyse its data once they are stored."""
    folder, backend = (_reopen(args), None) if args.resume else _start(args)
    runs, place = _runs(folder), shlex.quote(str(folder.path))
    with ExitStack() as claims:
        for directory in dict.fromkeys([folder, *runs]):
            claims.enter_context(directory.claimed())
        damage = [sentence for run in runs for sentence in run.damage()]
        for run in runs:
            run.manifest.account = args.account or run.manifest.account
            run.manifest.run_options.update(given(args, "max_execution_time"))
            if args.resume and run.unfinished():
                run.experiment()  # refuses a directory whose layer or settings have changed
        for sentence in damage:
            say(f"warning: {sentence} Getting its data again costs nothing, unless they expired.")
        opening = "Continue" if damage else "Nothing stored is lost; continue"
        args.advice = f"{opening} with: lowdeg run --resume {place}"
        try:
            _collect([run for run in runs if run.unfinished()], args.yes, backend)
        except Exception:
            _report_on_what_arrived(folder)
            raise
        for run in runs:
            run.merge()
            say(f"The raw data are in {run.path / SNAPSHOTS}.")
        try:
            results = []
            for run in runs:
                place = shlex.quote(str(run.path))
                args.advice = f"The data are safe; analyse them with: lowdeg analyze {place}"
                results.append(analyse_run(run))
        except ValueError:
            if not runs[0].manifest.dry_run:
                raise
            say("The dry run succeeded. Its bits are random, and cannot be analysed.")
            return
        args.advice = ""
        _deliver(folder, results)


def _runs(folder: _Folder) -> list[RunDirectory]:
    return folder.runs if isinstance(folder, CircuitDirectory) else [folder]


def _collect(runs: list[RunDirectory], yes: bool, backend: Any) -> None:
    if runs and is_remote(runs[0].manifest.backend):
        jobs.run_on_device(runs, yes, backend)
    else:
        for run in runs:
            jobs.simulate(run, backend)


def _report_on_what_arrived(folder: _Folder) -> None:
    begun, absent = with_data(_runs(folder))
    try:
        if results := [analyse_run(run) for run in begun]:
            _deliver(folder, [replace(x, notes=absent) for x in results])
    except Exception as error:  # it must not hide why the run is unfinished
        say(f"warning: The data that have arrived cannot be analysed: {describe(error)}")


def _deliver(folder: _Folder, results: list[LayerReport]) -> None:
    files = {kind: folder.path / name for kind, name in _RESULTS.items() if folder.may_write(name)}
    try:
        if isinstance(folder, CircuitDirectory):
            outputs.deliver(results, files, title=f"Noise of {folder.manifest.circuit_name}")
        else:
            outputs.deliver(results[0], files)
    finally:
        folder.note_written(files.values())


def _start(args: Namespace) -> tuple[_Folder, Any]:
    if not args.backend:
        raise ValueError("Say where to run, as in --backend aer, fake_fez or ibm_fez.")
    path = args.out or Path(f"{Path(subject(args)).stem}-{'dry-run' if args.dry_run else 'run'}")
    check_new(path)
    requests = make_requests(args)
    experiments = [request.experiment for request in requests]
    for experiment in experiments:
        experiment.set_run_options(**given(args, "dry_run", "max_execution_time"))
        experiment._validate()
    for request in requests:
        if request.budgeted:
            _tell_of_budget(request)
    if is_remote(args.backend):
        planned = [[Job(rows.start, rows.stop) for rows in x._job_ranges()] for x in experiments]
        jobs.ask(list(zip(experiments, planned, strict=True)), args.yes)
    elif not args.settings_per_job:
        for experiment in experiments:
            experiment._stored_device = experiment._device()  # the quote is for a device's jobs
            experiment.set_experiment_options(max_circuits=_SIMULATED_SETTINGS_PER_JOB)
    return _store(path, requests, args), experiments[0].backend


def _tell_of_budget(request: Request) -> None:
    experiment = request.experiment
    options = experiment.experiment_options
    twirled = ",".join(map(str, options.twirled_repetitions or ()))
    say(
        f"{request.name}: {options.num_settings:,} settings × {experiment.run_options.shots:,} "
        f"shots at repetitions {','.join(map(str, options.repetitions))}"
        f"{twirled and ', and twirled '}{twirled}. "
        f"{experiment.expected_precision()} That assumes {assumed_noise(experiment)}."
    )


def _store(path: Path, requests: list[Request], args: Namespace) -> _Folder:
    source = {
        "backend": args.backend.lower(),
        "account": args.account,
        "fractional": bool(args.fractional),
    }
    if not has_several_layers(args):
        [request] = requests
        return RunDirectory.create(path, request.experiment, layer_name=request.name, **source)
    with drafted(path) as draft:
        for index, request in enumerate(requests):
            place = layer_path(draft, index)
            RunDirectory.create(place, request.experiment, layer_name=request.name, **source)
        CircuitDirectory.create(draft, subject(args), len(requests))
    return CircuitDirectory(path)


def _reopen(args: Namespace) -> _Folder:
    if fixed := given(args, "out", *RUN_OPTIONS):
        option = next(iter(fixed)).replace("_", "-")
        raise ValueError(f"A resumed run keeps its own options; leave out --{option}.")
    of_circuit = (args.resume / CIRCUIT_MANIFEST).is_file()
    return CircuitDirectory(args.resume) if of_circuit else RunDirectory(args.resume)
