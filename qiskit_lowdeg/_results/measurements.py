"""The errors of the qubits that a layer measures or resets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model.fitted import LayerModel, MeasuredQubit
from qiskit_lowdeg._model.record_chain import ERRORS
from qiskit_lowdeg._rows.options import Options

#: The causes of a measured qubit's infidelity, as weights of ``ERRORS``; its state is random.
CAUSES = {
    "misreads": np.array([0.5, 0.5, 0, 0, 0]),
    "state changes": np.array([0, 0, 0.5, 0.5, 0]),
    "reset": np.array([0, 0, 0, 0, 1.0]),
}


def measurement_table(measured: Iterable[MeasuredQubit], options: Options) -> pd.DataFrame:
    """Return a row for each measured or reset qubit; see ``NoiseEstimate.measurements``."""
    rows = []
    for fitted in measured:
        (qubit,), errors = fitted.block.qubits, fitted.errors
        row: dict[str, Any] = {"qubit": qubit}
        if options.physical_qubits is not None:
            row["physical_qubit"] = options.physical_qubits[qubit]
        row["instruction"] = fitted.block.name
        for name, applies, *pair in zip(
            ERRORS, fitted.applies, errors.value, errors.stderr, strict=True
        ):
            row[name], row[f"{name}_stderr"] = pair if applies else (np.nan, np.nan)
        rows.append(row | {"flag": fitted.flag})
    numbers = [name + end for name in ERRORS for end in ("", "_stderr")]
    names = ["qubit", "physical_qubit"][: 1 + (options.physical_qubits is not None)]
    return pd.DataFrame(rows, columns=[*names, "instruction", *numbers, "flag"])


def measured_fidelity(qubit: MeasuredQubit) -> Grouped:
    """Return the chance that a random bit is recorded rightly, and ends as it should."""
    errors = qubit.errors
    kept = 1 - errors @ (CAUSES["misreads"] + CAUSES["state changes"])
    return kept * (1 - errors @ CAUSES["reset"])


def measurement_causes(model: LayerModel) -> Iterator[tuple[str, tuple[int, ...], Grouped]]:
    """Yield the name, the qubit and the chance of each kind of error of each measured qubit."""
    for qubit in model.measured:
        for cause, weights in CAUSES.items():
            if qubit.applies @ weights:
                yield cause, qubit.block.qubits, qubit.errors @ weights
