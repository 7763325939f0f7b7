"""Aer with a case's noise, and with shots that are independent however it is called."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, pauli_error

from benchmarks._cases import Case


class IndependentAer(AerSimulator):
    """Takes a fresh seed for each call.

    Samplers and the Executor hand every circuit the same seed, which makes their shots alike.
    """

    def __init__(self, seed=None, **options):
        super().__init__(method="density_matrix", fusion_enable=False, **options)
        self.seeds = np.random.default_rng(seed)

    def run(self, circuits, parameter_binds=None, **options):
        options["seed_simulator"] = int(self.seeds.integers(2**60))
        return super().run(circuits, parameter_binds=parameter_binds, **options)


def noise_model(case: Case) -> NoiseModel:
    """Put each block's channel on its gate; other gates are perfect."""
    model = NoiseModel()
    for channel, block, gate in zip(case.channels, case.blocks, case.layer.data, strict=True):
        model.add_quantum_error(QuantumError(Kraus(channel)), gate.name, block)
    if case.preparation:  # only circuits that start with a reset feel it
        flip = pauli_error([("X", case.preparation), ("I", 1 - case.preparation)])
        model.add_all_qubit_quantum_error(flip, "reset")
    if case.readout:
        confusion = case.readout + (1 - 2 * case.readout) * np.eye(2)
        model.add_all_qubit_readout_error(ReadoutError(confusion))
    return model


def part(circuit: QuantumCircuit, block: tuple[int, ...]) -> tuple[QuantumCircuit, list[int]]:
    """Return what acts on one block, and the classical bits into which it is measured."""
    alone, clbits = QuantumCircuit(circuit.num_qubits, len(block)), []
    qubits = {circuit.qubits[q]: alone.qubits[q] for q in block}
    for item in circuit.data:
        if item.name == "measure" and item.qubits[0] in qubits:
            alone.measure(qubits[item.qubits[0]], len(clbits))
            clbits.append(circuit.find_bit(item.clbits[0]).index)
        elif item.name != "barrier" and item.qubits[0] in qubits:
            alone._append(item.replace(qubits=[qubits[qubit] for qubit in item.qubits]))
    return alone, clbits


def run_by_block(parts, circuits, backend: IndependentAer, shots: int) -> list[dict]:
    """Return the data of circuits whose blocks do not interact, as an experiment stores them.

    ``parts`` holds, for each block, the :func:`part` of every circuit. Each block is simulated
    alone, and the shots are joined in random order.
    """
    outcomes = np.zeros((len(circuits), shots), dtype=np.int64)
    for of_block in parts:
        result = backend.run([circuit for circuit, _ in of_block], shots=shots).result()
        for index, (_, clbits) in enumerate(of_block):
            counts = result.data(index)["counts"]
            values = [
                sum((int(key, 16) >> i & 1) << clbit for i, clbit in enumerate(clbits))
                for key in counts
            ]
            outcomes[index] += backend.seeds.permutation(np.repeat(values, list(counts.values())))
    return [
        {
            "counts": {
                f"{value:0{circuit.num_clbits}b}": int(count)
                for value, count in zip(*np.unique(seen, return_counts=True), strict=True)
            },
            "shots": shots,
            "meas_level": 2,
            "metadata": circuit.metadata,
        }
        for circuit, seen in zip(circuits, outcomes, strict=True)
    ]
