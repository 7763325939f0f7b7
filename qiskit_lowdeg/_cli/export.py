"""``lowdeg export``."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path

from qiskit_lowdeg._cli.circuit_directory import layer_path
from qiskit_lowdeg._cli.request import make_requests
from qiskit_lowdeg._experiment.export import check_empty, write_export
from qiskit_lowdeg._experiment.exported import CIRCUITS, COUNTS, README


def command(args: Namespace) -> None:
    """Write the circuits of a layer, or of each layer of a circuit in a directory of its own."""
    top = args.out or Path(f"{args.layer.stem}-export")
    check_empty(top)
    for index, (name, experiment, *_) in enumerate(make_requests(args)):
        path = layer_path(top, index) if args.distinct_layers else top
        files = write_export(experiment, path, barriers=args.barriers is not False, layer_name=name)
        print(
            f"Wrote {len(files):,} circuits for {name} to {path / CIRCUITS}; see {path / README}.\n"
            f"Run each with {experiment.run_options.shots:,} shots, and put the raw counts in "
            f"{path / COUNTS}, in the columns circuit,outcome,count.\n"
            f"Then: lowdeg analyze {shlex.quote(str(path))}"
        )
