"""The fitted quantities that are neither terms of the error generator nor infidelities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.parameters import NOISE_KINDS
from qiskit_lowdeg._model.record_chain import ERRORS, PREPARATION, READOUT
from qiskit_lowdeg._results import tables
from qiskit_lowdeg._results.results import Results

_OF_QUBITS = *(kind.name for kind in NOISE_KINDS), "leakage_return", "pulse_error"


class Quantity(NamedTuple):
    """A value with its standard error, on qubits in the layer's numbering."""

    kind: str
    pauli: str
    qubits: tuple[int, ...]
    value: float
    stderr: float


def of_the_layer(noise: Results) -> Iterator[Quantity]:
    """Yield the layer's own errors from the tables of qubits, gates and measurements; and loss."""
    qubits = tables.qubit_table(noise.findings, noise.block_terms, noise.flags)
    for row in qubits.to_dict("records"):
        for name in _OF_QUBITS:
            if np.isfinite(row.get(name, np.nan)):
                yield Quantity(name, "", (row["qubit"],), row[name], row[f"{name}_stderr"])
    for row in noise.gates.to_dict("records"):
        if np.isfinite(row.get(name := "not_adding_up", np.nan)):
            yield Quantity(name, "", row["qubits"], row[name], row[f"{name}_stderr"])
    for row in noise.measurements.to_dict("records"):
        for name in ERRORS:
            if np.isfinite(row[name]):
                yield Quantity(name, "", (row["qubit"],), row[name], row[f"{name}_stderr"])
    if (survival := noise.model.survival) is not None:
        yield _quantity("loss", "", tuple(range(noise.data.num_qubits)), 1 - survival)


def of_the_calibration(noise: Results) -> Iterator[Quantity]:
    """Yield the errors of preparation and measurement.

    The ``readout_error`` here includes preparation error. That sum is measured, whereas each part
    is only known to lie between nothing and all of it, which would hide any change.
    """
    for measured in noise.model.measured:
        both = measured.mean_chance(PREPARATION) + measured.mean_chance(READOUT)
        yield _quantity("readout_error", "", measured.block.qubits, both)
    for gate, block in zip(noise.model.gates, noise.model.blocks, strict=True):
        if isinstance(block, FittedBlock):
            yield from _fitted(block, gate.qubits)
        elif 0 in noise.data.samples:
            for qubit in gate.qubits:
                yield Quantity("readout_error", "", (qubit,), *tables.calibrated(noise.data, qubit))


def _fitted(block: FittedBlock, qubits: tuple[int, ...]) -> Iterator[Quantity]:
    if not block.is_fitted("contrast").any():
        return
    places = block.model.layout
    wanted = [("readout_correlation", "", qubits, places.joint[0], 1.0)]
    for place, qubit in enumerate(qubits):
        slopes = np.zeros(places.size)
        slopes[places.contrast[place]] = -np.array([1, 1 / 3, 1 / 3]) / 2
        yield _quantity("readout_error", "", (qubit,), block.linear(slopes) + 0.5)
        wanted += [
            (kind, letter, (qubit,), at, factor)
            for kind, letters, chosen, factor in (
                ("preparation_error", [""], places.preparation[[place]], 1.0),
                ("readout_asymmetry", ["", "X", "Y"], places.offset[place], 1.0),
                ("readout_error", "XY", places.contrast[place, 1:], -0.5),
                ("readout_tilt", "XYZ", places.tilt[place], 1.0),
            )
            for letter, at in zip(letters, chosen, strict=True)
        ]
    for kind, letter, on, at, factor in wanted:
        if at in block.free:
            yield _quantity(kind, letter, on, block.linear(factor * (np.arange(at + 1) == at)))


def _quantity(kind: str, pauli: str, qubits: tuple[int, ...], value: Grouped) -> Quantity:
    return Quantity(kind, pauli, qubits, float(value.value), float(value.stderr))
