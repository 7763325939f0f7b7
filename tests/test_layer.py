import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Clifford, Kraus, Operator, random_unitary

from qiskit_lowdeg._layer import check_interleave, split_layer


def test_the_blocks_multiply_to_the_circuit():
    layer = QuantumCircuit(7, 2)
    layer.rz(0.3, 4)
    layer.sx(4)
    layer.cz(4, 1)
    layer.barrier()
    layer.delay(40, 2)
    layer.append(UnitaryGate(random_unitary(4, seed=1)), [6, 0])
    layer.append(Clifford.from_label("H"), [5])
    blocks = split_layer(layer)
    assert [block.qubits for block in blocks] == [(0, 6), (1, 4), (2,), (3,), (5,)]
    assert [block.name for block in blocks[1:4]] == ["rz sx cz", "idle", "idle"]
    total = Operator(np.eye(2**7))
    for block in blocks:
        total = total.compose(block.unitary, list(block.qubits))
    assert total.equiv(Operator(layer))


@pytest.mark.parametrize("wrap", [QuantumCircuit.to_gate, QuantumCircuit.to_instruction])
def test_a_wrapped_layer_is_opened(wrap):
    inner, layer = QuantumCircuit(6), QuantumCircuit(6)
    inner.cx([0, 2, 4], [1, 3, 5])
    layer.append(wrap(inner), [5, 0, 1, 2, 3, 4])
    assert [block.qubits for block in split_layer(layer)] == [(0, 5), (1, 2), (3, 4)]


def with_branch(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: (c.x(3), c.measure(3, 0)), r"Qubits \[3\] meet 'x', 'measure'"),
        (lambda c: (c.reset(3), c.measure(3, 0)), r"Qubits \[3\] meet 'reset', 'measure'"),
        (lambda c: c.initialize([0, 1], 1), r"'initialize' on qubits \[1\]"),
        (with_branch, r"control flow \('if_else' on qubits \[2\]"),
        (lambda c: c.rx(Parameter("theta"), 0), r"unbound parameters \(theta\)"),
        (lambda c: c.cx([0, 1, 2, 3], [1, 2, 3, 4]), r"cx on \[0, 1\].*cx on \[3, 4\].*at most 4"),
        (lambda c: c.append(Gate("mystery", 1, []), [4]), r"'mystery' on qubits \[4\]"),
        (lambda c: c.append(Kraus([np.diag([1, 0]), np.diag([0, 1])]), [0]), "'kraus'"),
    ],
)
def test_what_is_no_layer_is_named(spoil, message):
    layer = QuantumCircuit(5, 1)
    spoil(layer)
    with pytest.raises(ValueError, match=message):
        split_layer(layer)


@pytest.mark.parametrize(
    ("gate", "arguments", "allowed"),
    [
        *((gate, (2, 1), ["z", "twirl"]) for gate in ("cz", "cx", "ecr", "iswap")),
        ("sx", (1,), ["z", "twirl"]),
        ("rzz", (np.pi / 2, 1, 2), ["z", "twirl"]),
        ("rzz", (0.3, 1, 2), ["z"]),
        ("rz", (1e-3, 1), ["z"]),
        ("t", (1,), ["z"]),
        ("rx", (1e-3, 1), []),
        ("rxx", (0.3, 1, 2), []),
    ],
)
def test_a_gate_that_interleaved_paulis_cannot_pass_is_named(gate, arguments, allowed):
    layer = QuantumCircuit(3)
    getattr(layer, gate)(*arguments)
    blocks = split_layer(layer)
    for interleave in [None, *allowed]:
        check_interleave(blocks, interleave)
    for interleave in {"z", "twirl"} - set(allowed):
        with pytest.raises(ValueError, match=rf"'{interleave}' needs .* {gate} on qubits \[1"):
            check_interleave(blocks, interleave)
