"""The layers of two-qubit gates in a circuit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp
from qiskit.converters import circuit_to_dag
from samplomatic.transpiler.passes import GroupGatesIntoBoxes

from qiskit_lowdeg._circuits.steps import Step, gate_key, opened, steps_of


def distinct_layers(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """Return the different layers of two-qubit gates in a circuit, in order of first appearance.

    Gates are grouped as the runtime's ``Estimator`` groups them: each joins the earliest layer that
    it can, and none crosses a barrier. So barriers choose the layers. One-qubit gates, delays,
    resets and measurements are left out. Boxes, control flow, subcircuits and gates on more than
    two qubits are searched inside. Transpile first, to get the layers that the device will run.

    Two layers are the same if they have the same gates on the same qubits, in any order. Gates with
    different angles are different gates, since their noise differs. An unbound angle of a two-qubit
    gate stays unbound, and must be assigned before the layer is measured.

    Args:
        circuit: Any circuit. It is not changed.

    Returns:
        Circuits as wide as ``circuit``, with no classical bits; none if it has no two-qubit gate.
        To measure only some qubits of a transpiled circuit's layer, give the experiment their
        numbers as ``physical_qubits``.

    Raises:
        ValueError: If an instruction on several qubits cannot be broken into two-qubit gates.

    >>> circuit = QuantumCircuit(12)
    >>> for step in range(3):
    ...     _ = circuit.rx(0.2, range(12))
    ...     for qubit in [*range(0, 11, 2), *range(1, 11, 2)]:
    ...         _ = circuit.rzz(0.4, qubit, qubit + 1)
    >>> circuit.measure_all()
    >>> [layer.size() for layer in distinct_layers(circuit)]
    [6, 5]
    """
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
    distinct: dict[frozenset[Hashable], list[Step]] = {}
    for gates in _layers(steps_of(circuit)):
        distinct.setdefault(frozenset(map(gate_key, gates)), gates)
    device_wide = circuit.layout is not None or circuit.metadata.get("device_wide")
    layers = []
    for index, gates in enumerate(distinct.values()):
        metadata = {"device_wide": True} if device_wide else {}
        layer = QuantumCircuit(circuit.num_qubits, name=f"layer_{index}", metadata=metadata)
        for gate in sorted(gates, key=lambda gate: min(gate.qubits)):
            layer.append(gate.operation.copy(), gate.qubits)
        layers.append(layer)
    return layers


def _layers(unopened: Iterable[Step]) -> Iterator[list[Step]]:
    """Yield every layer, repeats included."""
    steps = list(opened(unopened))
    starting = {group[0]: group for group in group_into_layers(steps)}
    for index, step in enumerate(steps):
        if index in starting:
            yield [steps[member] for member in starting[index]]
        elif isinstance(step.operation, ControlFlowOp):
            for block in step.operation.blocks:
                yield from _layers(steps_of(block, step.qubits))


def group_into_layers(steps: Sequence[Step]) -> list[list[int]]:
    """Return the indices of the two-qubit gates in each layer, the earliest layer first.

    samplomatic accepts only standard gates, and does not say where a boxed gate came from. So it is
    given an outline of the circuit, in which each two-qubit gate is an ``rzz`` whose angle is the
    gate's index.
    """
    outline = QuantumCircuit(
        1 + max((qubit for step in steps for qubit in step.qubits), default=0),
        1 + max((clbit for step in steps for clbit in step.clbits), default=0),
    )
    for index, step in enumerate(steps):
        if step.is_two_qubit_gate:
            outline.rzz(index, *step.qubits)
        elif step.operation.name == "measure":
            outline.measure(step.qubits, step.clbits)
        elif len(step.qubits) > 1 or (step.qubits and step.operation.name in ("barrier", "box")):
            outline.barrier(step.qubits)
    boxed = GroupGatesIntoBoxes().run(circuit_to_dag(outline, copy_operations=False))
    return [
        sorted(int(gate.params[0]) for gate in node.op.body.data)
        for node in boxed.topological_op_nodes()
        if node.name == "box"
    ]
