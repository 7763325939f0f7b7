"""Error generators L, with noise = exp(L), as transfer matrices.

L(ρ) = Σ_P θ_P (-i/2)[P, ρ] + Σ_PQ c_PQ (PρQ - {QP, ρ}/2), over Paulis other than the identity. The
real coordinates are, in order: the angles θ_P, the rates c_PP, then Re c_PQ and Im c_PQ for P < Q.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import linalg

from qiskit_lowdeg._paulis import chi_to_ptm, digits, matrices, ptm_to_chi, width

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


@cache
def basis(num_qubits: int) -> np.ndarray:
    """Return the PTM of the generator for each coordinate."""
    size = 4**num_qubits
    paulis = matrices(num_qubits)
    products = np.einsum("aij,qjk,pki->pqa", paulis, paulis, paulis) / 2**num_qubits
    upper = [(p, q) for p in range(1, size) for q in range(p + 1, size)]
    chis = np.zeros((size * (size - 1), size, size), complex)
    for p in range(1, size):
        chis[p - 1, 0, p], chis[p - 1, p, 0] = 0.5j, -0.5j
        chis[size + p - 2, p, p] = 1
    for i, (p, q) in enumerate(upper, start=2 * (size - 1)):
        chis[i, p, q] = chis[i, q, p] = 1
        chis[i + len(upper), p, q], chis[i + len(upper), q, p] = 1j, -1j
    loss = np.einsum("npq,pqa->na", chis[:, 1:, 1:], products[1:, 1:]) / 2
    chis[:, 0] -= loss
    chis[:, :, 0] -= loss
    return chi_to_ptm(chis).real


def angles(num_qubits: int) -> slice:
    """Return where the angles stand among the coordinates."""
    return slice(0, 4**num_qubits - 1)


def rates(num_qubits: int) -> slice:
    """Return where the Pauli rates stand among the coordinates."""
    return slice(4**num_qubits - 1, 2 * (4**num_qubits - 1))


def exponential(generator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(L) and its derivative, as a matrix on flattened generators."""
    steps = linalg.expm(np.append((_NODES + 1) / 2, 1)[:, None, None] * generator)
    weights = _NODE_WEIGHTS[:, None, None] / 2
    return steps[-1], sandwich(weights * steps[:-1], steps[-2::-1])


def sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the matrix of X → Σ_j left_j X right_j on flattened X."""
    size = left.shape[-1]
    pairs = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
    return pairs.reshape([size] * 4).transpose(0, 3, 1, 2).reshape(size**2, size**2)


def nearest_angles(ptm: np.ndarray) -> np.ndarray:
    """Return the angles of the unitary closest to a channel's largest Kraus operator."""
    paulis = matrices(width(ptm))
    kraus = np.tensordot(np.linalg.eigh(ptm_to_chi(ptm))[1][:, -1], paulis, 1)
    form, vectors = linalg.schur(linalg.polar(kraus)[0], output="complex")
    phases = np.sort(np.angle(np.diag(form)))
    gaps = np.diff(phases, append=phases[0] + 2 * np.pi)
    cut = phases[np.argmax(gaps)] + gaps.max() / 2  # the branch cut goes in the widest gap
    hamiltonian = (
        -2 * (vectors * ((np.angle(np.diag(form)) - cut) % (2 * np.pi))) @ vectors.conj().T
    )
    return np.einsum("pij,ji->p", paulis[1:], hamiltonian).real / len(kraus)


def flip_probability(rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of an independent flip with this rate, and its derivative."""
    decay = np.exp(-2 * np.maximum(rate, -1))
    return (1 - decay) / 2, decay


@cache
def signs(num_qubits: int) -> np.ndarray:
    """Return +1 for each pair of Paulis that commute, and -1 for the others."""
    letters = digits(4, num_qubits)
    clash = (letters[:, None] != letters) & (letters[:, None] > 0) & (letters > 0)
    return 1.0 - 2 * (clash.sum(axis=2) % 2)
