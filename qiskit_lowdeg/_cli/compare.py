"""``lowdeg compare``."""

from __future__ import annotations

import warnings
from argparse import Namespace

from qiskit_lowdeg._analysis.device_noise import DeviceNoise
from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._cli.terminal import progress
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report.changes import changes_text


def command(args: Namespace) -> None:
    """List what differs between two runs."""
    paths = args.first, args.second
    if args.first.samefile(args.second):
        raise ValueError("Both directories are the same run; give two independent ones.")
    files = outputs.requested(args, [file for path in paths for file in path.rglob("*")])
    (first, second), level = map(DeviceNoise.load, paths), args.false_alarm or FALSE_ALARM
    with progress("Analysing", len(first.estimates) + len(second.estimates)) as bar:
        for estimate in (*first.estimates, *second.estimates):
            estimate.gates()
            bar.update()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if len(first.estimates) == len(second.estimates) == 1:  # two layers may differ in gates
            table = first.estimates[0].compare(second.estimates[0], false_alarm=level)
            table["qubits"] = table.pop("physical_qubits")
        else:
            table = first.compare(second, false_alarm=level)
    notes = [str(warning.message) for warning in caught]
    writers = {"csv": lambda: outputs.as_csv(table)}
    outputs.publish(lambda: changes_text(table, paths, level, notes), notes, writers, files)
