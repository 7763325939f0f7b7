"""A layer's fitted model, placed on the qubits of a device."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._circuits.steps import Step, gates_by_qubit, opened, steps_of
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel, Term, WideBlock
from qiskit_lowdeg._paulis import LETTERS

#: A Pauli, as the letter on each physical qubit where it is not the identity.
SparsePauli = dict[int, str]

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class DeviceLayer:
    """A measured layer. Only ``circuit`` and ``model`` number the qubits as the layer does.

    Attributes:
        circuit: The ideal gates.
        qubits: The physical number of each of the layer's qubits.
        model: The noise.
        duration: The layer's length in seconds, if known.
        twirl_timing: The seconds of a twirl's ``pulse`` and of its mean ``wait``, if known.
        dt: The device's unit of time in seconds, if known.
        gate_seconds: The reported length of the gates that each qubit meets, where it is known.
        includes_pulses: Whether the model is of the layer together with the pulses of a twirl.
        preparation_is_stated: Whether the user gave the preparation error to the fit.
        fidelity: The layer's measured process fidelity.
        flags: Each block's flags.
        drifts: For each block, ``Drift.sizes``; none if it was not tested.
        readout_crosstalk: By pairs of the layer's qubits, ``Readout.crosstalk``.
        warnings: What limits the estimate.
    """

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    model: LayerModel
    duration: float | None = None
    twirl_timing: Mapping[str, float] | None = None
    dt: float | None = None
    gate_seconds: Mapping[int, float] = field(default_factory=dict)
    includes_pulses: bool = False
    preparation_is_stated: bool = False
    fidelity: Estimate | None = None
    flags: tuple[str, ...] = ()
    drifts: tuple[np.ndarray, ...] = ()
    readout_crosstalk: Mapping[tuple[int, int], Grouped] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def site(self) -> str:
        """Whether the noise stands ``"after"`` or ``"before"`` the gates."""
        return self.model.site

    @cached_property
    def steps(self) -> list[Step]:
        """The instructions."""
        return list(opened(steps_of(self.circuit, self.qubits)))

    @cached_property
    def gates(self) -> list[Step]:
        """The gates, without waits."""
        return [step for step in self.steps if step.is_gate]

    @cached_property
    def may_shield_its_twirl(self) -> bool:
        """Whether the twirl's pulses may have been kept from the noise of the layer's own ``sx``.

        That is done on an Aer that models no device, except for the pulses of ``for_circuit``.
        """
        if self.twirl_timing or self.circuit.metadata.get("lowdeg_pulses"):
            return False
        return any(step.operation.name == "sx" for step in self.gates)

    @cached_property
    def gates_by_qubit(self) -> dict[int, list[Hashable]]:
        """The keys of the gates that each qubit meets; idle qubits are absent."""
        return gates_by_qubit(self.gates)

    @cached_property
    def blocks(self) -> list[PlacedBlock]:
        """The blocks, idle qubits included."""
        return [PlacedBlock(self, index) for index in range(len(self.model.gates))]

    @cached_property
    def gate_blocks(self) -> list[tuple[int, ...]]:
        """The qubits of each block that is not idle."""
        return [block.qubits for block in self.blocks if not block.is_idle]

    @cached_property
    def block_of(self) -> dict[int, PlacedBlock]:
        """The block that holds each qubit."""
        return {qubit: block for block in self.blocks for qubit in block.qubits}

    def physical(self, qubits: Iterable[int]) -> tuple[int, ...]:
        """Return the physical numbers of some of the layer's qubits."""
        return tuple(self.qubits[qubit] for qubit in qubits)

    def pauli_of(self, term: Term) -> dict[int, int]:
        """Return the letter, 1 to 3, of an error between blocks on each qubit that it acts on."""
        return {self.qubits[q]: letter for q, letter in self.model.pauli_on_qubits(term).items()}

    def across(self, pauli: SparsePauli) -> tuple[SparsePauli, int] | None:
        """Move a Pauli from the noise's side of the gates to the other side.

        Returns:
            The Pauli there and its sign, or None if the gates turn it into a sum of Paulis.
        """
        moved: SparsePauli = {}
        sign = 1
        for block in dict.fromkeys(self.block_of[qubit] for qubit in pauli):
            index = sum(LETTERS.index(pauli.get(q, "I")) * 4**i for i, q in enumerate(block.qubits))
            weights = block.gate.ptm[:, index] if self.site == "before" else block.gate.ptm[index]
            image = int(np.argmax(np.abs(weights)))
            if abs(weights[image]) < 1 - _ROUNDING:
                return None
            sign *= round(weights[image])
            moved |= {q: LETTERS[k] for i, q in enumerate(block.qubits) if (k := image // 4**i % 4)}
        return moved, sign


@dataclass(frozen=True)
class PlacedBlock:
    """One block of a measured layer."""

    layer: DeviceLayer
    index: int

    @property
    def gate(self) -> Block:
        """The ideal gate, in the layer's numbering."""
        return self.layer.model.gates[self.index]

    @property
    def fitted(self) -> FittedBlock | WideBlock:
        """Its noise."""
        return self.layer.model.blocks[self.index]

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits. The first is the least significant in the block's Paulis."""
        return self.layer.physical(self.gate.qubits)

    @property
    def doing(self) -> str:
        """The name of its gates, or "waiting"."""
        return "waiting" if self.is_idle else self.gate.name

    @property
    def is_idle(self) -> bool:
        """Whether its qubits only wait."""
        return not any(qubit in self.layer.gates_by_qubit for qubit in self.qubits)


def gate_seconds(gates: Sequence[Mapping[str, Any]], qubits: Sequence[int]) -> dict[int, float]:
    """Return the length of each qubit's only native gate, from those that a backend reported."""
    counts = Counter(qubit for gate in gates for qubit in gate["qubits"])
    alone = (gate for gate in gates if all(counts[qubit] == 1 for qubit in gate["qubits"]))
    return {qubits[q]: x["duration"] for x in alone if x.get("duration") for q in x["qubits"]}
