"""Noise planted twice: in the simulator, and as Kraus operators on dense qutrits.

Level 2 is the leaked one. Slow angles are averaged by Gauss-Hermite quadrature.
"""

import itertools
from functools import reduce

import numpy as np
from qiskit.quantum_info import Kraus, Operator, Pauli

from tests.simulation.reference import Twin

PAULIS = [Pauli(letter).to_matrix() for letter in "IXYZ"]
# EIGENSTATES[basis][sign]
EIGENSTATES = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], np.sqrt(2) * np.eye(2)]) / 2**0.5


def on_qutrits(operators):
    """A leaked qubit enters as |1⟩, and is put back in level 2 whatever comes out."""
    count = len(operators[0]).bit_length() - 1
    keep, enter = np.eye(3, 2), np.outer([0, 1], [0, 0, 1])
    sides = [(keep, keep.T)] + [(np.outer([0, 0, 1], bit), enter) for bit in np.eye(2)]
    total = 0
    for choice in itertools.product(sides, repeat=count):
        after, before = (reduce(np.kron, side) for side in zip(*choice, strict=True))
        total = total + superoperator([after @ operator @ before for operator in operators])
    return total


def superoperator(operators):
    return sum(np.kron(operator, operator.conj()) for operator in operators)


def apply(state, superop, qubits):
    """Axis q is qubit q's row, and axis n + q its column. One more may list states."""
    axes = [side + qubit for side in (0, state.ndim // 2) for qubit in reversed(qubits)]
    moved = np.moveaxis(state, axes, range(len(axes)))
    image = superop @ moved.reshape(len(superop), -1)
    return np.moveaxis(image.reshape(moved.shape), range(len(axes)), axes)


def product(matrices):
    return reduce(np.kron, matrices).reshape([3] * 2 * len(matrices))


class QutritTwin(Twin):
    def __init__(self, n):
        super().__init__(n)
        self.sigmas, self.wrong, self.misread = [], 0.0, np.eye(2)

    def slow(self, sigma, qubit):
        self.noise.add_slow_noise(sigma, [qubit])
        self.steps.append((("slow", len(self.sigmas)), [qubit]))
        self.sigmas.append(sigma)
        return self

    def leak(self, p, qubit):
        self.noise.add_leakage(p, [qubit])
        self.steps.append((("leak", p), [qubit]))
        return self

    def spam(self, preparation, up, down):
        self.noise.add_preparation_error(preparation).add_readout_error(up, down)
        self.wrong, self.misread = preparation, np.array([[1 - up, down], [up, 1 - down]])
        return self

    def realisations(self, nodes):
        """Yield the weight and the errors of one layer, for each value of the slow angles."""
        fixed = {}
        for index, (channel, _) in enumerate(self.steps):
            if not isinstance(channel, tuple):
                fixed[index] = on_qutrits(Kraus(channel).data)
            elif channel[0] == "leak":
                jump = np.sqrt(channel[1]) * np.outer([0, 0, 1], [0, 1, 0])
                fixed[index] = superoperator([np.diag([1, np.sqrt(1 - channel[1]), 1]), jump])
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        for choice in itertools.product(range(nodes), repeat=len(self.sigmas)):
            angles = points[list(choice)] * self.sigmas
            rotations = [superoperator([np.diag([1, np.exp(1j * angle), 1])]) for angle in angles]
            errors = [
                (fixed[index] if index in fixed else rotations[channel[1]], qubits)
                for index, (channel, qubits) in enumerate(self.steps)
            ]
            yield np.prod(weights[list(choice)] / weights.sum()), errors

    def all_chances(self, layer, settings, site="after", nodes=7):
        """The chance of each outcome of each setting, and last the chance of losing the shot."""
        gates = [
            (on_qutrits([Operator(g.operation).data]), [layer.find_bit(q).index for q in g.qubits])
            for g in layer.data
        ]
        frames = [on_qutrits([pauli]) for pauli in PAULIS]
        rows = range(settings.num_settings)
        prepared, mean = np.stack([self.prepared(settings, row) for row in rows], -1), 0
        for weight, errors in self.realisations(nodes):
            states = prepared.astype(complex)
            for repetition in range(settings.repetitions.max()):
                running = np.flatnonzero(settings.repetitions > repetition)
                some = states[..., running]
                for superop, qubits in gates + errors if site == "after" else errors + gates:
                    some = apply(some, superop, qubits)
                letters = np.array([settings.frames(row)[repetition] for row in running])
                for qubit, letter in itertools.product(range(self.n), (1, 2, 3)):
                    if (chosen := letters[:, qubit] == letter).any():
                        some[..., chosen] = apply(some[..., chosen], frames[letter], [qubit])
                states[..., running] = some
            mean = mean + weight * states
        chances = np.array([self.measured(mean[..., row], settings, row) for row in rows])
        return np.column_stack([chances, 1 - chances.sum(axis=1)])

    def prepared(self, settings, row):
        states = []
        for basis, sign in zip(settings.prep_basis[row], settings.prep_sign[row], strict=True):
            right, wrong = (projector(basis, bit) for bit in (sign, 1 - sign))
            states.append((1 - self.wrong) * right + self.wrong * wrong)
        return product(states)

    def measured(self, state, settings, row):
        operands = [state, list(range(2 * self.n))]
        for qubit in range(self.n):
            basis, sign = settings.meas_basis[row, qubit], settings.meas_sign[row, qubit]
            detector = [projector(basis, sign), projector(basis, 1 - sign) + np.diag([0, 0, 1])]
            effects = np.tensordot(self.misread, detector, 1)[[sign, 1 - sign]]
            operands += [effects, [2 * self.n + qubit, self.n + qubit, qubit]]
        outcomes = list(range(2 * self.n, 3 * self.n))[::-1]
        return np.einsum(*operands, outcomes, optimize=True).real.ravel()

    def marginal_ptm(self, qubits, nodes=7):
        """The other qubits start maximally mixed, and all three of their levels are traced out."""

        def operator(letters, elsewhere):
            on = dict(zip(qubits, letters[::-1], strict=True))
            return product(
                [np.pad(PAULIS[on[q]], (0, 1)) if q in on else elsewhere for q in range(self.n)]
            )

        labels = list(itertools.product(range(4), repeat=len(qubits)))
        outputs = np.array([operator(label, np.eye(3)).conj().ravel() for label in labels])
        ptm = np.zeros((len(labels), len(labels)))
        for weight, errors in self.realisations(nodes):
            for column, label in enumerate(labels):
                state = operator(label, np.diag([0.5, 0.5, 0]))
                for superop, on in errors:
                    state = apply(state, superop, on)
                ptm[:, column] += weight * (outputs @ state.ravel()).real / 2 ** len(qubits)
        return ptm


def projector(basis, sign):
    vector = np.append(EIGENSTATES[basis, sign], 0)
    return np.outer(vector, vector.conj())
