"""What the exports to circuits need of an estimate: its layer, on the device's qubits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_lowdeg._circuits.steps import describe, gates_by_qubit, opened, steps_of
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._paulis import LETTERS

#: A Pauli, as the letter on each physical qubit where it is not the identity.
SparsePauli = dict[int, str]

_ROUNDING = 1e-9


class LayerEstimate(Protocol):
    """The public results of an estimate that the exports read."""

    @property
    def layer(self) -> QuantumCircuit:
        """The ideal gates."""

    @property
    def site(self) -> str:
        """Whether the noise stands after or before them."""

    @property
    def physical_qubits(self) -> Sequence[int] | None:
        """The device's numbers of the layer's qubits, if known."""

    @property
    def warnings(self) -> Sequence[str]:
        """What limits the estimate."""

    def errors(self) -> pd.DataFrame:
        """Return the terms of the error generator."""

    def to_pauli_lindblad_map(self) -> PauliLindbladMap:
        """Return the twirled noise, in the layer's numbering."""


class MeasuredLayer:
    """An estimate's layer on the device. Without physical qubits, the layer's numbers stand in.

    Attributes:
        site: ``"after"`` or ``"before"``.
        qubits: The physical number of each of the layer's qubits.
        gates: The layer's gates, without waits.
        gates_by_qubit: The keys of the gates that each qubit meets; idle qubits are absent.
        blocks: The qubits that gates join; idle qubits are in none.
    """

    def __init__(self, estimate: LayerEstimate) -> None:
        layer, physical = estimate.layer, estimate.physical_qubits
        self.site = estimate.site
        self.qubits = tuple(range(layer.num_qubits) if physical is None else physical)
        self.gates = [step for step in opened(steps_of(layer, self.qubits)) if step.is_gate]
        self.gates_by_qubit = gates_by_qubit(self.gates)
        self._transfer_matrices = {
            qubits: block.ptm
            for block in split_layer(layer)
            if (qubits := tuple(self.qubits[q] for q in block.qubits))[0] in self.gates_by_qubit
        }
        self.blocks = list(self._transfer_matrices)
        self._block_of = {qubit: block for block in self.blocks for qubit in block}

    def across(self, pauli: SparsePauli) -> tuple[SparsePauli, int] | None:
        """Move a Pauli from the noise's side of the gates to the other side.

        Returns:
            The Pauli there and its sign, or None if the gates turn it into a sum of Paulis.
        """
        moved = {qubit: letter for qubit, letter in pauli.items() if qubit not in self._block_of}
        sign = 1
        for block in {self._block_of[qubit] for qubit in pauli if qubit in self._block_of}:
            index = sum(LETTERS.index(pauli.get(q, "I")) * 4**i for i, q in enumerate(block))
            matrix = self._transfer_matrices[block]
            weights = matrix[:, index] if self.site == "before" else matrix[index]
            image = int(np.argmax(np.abs(weights)))
            if abs(weights[image]) < 1 - _ROUNDING:
                return None
            sign *= round(weights[image])
            moved |= {q: LETTERS[k] for i, q in enumerate(block) if (k := image // 4**i % 4)}
        return moved, sign


def measured_layers(estimates: Any) -> list[tuple[LayerEstimate, MeasuredLayer]]:
    """Check one estimate or several, and return each with its layer."""
    several = isinstance(estimates, Iterable) and not isinstance(estimates, (str, QuantumCircuit))
    found: list[tuple[LayerEstimate, MeasuredLayer]] = []
    for estimate in estimates if several else [estimates]:
        if not all(hasattr(estimate, name) for name in ("layer", "site", "errors")):
            raise ValueError(
                f"estimates must be a NoiseEstimate or a list of them, but got a "
                f"{type(estimate).__name__}. An experiment's is "
                "data.artifacts('noise_estimate').data."
            )
        if estimate.site not in ("after", "before"):
            raise ValueError(
                f"An estimate with site={estimate.site!r} does not separate the noise from the "
                "gates; use site='after' or site='before'."
            )
        if any(estimate is earlier for earlier, _ in found):
            continue
        layer = MeasuredLayer(estimate)
        for _, other in found:
            if other.gates_by_qubit == layer.gates_by_qubit and {*other.qubits} == {*layer.qubits}:
                raise ValueError(
                    f"Two estimates are of the same layer ({describe(layer.gates)}) on the same "
                    "qubits. Give only the one to use."
                )
        found.append((estimate, layer))
    return found
