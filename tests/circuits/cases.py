"""Circuits and estimates that the tests in this folder share."""

from dataclasses import dataclass, field

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, PauliLindbladMap, SparsePauliOp
from scipy.linalg import expm

from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate


def circuit_of(width, *gates):
    """A circuit from tuples such as ("cx", 0, 1)."""
    circuit = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


def listed(circuit):
    """The inverse of circuit_of."""
    return [
        (gate.name, *gate.params, *(circuit.find_bit(qubit).index for qubit in gate.qubits))
        for gate in circuit.data
    ]


def rotation(terms, width):
    """The unitary exp(-i Σ θ P / 2) of terms (letters, qubits, θ)."""
    generator = SparsePauliOp.from_sparse_list([(p, list(on), a) for p, on, a in terms], width)
    return Operator(expm(-0.5j * generator.to_matrix()))


def trotter(width, steps, coupling=0.4, field=0.3, barriers=False):
    """The transverse-field Ising model on a chain."""
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(field, range(width))
        for start in 0, 1:
            if barriers:
                circuit.barrier()
            for qubit in range(start, width - 1, 2):
                circuit.rzz(coupling, qubit, qubit + 1)
        if barriers:
            circuit.barrier()
    return circuit


def learn(layer, planted, settings=2000, shots=256, *, repetitions=(0, 1), seed=1, **options):
    """The estimate from simulated shots, with the noise planted after the layer."""
    drawn = draw_settings(layer, settings, repetitions=repetitions, seed=seed)
    snapshots = simulate(layer, planted, drawn, shots, seed=seed + 10_000)
    return estimate_noise(layer, snapshots, **options)


@dataclass(eq=False)
class Known:
    """An estimate without shot noise. Its terms are (letters, the layer's qubits, value)."""

    layer: QuantumCircuit
    rotations: list = field(default_factory=list)
    rates: list = field(default_factory=list)
    physical_qubits: tuple | None = None
    site: str = "after"
    warnings: tuple = ()
    flag: str = ""

    def errors(self):
        rows = [("coherent", *term, True) for term in self.rotations]
        rows += [("coherent", "Z", (0,), 0.5, False), ("pauli", "Z", (0,), 0.1, True)]
        columns = ["kind", "pauli", "qubits", "value", "significant"]
        return pd.DataFrame(rows, columns=columns).assign(flag=self.flag)

    def to_pauli_lindblad_map(self):
        return PauliLindbladMap.from_sparse_list(self.rates, self.layer.num_qubits)
