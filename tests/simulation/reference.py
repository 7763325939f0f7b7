"""Noise planted twice: in the simulator, and as one dense Qiskit channel."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    SuperOp,
    random_quantum_channel,
    random_unitary,
)
from scipy import linalg, stats

from qiskit_lowdeg.simulation import PlantedNoise


def papers_kraus(n, strength):
    """The Kraus operators of the paper's correlated model, as it defines them."""
    shift = np.roll(np.eye(n), 1, axis=1)
    mixing = linalg.expm(-2 / n * (shift - shift.T))
    terms = [[("X", [m], 1j * strength * row[m]) for m in range(n)] for row in mixing]
    sums = [SparsePauliOp.from_sparse_list([("", [], 1), *row], n) for row in terms]
    return Kraus([op.to_matrix() / np.sqrt(n * (1 + strength**2)) for op in sums])


class Twin:
    def __init__(self, n):
        self.n = n
        self.noise = PlantedNoise(n)
        self.steps = []

    def channel(self, channel, qubits):
        self.noise.add_channel(channel, qubits)
        self.steps.append((channel, qubits))
        return self

    def weak_channel(self, qubits, seed):
        size = 2 ** len(qubits)
        random = SuperOp(random_quantum_channel(size, rank=2, seed=seed))
        return self.channel(Kraus(0.7 * SuperOp(np.eye(size**2)) + 0.3 * random), qubits)

    def rotation(self, pauli, qubits, angle):
        self.noise.add_rotation(pauli, qubits, angle)
        matrix = SparsePauliOp(pauli[::-1]).to_matrix()
        self.steps.append((Operator(linalg.expm(-0.5j * angle * matrix)), qubits))
        return self

    def pauli(self, pauli, qubits, p):
        self.noise.add_pauli_error(pauli, qubits, p)
        matrix = SparsePauliOp(pauli[::-1]).to_matrix()
        self.steps.append((Kraus([(1 - p) ** 0.5 * np.eye(len(matrix)), p**0.5 * matrix]), qubits))
        return self

    def kraus_model(self, strength):
        self.noise.add_correlated_kraus(strength)
        self.steps.append((papers_kraus(self.n, strength), list(range(self.n))))
        return self

    def superop(self):
        total = SuperOp(np.eye(4**self.n))
        for channel, qubits in self.steps:
            total = total.compose(SuperOp(channel), qargs=qubits)
        return total

    def chances(self, layer, settings, row, site="after"):
        state = DensityMatrix(preparation(settings, row))
        gates = [(Operator(layer), None)]
        once = gates + self.steps if site == "after" else self.steps + gates
        for channel, qubits in once * int(settings.repetitions[row]):
            state = state.evolve(channel, qubits)
        return np.diag(state.evolve(rotation_to_z(settings.meas_basis[row])).data).real


def rotation_to_z(bases):
    circuit = QuantumCircuit(len(bases))
    for qubit, basis in enumerate(bases):
        if basis == 1:
            circuit.sdg(qubit)
        if basis < 2:
            circuit.h(qubit)
    return circuit


def preparation(settings, row):
    circuit = QuantumCircuit(settings.num_qubits)
    for qubit in np.flatnonzero(settings.prep_sign[row]):
        circuit.x(int(qubit))
    return circuit.compose(rotation_to_z(settings.prep_basis[row]).inverse())


def generic_layer(n, blocks):
    layer = QuantumCircuit(n)
    for seed, qubits in enumerate(blocks):
        layer.unitary(random_unitary(2 ** len(qubits), seed=seed), qubits)
    return layer


def histogram(bits):
    width = bits.shape[1]
    return np.bincount(bits.astype(int) @ 2 ** np.arange(width), minlength=2**width)


def fit_pvalue(counts, chances):
    """Pearson's test of rows of counts against rows of chances, pooling the rare outcomes."""
    statistic = freedom = 0
    for seen, row in zip(counts, chances, strict=True):
        assert not seen[row < 1e-12].any()
        expected = seen.sum() * row
        rare = expected < 10
        rare[np.argmin(np.where(rare, np.inf, expected))] = True
        seen = np.append(seen[~rare], seen[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
        statistic += np.sum((seen - expected) ** 2 / expected)
        freedom += len(seen) - 1
    return stats.chi2.sf(statistic, freedom)


def same_pvalue(first, second):
    """Pearson's test that rows of counts with equal totals come from the same distributions."""
    first, second = np.array(first), np.array(second)
    used = first + second > 0
    statistic = np.sum((first - second)[used] ** 2 / (first + second)[used])
    return stats.chi2.sf(statistic, used.sum() - len(first))
