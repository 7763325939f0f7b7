"""A channel in the forms that the samplers and the tensor network need."""

from __future__ import annotations

from functools import reduce

import numpy as np

from qiskit_lowdeg._paulis import matrices, width

#: Entries of a channel below this are the rounding errors of converting it.
ROUNDING = 1e-13
#: The diagonal of the PTM of I, X, Y and Z.
PAULI_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], dtype=float)
#: Column P holds the matrix elements of P/√2, with ρ[i, j] at 2i + j.
PAULI_BASIS = matrices(1).reshape(4, 4).T / np.sqrt(2)

#: The chance of each Pauli, which is a set of (qubit, letter).
PauliChannel = dict[frozenset[tuple[int, int]], float]


def is_close(first: np.ndarray, second: np.ndarray | float) -> bool:
    """Tell whether two arrays differ only by rounding."""
    return bool(np.abs(first - second).max() < ROUNDING)


def superoperator(ptm: np.ndarray) -> np.ndarray:
    """Return the map of matrix elements: an axis for each output, then one for each input.

    The last qubit comes first, and each axis holds ρ[i, j] at 2i + j.
    """
    count = width(ptm)
    tensor = ptm
    for basis in [PAULI_BASIS] * count + [PAULI_BASIS.conj()] * count:
        tensor = tensor.reshape(4, -1).T @ basis.T
    return tensor.reshape([4] * 2 * count)


def superoperator_ptm(superop: np.ndarray) -> np.ndarray:
    """Return the PTM of a Qiskit ``SuperOp``'s matrix, converting one qubit at a time.

    Qiskit's dense change of basis takes minutes on six qubits.
    """
    k = width(superop)
    paired = [side + axis for side in (0, 2 * k) for i in range(k) for axis in (i, k + i)]
    tensor = superop.reshape([2] * 4 * k).transpose(paired)
    rows = matrices(1).reshape(4, 4) / np.sqrt(2)
    for basis in [rows] * k + [rows.conj()] * k:
        tensor = tensor.reshape(4, -1).T @ basis.T
    return np.ascontiguousarray(tensor.real).reshape(4**k, 4**k)


def kraus_operators(ptm: np.ndarray) -> np.ndarray:
    """Return Kraus operators, from a pivoted Cholesky factorisation of the Choi matrix.

    Unlike eigenvectors these keep the channel's zeros, and they are cheap if they are few.
    """
    count = width(ptm)
    order = [*range(0, 4 * count, 2), *range(1, 4 * count, 2)]
    choi = superoperator(ptm).reshape([2] * 4 * count).transpose(order).reshape(ptm.shape)
    columns = np.zeros((0, len(choi)), dtype=complex)
    left = choi.diagonal().real.copy()
    while left[pivot := np.argmax(left)] > ROUNDING:
        column = (choi[:, pivot] - columns[:, pivot].conj() @ columns) / np.sqrt(left[pivot])
        left -= np.abs(column) ** 2
        columns = np.vstack([columns, column])
    columns[np.abs(columns) < ROUNDING] = 0
    return columns.reshape(-1, 2**count, 2**count)


def pauli_chances(ptm: np.ndarray) -> np.ndarray | None:
    """Return the chance of each Pauli, or None if this is not a lossless Pauli channel."""
    fidelities = ptm.diagonal()
    if not is_close(ptm, np.diag(fidelities)) or not is_close(fidelities[:1], 1):
        return None
    chances = reduce(np.kron, [PAULI_SIGNS] * width(ptm)) @ fidelities / len(ptm)
    return np.where(chances > ROUNDING, chances, 0)


def with_pauli_error(channel: PauliChannel, letters: dict[int, int], chance: float) -> PauliChannel:
    """Compose a Pauli channel with one more independent Pauli error."""
    result = {pauli: (1 - chance) * weight for pauli, weight in channel.items()}
    for pauli, weight in channel.items():
        product = dict(pauli)
        product |= {qubit: product.get(qubit, 0) ^ letter for qubit, letter in letters.items()}
        key = frozenset(item for item in product.items() if item[1])
        result[key] = result.get(key, 0.0) + chance * weight
    return result


def depolarising_ptm(num_qubits: int, infidelity: float) -> np.ndarray:
    """Return the PTM of depolarising noise with this process infidelity."""
    size = 4**num_qubits
    return np.diag([1] + [1 - infidelity * size / (size - 1)] * (size - 1))


def relaxation_ptm(decay: float, coherence: float) -> np.ndarray:
    """Return the PTM in which |1⟩ decays with one chance, and X and Y shrink by a factor."""
    ptm = np.diag([1, coherence, coherence, 1 - decay])
    ptm[3, 0] = decay
    return ptm
