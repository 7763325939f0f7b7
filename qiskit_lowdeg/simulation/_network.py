"""χ entries and marginals as tensor networks, for noise that clusters cannot describe.

Each index is a matrix element of one qubit at one moment: ρ[i, j] is 2i + j, and 4 is the leaked
population. A diagonal error such as ZZ only multiplies matrix elements, so it adds no index, and
the network of a device has the shape of its lattice.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from qiskit_lowdeg._paulis import matrices
from qiskit_lowdeg.simulation._channels import PAULI_BASIS, ROUNDING, is_close, superoperator
from qiskit_lowdeg.simulation._clusters import Channel, Leakage, Mixture
from qiskit_lowdeg.simulation._contraction import Factor, contract

_ELEMENTS, _POPULATIONS, _LEAKED = np.arange(4), np.array([0, 3]), 4
_TRACE = np.array([1.0, 0, 0, 1, 1])


def network_chi_entry(
    operations: Sequence[Channel | Mixture], left: np.ndarray, right: np.ndarray
) -> complex:
    """Return χ[left, right], given the letter on each qubit. Leaked population is lost."""
    network = _Network(len(left), range(len(left)))
    for operation in operations:
        network.add(operation)
    for qubit, (first, second) in enumerate(zip(left, right, strict=True)):
        weights = np.kron(matrices(1)[first].conj(), matrices(1)[second]) / 4
        network.close(qubit, weights)
    return complex(contract(network.factors))


def network_marginal_ptm(
    operations: Sequence[Channel | Mixture], num_qubits: int, qubits: Sequence[int]
) -> np.ndarray:
    """Return the PTM of ``qubits``. The others start maximally mixed, and may leak unnoticed."""
    network = _Network(num_qubits, qubits)
    for operation in _light_cone(operations, qubits):
        network.add(operation)
    outputs, inputs = [], []
    for qubit in reversed(qubits):
        outputs.append(next(network.names))
        inputs.append(next(network.names))
        rows = PAULI_BASIS.conj()[network.values[qubit]]
        network.factors.append((rows, (network.index[qubit], outputs[-1])))
        network.factors.append((PAULI_BASIS, (qubit, inputs[-1])))
    for qubit in set(range(num_qubits)) - set(qubits):
        network.factors.append((np.full(2, 0.5), (qubit,)))
        network.factors.append((_TRACE[network.values[qubit]], (network.index[qubit],)))
    return contract(network.factors, outputs + inputs).real.reshape(4 ** len(qubits), -1)


def _light_cone(
    operations: Sequence[Channel | Mixture], qubits: Sequence[int]
) -> list[Channel | Mixture]:
    """Leave out the operations that can neither reach ``qubits`` nor lose the shot."""
    reached, needed = set(qubits), []
    for operation in reversed(operations):
        loses = type(operation) is Channel and not is_close(
            operation.ptm[0], np.eye(1, len(operation.ptm))
        )
        if loses or not reached.isdisjoint(operation.qubits):
            reached.update(operation.qubits)
            needed.append(operation)
    return needed[::-1]


class _Network:
    """Factors in the order of time. Qubit q starts on index q.

    Qubits other than ``watched`` start with populations alone, and keep what leaks. Every index
    runs over only the values that can occur, so errors among those qubits mostly drop out.
    """

    def __init__(self, num_qubits: int, watched: Collection[int]) -> None:
        self.watched = watched
        self.factors: list[Factor] = []
        self.names = itertools.count(num_qubits)
        self.index = list(range(num_qubits))
        self.values = [_ELEMENTS if q in watched else _POPULATIONS for q in range(num_qubits)]

    def add(self, operation: Channel | Mixture) -> None:
        if isinstance(operation, Mixture):
            choice, chances = next(self.names), operation.probabilities
            self.factors.append((np.append(chances, 1 - chances.sum()), (choice,)))
            for qubit in sorted(operation.qubits):
                options = [option.get(qubit, np.eye(4)) for option in [*operation.options, {}]]
                stack = PAULI_BASIS @ np.array(options) @ PAULI_BASIS.conj().T
                self._apply(_with_leaked(stack, 1, 2), [qubit], (choice,))
            return
        qubits, tensor = operation.qubits[::-1], superoperator(operation.ptm)
        leaks = isinstance(operation, Leakage) and qubits[0] not in self.watched
        for axis, qubit in enumerate(qubits):
            if leaks or _LEAKED in self.values[qubit]:
                tensor = _with_leaked(tensor, axis, len(qubits) + axis)
        if leaks:
            tensor[_LEAKED, [3, _LEAKED]] = 1 - tensor[3, 3], 1
        self._apply(tensor, qubits)

    def close(self, qubit: int, weights: np.ndarray) -> None:
        """Sum over a qubit's last and first index, with ``weights[last, first]``."""
        if self.index[qubit] == qubit:
            self.factors.append((weights.diagonal(), (qubit,)))
        else:
            self.factors.append((weights[self.values[qubit]], (self.index[qubit], qubit)))

    def _apply(
        self, tensor: np.ndarray, qubits: Sequence[int], choices: tuple[int, ...] = ()
    ) -> None:
        """Add a tensor whose axes are the choices, the qubits' outputs, and their inputs."""
        first, count = len(choices), len(qubits)
        for axis, qubit in enumerate(qubits, first + count):
            tensor = tensor.take(self.values[qubit], axis=axis)
        inputs, outputs = [self.index[qubit] for qubit in qubits], []
        for axis, qubit in enumerate(qubits, first):
            others = tuple(other for other in range(tensor.ndim) if other != axis)
            values = np.flatnonzero(np.abs(tensor).max(axis=others) > ROUNDING)
            values = np.union1d(values, self.values[qubit])
            tensor = tensor.take(values, axis=axis)
            # A qubit whose matrix elements are only multiplied keeps its index.
            moved = np.moveaxis(tensor, (axis, axis + count), (0, 1))
            changes = values[:, None] != self.values[qubit]
            if len(values) > len(self.values[qubit]) or not is_close(moved[changes], 0):
                self.index[qubit], self.values[qubit] = next(self.names), values
            outputs.append(self.index[qubit])
        axes = [*choices, *outputs, *inputs]
        distinct = tuple(dict.fromkeys(axes))
        tensor = np.einsum(tensor, list(map(distinct.index, axes)), list(range(len(distinct))))
        if outputs != inputs or not is_close(tensor, 1):
            self.factors.append((tensor, distinct))


def _with_leaked(tensor: np.ndarray, output: int, source: int) -> np.ndarray:
    """Extend one qubit's axes by the leaked population, which acts as |1⟩ and stays leaked."""
    moved = np.moveaxis(tensor, (output, source), (0, 1))
    wider = np.zeros((5, 5, *moved.shape[2:]), dtype=complex)
    wider[:4, :4] = moved
    wider[_LEAKED, _LEAKED] = moved[0, 3] + moved[3, 3]
    return np.moveaxis(wider, (0, 1), (output, source))
