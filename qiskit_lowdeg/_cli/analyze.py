"""``lowdeg analyze``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._cli.directory import LAYER, MANIFEST, SETTINGS, SNAPSHOTS, RunDirectory
from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._cli.results import Results, work_out
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._files.layer_file import read_layer


def command(args: Namespace) -> None:
    """Analyse a run's directory, or a file of data with its layer."""
    data: Path = args.data
    data.stat()
    options = given(args, "degree", "site", "preparation_error", "false_alarm")
    if data.is_dir():
        if args.layer or args.qubits:
            raise ValueError("A run's directory has its own layer; leave out --layer and --qubits.")
        inputs = [data / name for name in (MANIFEST, LAYER, SETTINGS, SNAPSHOTS)]
        files = outputs.requested(args, [*inputs, *data.glob("jobs/*")])
        results = analyse_run(RunDirectory(data), **options)
    elif args.layer is None:
        raise ValueError(f"Give the layer that {data} measured with --layer, or a run's directory.")
    else:
        files = outputs.requested(args, [data, args.layer])
        results = _analyse_file(data, args.layer, args.qubits, **options)
    outputs.deliver(results, files)


def analyse_run(run: RunDirectory, false_alarm: float | None = None, **options: Any) -> Results:
    """Analyse whatever data a directory holds."""
    manifest = run.manifest
    options.setdefault("degree", manifest.degree)
    snapshots, notes = run.snapshots()
    noise = estimate_noise(
        run.layer(),
        snapshots,
        physical_qubits=manifest.physical_qubits,
        notes=notes,
        **options,
    )
    source = {"layer": manifest.layer_name, "backend": manifest.backend, "date": manifest.created}
    return work_out(noise, source, manifest.coupling_map, false_alarm)


def _analyse_file(
    data: Path, layer_file: Path, qubits: Any, false_alarm: float | None = None, **options: Any
) -> Results:
    layer, named = read_layer(layer_file)
    if named and qubits:
        raise ValueError(f"{layer_file} names its physical qubits itself; leave out --qubits.")
    with data.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04" and data.suffix.lower() not in (".xlsx", ".ods")
    zipped |= data.suffix.lower() == ".npz"
    snapshots = Snapshots.load(data) if zipped else Snapshots.from_csv(data)
    noise = estimate_noise(layer, snapshots, physical_qubits=named or qubits, **options)
    return work_out(noise, {"layer": layer_file.name, "data": data.name}, None, false_alarm)
