"""Which of a device's qubits a layer uses, once the dead ones are left out."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay
from qiskit.transpiler import Target

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._layer import split_layer

# A readout error of one half is a coin toss; a calibration reports that to a few hundredths.
_BLIND_READOUT = 0.45


def reported(target: Target, name: str, qubits: tuple[int, ...], figure: str) -> float | None:
    """Return the ``"error"`` or ``"duration"`` of an instruction, if the target has it."""
    places = target[name] if name in target.operation_names else {}
    return getattr(places.get(qubits) or places.get(None), figure, None)


def gate_error(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Return the reported error of an instruction, or 0 if there is none."""
    return reported(target, name, qubits, "error") or 0.0


def dead_qubits(target: Target, qubits: Iterable[int]) -> list[int]:
    """Return those of the qubits that are reported as impossible to prepare or to read."""
    return [
        qubit
        for qubit in qubits
        if not target.instruction_supported("measure", (qubit,))
        or gate_error(target, "measure", (qubit,)) >= _BLIND_READOUT
        or any(gate_error(target, pulse, (qubit,)) >= 1 for pulse in ("sx", "r", "rx"))
    ]


def layer_on_qubits(
    layer: QuantumCircuit, physical_qubits: Any, target: Target | None
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Return a copy of the layer with one qubit for each physical qubit, and those qubits.

    Unless qubits are listed, a device-wide layer loses the dead qubits on which it has no gate.
    """
    blocks = split_layer(layer)
    width = layer.num_qubits
    device_wide = (
        layer.layout is not None
        or layer.metadata.get("device_wide")
        or (target is not None and target.num_qubits == width)
    )
    dead = []
    if physical_qubits is None:
        if device_wide:
            listed = layer.metadata.get("dead_qubits", ())
            if target is not None and width <= (target.num_qubits or 0):
                listed = dead_qubits(target, range(width))
            idle = [block.qubits[0] for block in blocks if block.name == "idle"]
            dead = [qubit for qubit in idle if qubit in listed]
        physical_qubits = [qubit for qubit in range(width) if qubit not in dead] or range(width)
    qubits = as_qubits(physical_qubits, None, "physical_qubits")
    if len(qubits) == width:
        return layer.copy(), qubits
    if not device_wide or not 0 < len(qubits) < width:
        raise ValueError(
            f"physical_qubits has {len(qubits)} entries, but the layer has {width} qubits. Give "
            "one for each, unless the layer is as wide as the backend."
        )
    column = {qubit: i for i, qubit in enumerate(as_qubits(qubits, width, "physical_qubits"))}
    ours = {name: x for name, x in layer.metadata.items() if str(name).startswith("lowdeg_")}
    metadata = ours | ({"left_out": dead} if dead else {})
    kept = QuantumCircuit(len(qubits), name=layer.name, metadata=metadata)
    if any(block.measures for block in blocks):
        kept.add_bits(layer.clbits)
    for instruction in filter(lambda instruction: instruction.qubits, layer.data):
        gate, on = instruction.operation, [layer.find_bit(q).index for q in instruction.qubits]
        inside = [column[qubit] for qubit in on if qubit in column]
        if len(inside) == len(on):
            kept.append(gate, inside, instruction.clbits)
        elif isinstance(gate, Barrier) and inside:
            kept.barrier(inside)
        elif not isinstance(gate, (Barrier, Delay)):
            raise ValueError(
                f"The layer has '{gate.name}' on qubits {on}, but physical_qubits leaves out "
                f"{[qubit for qubit in on if qubit not in column]}. List every qubit with a gate."
            )
    return kept, qubits
