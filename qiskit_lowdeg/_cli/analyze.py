"""``lowdeg analyze``."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from qiskit_lowdeg._analysis.stored import Stored
from qiskit_lowdeg._cli import gate_chi, outputs
from qiskit_lowdeg._cli.circuit_directory import CircuitDirectory
from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._experiment import exported
from qiskit_lowdeg._file_formats.layer_file import read_layer
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._runs.manifest import CIRCUIT_MANIFEST, MANIFEST, layer_path
from qiskit_lowdeg._runs.stored_run import LAYER, SETTINGS, SNAPSHOTS
from qiskit_lowdeg._snapshots.snapshots import Snapshots


def command(args: Namespace) -> None:
    """Analyse the directory of a run or an export, or a file of data with its layer."""
    data: Path = args.data
    data.stat()
    options = given(args, "degree", "site", "preparation_error", "slow_noise", "duration")
    if args.site == "gate" and (unused := given(args, "gates_csv", "false_alarm")):
        option = next(iter(unused)).replace("_", "-")
        raise ValueError(f"--site gate gives χ and no error rates; leave out --{option}.")
    home = data if data.is_dir() or args.layer else data.parent
    is_export = (home / exported.MANIFEST).is_file()
    if args.bit_order and not is_export and (data.is_dir() or _holds_snapshots(data)):
        raise ValueError(f"{data} records its bit order; --bit-order is for tables of counts.")
    if (data.is_dir() or is_export) and (args.layer or args.qubits):
        raise ValueError("A run's directory has its own layer; leave out --layer and --qubits.")
    if (data / CIRCUIT_MANIFEST).is_file():
        _analyse_circuit(args, options)
        return
    if is_export:
        export = exported.Export.read(home)
        table = exported.counts_file(home) if data.is_dir() else data
        files = outputs.requested(args, [table, home / exported.MANIFEST, home / exported.LAYER])
        options.setdefault("degree", export.degree)
        stored = export.with_counts(table, **given(args, "bit_order"))
    elif data.is_dir():
        files = outputs.requested(args, _inputs(data))
        run = RunDirectory(data)
        options.setdefault("degree", run.manifest.degree)
        stored = Stored.of_run(run)
    elif args.layer is None:
        raise ValueError(f"Give the layer that {data} measured with --layer, or a run's directory.")
    else:
        files = outputs.requested(args, [data, args.layer])
        stored = _of_file(data, args.layer, args.qubits, **given(args, "bit_order"))
    stored, noise = _estimated(args, stored, options)
    if args.site == "gate":
        gate_chi.deliver(noise, stored.source, files)
    else:
        outputs.deliver(work_out(noise, stored.source, stored.edges, args.false_alarm), files)


def _inputs(run: Path) -> list[Path]:
    return [*(run / name for name in (MANIFEST, LAYER, SETTINGS, SNAPSHOTS)), *run.glob("jobs/*")]


def _estimated(args: Namespace, stored: Stored, options: dict[str, Any]) -> tuple[Stored, Any]:
    if args.coupling_map is not None:
        options = options | {"coupling_map": _in_layer_numbers(args.coupling_map, stored)}
        stored = stored._replace(edges=args.coupling_map or None)
    return stored, stored.estimate(**options)


def _analyse_circuit(args: Namespace, options: dict[str, Any]) -> None:
    """Analyse each of a circuit's layers that has data, into one report."""
    if args.site == "gate" or args.duration:
        option = "--duration" if args.duration else "--site gate"
        raise ValueError(
            f"{option} is for one layer; give its directory, {layer_path(args.data, 0)}."
        )
    folder = CircuitDirectory(args.data)
    inputs = [file for run in folder.runs for file in _inputs(run.path)]
    files = outputs.requested(args, [args.data / CIRCUIT_MANIFEST, *inputs])
    begun, absent = with_data(folder.runs)
    results = []
    for run in begun or folder.runs:  # without any data, the first layer says so
        stored, noise = _estimated(
            args, Stored.of_run(run), {"degree": run.manifest.degree} | options
        )
        result = work_out(noise, stored.source, stored.edges, args.false_alarm)
        results.append(replace(result, notes=absent))
    outputs.deliver(results, files, title=f"Noise of {folder.manifest.circuit_name}")


def with_data(runs: list[RunDirectory]) -> tuple[list[RunDirectory], list[str]]:
    """Return the runs of which some data have arrived, and a note on each of the others."""
    begun = [run for run in runs if len(run.unfinished()) < len(run.manifest.jobs)]
    return begun, [
        f"There are no data yet for {run.manifest.layer_name}, so it is left out."
        for run in runs
        if run not in begun
    ]


def analyse_run(run: RunDirectory) -> LayerReport:
    """Analyse whatever data a directory holds, with the default options."""
    stored = Stored.of_run(run)
    return work_out(stored.estimate(degree=run.manifest.degree), stored.source, stored.edges)


def _of_file(data: Path, layer_file: Path, qubits: Any, **table_options: str) -> Stored:
    layer, named = read_layer(layer_file)
    if named and qubits:
        raise ValueError(f"{layer_file} names its physical qubits itself; leave out --qubits.")
    if _holds_snapshots(data):
        snapshots = Snapshots.load(data)
    else:
        snapshots = Snapshots.from_csv(data, **table_options)
    source = {"layer": layer_file.name, "data": data.name}
    return Stored(layer, snapshots, named or qubits, source, [])


def _holds_snapshots(data: Path) -> bool:
    """Tell a snapshots file from a table. Workbooks are ZIP archives too."""
    if data.suffix.lower() in (".npz", ".xlsx", ".ods"):
        return data.suffix.lower() == ".npz"
    with data.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        try:
            return "[Content_Types].xml" not in zipfile.ZipFile(file).namelist()
        except zipfile.BadZipFile:
            return True  # reading it says what is wrong


def _in_layer_numbers(edges: list[list[int]], stored: Stored) -> list[list[int]]:
    """Return the pairs of ``--coupling-map``, which names qubits as the outputs do."""
    qubits = stored.physical_qubits or range(stored.layer.num_qubits)
    column = {qubit: index for index, qubit in enumerate(qubits)}
    if foreign := sorted({qubit for edge in edges for qubit in edge} - set(column)):
        kind = "physical qubits" if stored.physical_qubits else "qubits"
        raise ValueError(f"--coupling-map names {foreign}, which are not {kind} of the layer.")
    return [[column[qubit] for qubit in edge] for edge in edges]
