"""The figures that the backend reported, beside the measured ones.

They come from ``Snapshots.metadata``, which anyone may have edited, so an entry that makes no sense
counts as not reported.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._report.wording import Row
from qiskit_lowdeg._results.budget import above_zero
from qiskit_lowdeg._threads import small_matrices

#: The flags under which a block's error bars do not hold.
UNRELIABLE = ("misfit", "not converged")


@small_matrices
def gates_beside_reported(noise: DiagnosedResults) -> pd.DataFrame:
    """Return ``gates()`` with two more columns, the gates that need attention first.

    ``reported`` is the backend's error as a process infidelity, or NaN. For an idle qubit it is
    what the reported T1 and T2 cost in one layer. ``worse`` says that the measured infidelity is
    significantly higher; shot noise alone makes any row so with a chance of at most FLAG_LEVEL.

    Args:
        noise: The results.

    Returns:
        The table: flagged rows, then the worse ones, each by falling infidelity.

    Raises:
        ValueError: If the data give no error rates.
    """
    table = noise.gates.copy()
    table["reported"] = reported = [
        _idle_infidelity(noise, qubits[0], noise.options.duration or math.nan)
        if gate == "idle" and len(qubits) == 1
        else _gate_infidelity(noise, qubits)
        for gate, qubits in zip(table.gate, table.qubits, strict=True)
    ]
    tests = int(np.isfinite(reported).sum())
    table["worse"] = [
        is_calibrated(noise)
        and not unreliable(flag)
        and above_zero(fidelity * -1.0 + (1 - figure), tests)
        for fidelity, figure, flag in zip(noise.block_fidelities, reported, table.flag, strict=True)
    ]
    return table.iloc[np.lexsort([-table.infidelity, ~table.worse, table.flag == ""])]


def shown_gates(noise: DiagnosedResults, gates: pd.DataFrame) -> list[Row]:
    """Return the rows of a table of gates, with each directed gate's qubits in its own order."""
    directions = {block.qubits: block.direction for block in noise.data.blocks}
    rows, physical = gates.to_dict("records"), noise.options.physical_qubits
    for row in rows:
        row["directed"] = bool(directions[row["qubits"]])
        row["qubits"] = directions[row["qubits"]] or row["qubits"]
        if physical:
            row["physical_qubits"] = tuple(physical[qubit] for qubit in row["qubits"])
    return list(rows)


def unreliable(flag: str) -> bool:
    """Whether a block's flags say that its error bars do not hold."""
    return any(name in flag for name in UNRELIABLE)


def is_calibrated(noise: DiagnosedResults) -> bool:
    """Whether the design tells the layer's errors from those of preparation and readout."""
    return len(noise.data.samples) > 1


def qubit_figure(noise: DiagnosedResults, qubit: int, name: str) -> float:
    """Return a qubit's reported ``t1``, ``t2`` or ``readout_error``, or NaN."""
    entries = _entries(noise, "qubits")
    return _number(entries[qubit].get(name)) if len(entries) == noise.data.num_qubits else math.nan


def device_seconds(noise: DiagnosedResults) -> float | None:
    """Return the device time that was quoted for these data, if it is known."""
    snapshots = noise.data.run
    runs = snapshots.metadata.get("runs")
    figures = [_backend(run) for run in (runs if isinstance(runs, list) else [snapshots.metadata])]
    seconds = sum(_number(run.get("seconds")) for run in figures)
    if not seconds > 0:
        return None
    # Runs with equal metadata keep one quote when they are joined, but every shot took its delay.
    return float(np.fmax(seconds, _number(figures[0].get("rep_delay")) * snapshots.shots.sum()))


def _gate_infidelity(noise: DiagnosedResults, qubits: Sequence[int]) -> float:
    """Combine the block's native gates, and its qubits' wait for the end of the layer.

    An average gate error r on d levels is the process infidelity (d + 1) r / d.
    """
    fidelity, waits = 1.0, dict.fromkeys(qubits, noise.options.duration or math.nan)
    for gate in _entries(noise, "gates"):
        on = gate.get("qubits")
        if isinstance(on, list) and on and all(qubit in qubits for qubit in on):
            fidelity *= 1 - np.minimum((1 + 0.5 ** len(on)) * _number(gate.get("error")), 1)
            waits |= {qubit: waits[qubit] - _number(gate.get("duration")) for qubit in on}
    if not fidelity < 1:
        return math.nan  # virtual gates alone report no error
    idling = [_idle_infidelity(noise, qubit, wait) for qubit, wait in waits.items() if wait > 0]
    return 1 - fidelity * float(np.nanprod(np.subtract(1, idling)))


def _idle_infidelity(noise: DiagnosedResults, qubit: int, duration: float) -> float:
    t1, t2 = (qubit_figure(noise, qubit, name) for name in ("t1", "t2"))
    if not (t1 > 0 and t2 > 0):
        return math.nan
    return -(math.expm1(-duration / t1) + 2 * math.expm1(-duration / min(t2, 2 * t1))) / 4


def _backend(metadata: Any) -> Mapping[str, Any]:
    figures = metadata.get("backend") if isinstance(metadata, Mapping) else None
    return figures if isinstance(figures, Mapping) else {}


def _entries(noise: DiagnosedResults, name: str) -> list[Mapping[str, Any]]:
    entries = _backend(noise.data.original.metadata).get(name)
    valid = isinstance(entries, list) and all(isinstance(entry, Mapping) for entry in entries)
    return list(entries or ()) if valid else []


def _number(value: Any) -> float:
    return float(value) if isinstance(value, (int, float)) and 0 <= value < 1e30 else math.nan
