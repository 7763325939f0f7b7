"""The table of a device's qubits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._results.tables import lifetime

_COLUMNS = (
    "preparation_error",
    "readout_error_0",
    "readout_error_1",
    "pulse_error",
    "t1",
    "t2",
    "detuning",
)


def qubit_table(device: DeviceModel) -> pd.DataFrame:
    """Return a row for each qubit; see ``DeviceNoise.qubits``."""
    rows = []
    for qubit in device.qubits:
        found: dict[str, Grouped] = {}
        values = dict.fromkeys(_COLUMNS, (np.nan, np.nan))
        if qubit in device.readout:
            found["preparation_error"] = device.preparation[qubit]
            found |= {f"readout_error_{bit}": device.readout[qubit][bit] for bit in (0, 1)}
        if qubit in device.pulses:
            found["pulse_error"] = 1 - (device.pulses[qubit] @ -np.ones(3)).exp()
        if waiting := device.waiting.get(qubit):
            found["detuning"] = waiting.turn * (0.5 / np.pi)
            values["t1"] = lifetime(waiting.flips @ np.array([2.0, 2, 0]), 1.0)
            values["t2"] = lifetime(waiting.flips @ np.array([1.0, 1, 2]), 1.0)
        values |= {name: (float(x.value), float(x.stderr)) for name, x in found.items()}
        row: dict[str, float] = {"qubit": qubit}
        for name, (value, stderr) in values.items():
            row[name], row[f"{name}_stderr"] = value, stderr
        rows.append(row)
    return pd.DataFrame(rows)
