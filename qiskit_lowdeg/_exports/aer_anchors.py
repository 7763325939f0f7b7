"""The instructions of a layer to which Aer can attach one layer's noise."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate, Instruction
from qiskit.quantum_info import Operator

from qiskit_lowdeg._circuits.steps import Step, orders
from qiskit_lowdeg._layer import Block

_UNRELIABLE = ("pauli", "diagonal", "multiplexer")  # Aer overlooks their names or labels
_BASIS_CHANGES = ("rz", "sx")


@dataclass(frozen=True)
class LayerGate:
    """An instruction of the layer, its place in the order, and its qubits."""

    index: int
    operation: Any
    qubits: tuple[int, ...]

    @property
    def tag(self) -> str:
        """The name under which Aer looks up its noise."""
        return _tag(self.operation)

    @property
    def orders(self) -> list[tuple[int, ...]]:
        """The orders in which a circuit can give this same gate its qubits."""
        return orders(Step(self.operation, self.qubits))


class Anchors:
    """Chooses where noise goes. An *anchor* occurs exactly once in the layer, so it fires once.

    Args:
        layer: The layer.
        blocks: Its blocks.
        shared: The places of the instructions that a circuit also has outside this layer. Such a
            gate holds only its own block's noise, if another can hold the rest; a wait holds none.

    Attributes:
        steps: The layer's gates and delays.
    """

    def __init__(
        self, layer: QuantumCircuit, blocks: Sequence[Block], shared: Container[int]
    ) -> None:
        self.steps = layer_gates(layer)
        counts = Counter(key for step in self.steps for key in _keys(step.operation, step.qubits))
        self._occurring = counts.keys()
        self._inside: dict[Block, list[LayerGate]] = {block: [] for block in blocks}
        block_of = {qubit: block for block in blocks for qubit in block.qubits}
        for step in self.steps:
            self._inside[block_of[step.qubits[0]]].append(step)
        self._usable = {
            step.index
            for step in self.steps
            if counts[step.tag, step.qubits] == 1
            and step.operation.name not in _UNRELIABLE
            and not (step.index in shared and Step(step.operation, step.qubits).is_wait)
        }
        # What a block borrows if it has no anchor: the first of the widest gates.
        usable = [step for step in self.steps if step.index in self._usable]
        self._spare = max(usable, key=lambda x: (x.index not in shared, _merit(x)), default=None)

    def of(self, block: Block) -> LayerGate | None:
        """Return the block's anchor: if possible the last gate that covers all of it."""
        usable = [step for step in self._inside[block] if step.index in self._usable]
        return max(usable[::-1], key=_merit, default=self._spare)

    def triggers(self, anchor: LayerGate) -> list[tuple[int, ...]]:
        """Return the orders of an anchor's qubits: both, unless the layer has the other one too."""
        others = [on for on in anchor.orders[1:] if (anchor.tag, on) not in self._occurring]
        return [anchor.qubits, *others]

    def frame(self, block: Block, anchor: LayerGate, site: str) -> np.ndarray:
        """Return F such that noise N at the site is the same as F N F† just after the anchor."""
        total = Operator(np.eye(2**block.width))
        for step in self._inside[block]:
            between = step.index <= anchor.index if site == "before" else step.index > anchor.index
            if between and not isinstance(step.operation, Delay):
                places = [block.qubits.index(qubit) for qubit in step.qubits]
                total = total.compose(Operator(step.operation), places)
        return (total if site == "before" else total.adjoint()).data


def layer_gates(layer: QuantumCircuit) -> list[LayerGate]:
    """Return a layer's gates and delays."""
    placed = _opened(layer, range(layer.num_qubits))
    return [LayerGate(index, *gate) for index, gate in enumerate(placed)]


def _merit(step: LayerGate) -> tuple[int, bool, bool]:
    return len(step.qubits), step.tag not in _BASIS_CHANGES, not isinstance(step.operation, Delay)


def _tag(operation: Any) -> str:
    if not isinstance(operation, Instruction):  # a Clifford, or a gate with modifiers
        return "unitary"
    return operation.label or operation.name


def _placed(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[tuple[Any, tuple[int, ...]]]:
    for item in circuit.data:
        if item.qubits and not isinstance(item.operation, Barrier):
            yield item.operation, tuple(wires[circuit.find_bit(q).index] for q in item.qubits)


def _opened(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """Yield the instructions, opening the same wrappers as the split into blocks does."""
    for operation, qubits in _placed(circuit, wires):
        wrapper = type(operation) is Instruction or (type(operation) is Gate and len(qubits) > 2)
        if wrapper and operation.definition is not None:
            yield from _opened(operation.definition, qubits)
        else:
            yield operation, qubits


def _keys(operation: Any, qubits: tuple[int, ...]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield everything that Aer might see of an instruction: a custom gate may be opened."""
    yield _tag(operation), qubits
    custom = isinstance(operation, Gate) and (
        type(operation) is Gate or operation.base_class.__module__.startswith("qiskit.qasm2")
    )
    if custom and operation.definition is not None:
        for inner in _placed(operation.definition, qubits):
            yield from _keys(*inner)
