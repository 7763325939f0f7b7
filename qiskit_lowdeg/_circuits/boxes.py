"""The boxes of Qiskit's mitigation tools, as layers on physical qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Qubit
from samplomatic.utils import undress_box

from qiskit_lowdeg._circuits.steps import Step, describe, gates_by_qubit, steps_of
from qiskit_lowdeg._internals import place_in_register


def is_box(candidate: Any) -> bool:
    """Whether this is a box, an instruction that holds one, or a circuit that holds any."""
    if isinstance(candidate, QuantumCircuit):
        return any(instruction.name == "box" for instruction in candidate.data)
    return isinstance(getattr(candidate, "operation", candidate), BoxOp)


def layer_of_box(box: Any) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Return a box's gates as a layer, and the physical qubit of each of the layer's qubits.

    The layer has the box's qubits, idle ones included, in ascending order. The one-qubit gates that
    dress a twirled box are left out, as they are when the runtime compares boxes.

    Args:
        box: A ``CircuitInstruction`` that holds a ``BoxOp``, a ``BoxOp``, or a circuit whose gates
            all stand in copies of one box.

    Raises:
        ValueError: If this is not one box of gates, or its qubits' numbers cannot be told.

    >>> circuit = QuantumCircuit(8)
    >>> with circuit.box():
    ...     _ = circuit.cx(7, 2)
    ...     circuit.noop(4)
    >>> layer, physical_qubits = layer_of_box(circuit.data[0])
    >>> physical_qubits, [layer.find_bit(qubit).index for qubit in layer.data[0].qubits]
    ((2, 4, 7), [2, 0])
    """
    if isinstance(box, QuantumCircuit):
        instruction, qubits = _only_box(box)
    else:
        instruction, qubits = placed_box(box)
    ascending = tuple(sorted(qubits))
    layer = QuantumCircuit(len(ascending))
    for step in box_gates(instruction, qubits):
        layer.append(step.operation, [ascending.index(qubit) for qubit in step.qubits])
    return layer, ascending


def placed_box(box: Any) -> tuple[CircuitInstruction, tuple[int, ...]]:
    """Return a box as an instruction, with the physical number of each of its qubits."""
    if isinstance(box, BoxOp):
        box = CircuitInstruction(box, box.body.qubits, box.body.clbits)
    if not isinstance(box, CircuitInstruction) or not is_box(box):
        kind = f"'{box.name}'" if isinstance(box, CircuitInstruction) else type(box).__name__
        raise ValueError(f"Expected a box, as Estimator.find_unique_layers gives, not {kind}.")
    return box, _numbers(box.qubits)


def gate_boxes(circuit: QuantumCircuit) -> list[tuple[CircuitInstruction, tuple[int, ...]]]:
    """Return a circuit's boxes and their qubits, but for those that only measure or dress."""
    if not is_box(circuit):
        raise ValueError(
            "The circuit holds no box. Estimator.find_unique_layers gives a circuit's boxes, and "
            "distinct_layers its layers."
        )
    return [
        (instruction, step.qubits)
        for instruction, step in zip(circuit.data, steps_of(circuit), strict=True)
        if is_box(instruction)
        and any(inner.is_gate for inner in steps_of(undress_box(step.operation).body))
    ]


def box_gates(box: CircuitInstruction, qubits: Sequence[int]) -> list[Step]:
    """Return what a box holds, without its dressing, on the physical qubits."""
    steps = list(steps_of(undress_box(box.operation).body, qubits))
    if others := [step for step in steps if step.qubits and not (step.is_gate or step.is_wait)]:
        raise ValueError(
            f"The box holds {describe(others)}, so it is not a layer of gates. "
            "Estimator.find_unique_layers(pubs, types='gates') gives only boxes of gates."
        )
    return steps


def _only_box(circuit: QuantumCircuit) -> tuple[CircuitInstruction, tuple[int, ...]]:
    boxes = gate_boxes(circuit)
    if not boxes:
        raise ValueError("None of the circuit's boxes holds a layer of gates.")
    remedy = "Give one box, or use distinct_layers(circuit) and measure each layer."
    if outside := [step for step in steps_of(circuit) if step.is_gate]:
        raise ValueError(f"The circuit has {describe(outside)} outside its boxes. {remedy}")
    contents = [(set(qubits), gates_by_qubit(box_gates(box, qubits))) for box, qubits in boxes]
    if any(content != contents[0] for content in contents):
        raise ValueError(f"The circuit holds different boxes, so it is not one layer. {remedy}")
    return boxes[0]


def _numbers(qubits: Sequence[Qubit]) -> tuple[int, ...]:
    """Return the places of qubits in their register.

    A box that is taken out of its circuit has no other record of them. A transpiled circuit has one
    register, which is the whole device.
    """
    places = [place_in_register(qubit) for qubit in qubits]
    registers = {register for register, _ in places}
    if len(registers) != 1 or None in registers:
        raise ValueError(
            "The box's qubits are not those of one register, so their numbers are unknown. Give "
            "the circuit that holds the box, or transpile it before it is boxed."
        )
    return tuple(index for _, index in places)
