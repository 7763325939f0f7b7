"""A stabiliser after twirled layers on simulated transmons, with maps of the noise divided out.

That is the mean to which probabilistic error cancellation converges, without its sampling noise.
samplomatic builds and twirls the circuits, as it does for the runtime's ``Estimator``.
"""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import Clifford, Pauli, QubitSparsePauli
from qiskit_ibm_runtime.quantum_program import QuantumProgram
from samplomatic import InjectNoise, Twirl, build
from samplomatic.utils import get_annotation


def boxed(layers, turned=None) -> QuantumCircuit:
    """Return layers in twirled boxes on all qubits. Equal layers get equal names for their noise.

    ``turned`` holds, for each layer, the qubits that get a Hadamard gate before it.
    """
    circuit, distinct = QuantumCircuit(layers[0].num_qubits), []
    for layer, qubits in zip(layers, turned or [()] * len(layers), strict=True):
        distinct += [layer] * (layer not in distinct)
        with circuit.box([Twirl(), InjectNoise(f"layer{distinct.index(layer)}", site="after")]):
            for qubit in qubits:
                circuit.h(qubit)
            circuit.compose(layer, inplace=True)
            circuit.noop(circuit.qubits)
    return circuit


def mitigated_stabiliser(device, circuit, first: Pauli, models, twirls: int, shots: int):
    """Prepare an eigenstate of a Pauli, run boxes, and measure what they turn that Pauli into.

    Each model is the maps of the distinct boxes, that of the preparation, and that of the readout.

    Returns:
        The measured mean, the mitigated one for each model, and their relative standard error.
    """
    paulis, names = [first], []
    for box in circuit.data:
        paulis.append(paulis[-1].evolve(Clifford(box.operation.body), frame="s"))
        names.append(int(get_annotation(box.operation, InjectNoise).ref.removeprefix("layer")))
    mean, stderr = _measured(device, circuit, first, paulis[-1], twirls, shots)
    values = []
    for maps, preparation, readout in models:
        steps = [(preparation, _as_z(first)), (readout, _as_z(paulis[-1]))]
        steps += [(maps[name], pauli) for name, pauli in zip(names, paulis[1:], strict=True)]
        factors = [each.pauli_fidelity(QubitSparsePauli(Pauli((p.z, p.x)))) for each, p in steps]
        values.append(mean / np.prod(factors))
    return mean, values, stderr / mean


def _as_z(pauli: Pauli) -> Pauli:
    return Pauli((pauli.x | pauli.z, np.zeros(len(pauli), bool)))


def _to_z(pauli: Pauli) -> QuantumCircuit:
    turn = QuantumCircuit(len(pauli))
    for qubit in np.flatnonzero(pauli.x).tolist():
        (turn.sx if pauli.z[qubit] else turn.h)(qubit)
    return turn


def _measured(device, circuit, first, last, twirls, shots) -> tuple[float, float]:
    """The changes of basis join the pulses of the first box and of the measurement's."""
    whole, (opening, *others) = circuit.copy_empty_like(), circuit.data
    whole.add_register(ClassicalRegister(circuit.num_qubits, "c"))
    with whole.box([Twirl()]):
        whole.compose(_to_z(first).inverse().compose(opening.operation.body), inplace=True)
        whole.noop(whole.qubits)
    for box in others:
        with whole.box([Twirl()]):
            whole.compose(box.operation.body, inplace=True)
            whole.noop(whole.qubits)
    with whole.box([Twirl()]):
        whole.compose(_to_z(last), inplace=True)
        whole.measure(whole.qubits, whole.clbits)
    template, samplex = build(whole)
    program = QuantumProgram(shots)
    program.append_samplex_item(template, samplex=samplex, shape=(twirls,))
    (result,) = device.execute(program)
    bits = (result["c"] ^ result["measurement_flips.c"])[..., last.x | last.z]
    means = (-1j) ** last.phase * (1 - 2 * (bits.sum(axis=-1) % 2)).mean(axis=1)
    return means.real.mean(), means.real.std() / np.sqrt(twirls)
