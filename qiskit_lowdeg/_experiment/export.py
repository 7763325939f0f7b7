"""Writing an experiment's circuits to a directory, for other software to run."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

from qiskit_lowdeg._experiment.backends import coupled_pairs
from qiskit_lowdeg._experiment.exported import CIRCUITS, COUNTS, LAYER, MANIFEST, README, Export
from qiskit_lowdeg._experiment.placement import place
from qiskit_lowdeg._experiment.qasm import QasmWriter

#: Past this many bytes of circuits, few disks and no compiler would cope.
MAX_EXPORTED_BYTES = 2**32

_INSTRUCTIONS = """\
{circuits}/ holds {count} circuits in OpenQASM {version}.

1. Run each with {shots} shots, in the order of their names. Let no compiler merge, cancel,
   reorder or twirl their gates, and switch off dynamical decoupling and readout mitigation.
   {barriers}
2. Write the raw counts to {counts} in this directory, with a row for each outcome:

       circuit,outcome,count
       {name},{outcome},{shots}

   The circuit is the file's name without .qasm. The outcome is the register c as it was
   measured, with c[0] on the right. If c[0] is on the left, as in Cirq, add
   --bit-order reversed below. Circuits that are missing are left out, and named.
3. Run: lowdeg analyze <this directory>
   or, in Python: qiskit_lowdeg.analyze_export("<this directory>")

Keep {manifest} and {layer}: they say what each circuit means.
"""
_BARRIERS = {
    True: "The barriers mark the steps. Cirq cannot read them: export with --no-barriers for it.",
    False: "There are no barriers, so take care that the gates of one layer run side by side.",
}
_WAITS = """
In a twirled circuit, each Pauli is rx(pi/2) rz rx(pi/2) rz, so that all play the same pulses.
If you can, let all qubits wait for a random 0 to 30 ns after each. Without such waits,
coherent leakage and other off-resonant errors may partly cancel.
"""


def check_empty(path: Path) -> None:
    """Refuse a place for an export that holds anything."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise ValueError(f"{path} exists and is not an empty directory; choose another.")


def write_export(
    experiment: Any, path: Path, *, barriers: bool, layer_name: str = "the layer"
) -> list[Path]:
    """Write the circuits, and what is needed to read their counts. A failure leaves nothing."""
    check_empty(path)
    settings, qubits = experiment._settings(), experiment.physical_qubits
    export = Export(
        layer=experiment._layer,
        settings=settings,
        layer_name=layer_name,
        physical_qubits=list(qubits),
        coupling_map=None if experiment.backend is None else coupled_pairs(experiment.backend),
        degree=experiment._degree,
        checksum=experiment._checksum(),
    )
    placed = place(export.layer, qubits, None, {}, settings.interleave)
    writer = QasmWriter(placed, settings, export.checksum, barriers)
    if (size := writer.size()) > MAX_EXPORTED_BYTES:
        raise ValueError(
            f"The circuits would take {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_EXPORTED_BYTES // 2**30}. Use fewer settings with more shots, or smaller depths."
        )
    instructions = _INSTRUCTIONS.format(
        circuits=CIRCUITS,
        counts=COUNTS,
        manifest=MANIFEST,
        layer=LAYER,
        count=settings.num_settings,
        version=writer.version,
        shots=experiment._plan().shots,
        barriers=_BARRIERS[bool(barriers)],
        name=export.names[0],
        outcome="1".zfill(len(qubits)),
    )
    files, existed = [path / CIRCUITS / f"{name}.qasm" for name in export.names], path.exists()
    (path / CIRCUITS).mkdir(parents=True)
    try:
        for row, file in enumerate(files):
            file.write_bytes(writer.text(row).encode())
        (path / README).write_text(instructions + _WAITS * bool(writer.program.kinds.any()))
        export.write(path)
    except BaseException:
        shutil.rmtree(path / CIRCUITS, ignore_errors=True)
        for name in README, LAYER, MANIFEST:
            (path / name).unlink(missing_ok=True)
        if not existed:
            path.rmdir()
        raise
    return files
