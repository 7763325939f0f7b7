"""Pauli labels, and the two matrix forms of a channel on a few qubits.

A Pauli on k qubits is the integer Σ_i letter_i 4^i, with I, X, Y, Z = 0..3. The χ matrix is
defined by E(ρ) = Σ χ_ab P_a ρ P_b and the transfer matrix (PTM) by R_ab = tr(P_a E(P_b)) / 2^k.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit.quantum_info import Pauli

from qiskit_lowdeg._checks import as_qubits

LETTERS = "IXYZ"
_SINGLE = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Entry [ij, ab] is tr(P_i P_a P_j P_b) / 2. Half of this matrix is unitary.
_PTM_OF_CHI = np.einsum("iwx,axy,jyz,bzw->ijab", *[_SINGLE] * 4).reshape(16, 16) / 2


def parse_pauli(pauli: Any, num_qubits: int) -> np.ndarray:
    """Return the letter on each qubit of a label, a ``Pauli`` or a sparse form.

    >>> parse_pauli(("XZ", [0, 2]), 3).tolist() == parse_pauli("ZIX", 3).tolist() == [1, 0, 3]
    True
    """
    if isinstance(pauli, Pauli):
        if pauli.phase:
            raise ValueError(f"The Pauli {pauli} has a phase; χ is indexed by Paulis without one.")
        pauli = pauli.to_label()
    qubits: Sequence[int]
    if isinstance(pauli, str):
        label, qubits = pauli, range(num_qubits)[::-1]
    elif isinstance(pauli, (tuple, list)) and len(pauli) == 2 and isinstance(pauli[0], str):
        label, qubits = pauli[0], as_qubits(pauli[1], num_qubits)
    else:
        raise ValueError(f"Give a label, a Pauli or a pair like ('XZ', [0, 2]), not {pauli!r}.")
    if unknown := sorted(set(label) - set(LETTERS)):
        raise ValueError(f"The label {label!r} holds {unknown[0]!r}; use only I, X, Y and Z.")
    if len(label) != len(qubits):
        raise ValueError(
            f"The label {label!r} has length {len(label)}, but is for {len(qubits)} qubits."
        )
    letters = np.zeros(num_qubits, dtype=np.uint8)
    letters[list(qubits)] = [LETTERS.index(letter) for letter in label]
    return letters


@cache
def digits(base: int, length: int) -> np.ndarray:
    """Return the digits of 0 .. base^length - 1, least significant first, one row each."""
    return np.arange(base**length)[:, None] // base ** np.arange(length) % base


def from_digits(values: np.ndarray, base: int) -> np.ndarray:
    """Return the numbers whose digits, least significant first, are on the last axis."""
    return values.astype(np.int64) @ base ** np.arange(values.shape[-1])


@cache
def weights(num_qubits: int) -> np.ndarray:
    """Return the weight of every Pauli."""
    return np.count_nonzero(digits(4, num_qubits), axis=1)


def z_paulis(num_qubits: int) -> np.ndarray:
    """Return the Z of each qubit."""
    return 3 * 4 ** np.arange(num_qubits)


def single_paulis(num_qubits: int) -> np.ndarray:
    """Return the Paulis of weight one: X, Y and Z of each qubit in turn."""
    return np.flatnonzero(weights(num_qubits) == 1)


@cache
def walsh(num_qubits: int) -> np.ndarray:
    """Return the parity (±1) of each subset of each bitstring; the matrix is symmetric."""
    bits = digits(2, num_qubits)
    return 1.0 - 2 * (bits @ bits.T % 2)


@cache
def matrices(num_qubits: int) -> np.ndarray:
    """Return every Pauli as a matrix."""
    if num_qubits == 1:
        return _SINGLE
    return np.array([np.kron(high, low) for high in _SINGLE for low in matrices(num_qubits - 1)])


def width(matrix: np.ndarray) -> int:
    """Return the number of qubits of a χ matrix or a PTM."""
    return (matrix.shape[-1].bit_length() - 1) // 2


def unitary_ptm(unitary: np.ndarray) -> np.ndarray:
    """Return the PTM of ρ → UρU†."""
    paulis = matrices(len(unitary).bit_length() - 1)
    images = (unitary @ paulis @ unitary.conj().T).reshape(len(paulis), -1)
    return (paulis.reshape(len(paulis), -1).conj() @ images.T).real / len(unitary)


def _on_each_qubit(single: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Apply a 16 × 16 map to every qubit's (row, column) index of a stack of matrices."""
    k = width(stack)
    paired = [0, *(axis for i in range(k) for axis in (1 + i, 1 + k + i))]
    tensor = stack.reshape(-1, *[4] * (2 * k)).transpose(paired)
    count = len(tensor)
    for _ in range(k):
        tensor = tensor.reshape(count, 16, -1).swapaxes(1, 2).reshape(-1, 16) @ single.T
    return tensor.reshape(count, *[4] * (2 * k)).transpose(np.argsort(paired)).reshape(stack.shape)


def chi_to_ptm(chi: np.ndarray) -> np.ndarray:
    """Return the PTM of each χ matrix; it is complex, and real for a Hermitian χ."""
    return _on_each_qubit(_PTM_OF_CHI, chi)


def ptm_to_chi(ptm: np.ndarray) -> np.ndarray:
    """Return the χ matrix of each PTM."""
    return _on_each_qubit(_PTM_OF_CHI.conj().T / 4, ptm)


def chi_functionals(left: Any, right: Any, num_qubits: int) -> np.ndarray:
    """Return the matrices c with χ[left_i, right_i] = Σ c_i ⊙ R for every PTM R."""
    size = 4**num_qubits
    units = np.zeros((len(left), size, size))
    units[np.arange(len(left)), left, right] = 1
    return chi_to_ptm(units).conj() / size


def embedded(positions: Sequence[int]) -> np.ndarray:
    """Return, for every Pauli on the listed positions, its index in the wider system.

    The PTM of a marginal is the submatrix on these rows and columns.
    """
    return digits(4, len(positions)) @ 4 ** np.array(positions, dtype=np.int64)
