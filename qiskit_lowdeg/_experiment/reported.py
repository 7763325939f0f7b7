"""What a backend reports about a layer, as plain JSON to keep with the data."""

from __future__ import annotations

import math
from typing import Any

from qiskit.circuit import Barrier, Delay

from qiskit_lowdeg._experiment.backends import configured
from qiskit_lowdeg._experiment.placement import NativeLayer
from qiskit_lowdeg._planning.qubits import reported


def reported_figures(
    layer: NativeLayer, backend: Any, rep_delay: float | None, seconds: float | None
) -> dict[str, Any]:
    """Return the backend's calibration, with qubits numbered as in the layer and times in seconds.

    ``gates`` has an entry for each native gate that runs in one repetition; its ``error`` is
    1 - the average gate fidelity. Whatever is not reported is None.
    """
    target, column = layer.target, {qubit: index for index, qubit in enumerate(layer.qubits)}
    properties = (target.qubit_properties if target is not None else None) or []

    def figure(name: str, on: tuple[int, ...], which: str) -> float | None:
        return None if target is None else _number(reported(target, name, on, which))

    def time(qubit: int, which: str) -> float | None:
        return _number(getattr(properties[qubit], which, None)) if qubit < len(properties) else None

    if rep_delay is None:
        rep_delay = configured(backend, "default_rep_delay")
    return {
        "name": str(backend.name),
        "gates": [
            {
                "qubits": [column[qubit] for qubit in on],
                "name": gate.name,
                "error": figure(gate.name, on, "error"),
                "duration": figure(gate.name, on, "duration"),
            }
            for gate, on in layer.steps
            if not isinstance(gate, (Barrier, Delay))
        ],
        "qubits": [
            {
                "t1": time(qubit, "t1"),
                "t2": time(qubit, "t2"),
                "readout_error": figure("measure", (qubit,), "error"),
            }
            for qubit in layer.qubits
        ],
        "dt": None if target is None else _number(target.dt),
        "rep_delay": _number(rep_delay),
        "seconds": seconds,
    }


def _number(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
