"""Error generators L, with noise = exp(L), as transfer matrices.

L(ρ) = Σ_P θ_P (-i/2)[P, ρ] + Σ_PQ c_PQ (PρQ - {QP, ρ}/2), over Paulis other than the identity. The
real coordinates are, in order: the angles θ_P, the rates c_PP, then Re c_PQ and Im c_PQ for P < Q.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from qiskit_lowdeg._paulis import chi_to_ptm, digits, matrices, ptm_to_chi, width

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_ROUNDING = 1e-6
_LEAST_COSINE = 0.01  # a quarter turn would dephase at an infinite rate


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


@cache
def rotations(num_qubits: int) -> np.ndarray:
    """Return the generator G_P of a unit angle, ρ → (-i/2)[P, ρ], for each Pauli."""
    return np.insert(basis(num_qubits)[angles(num_qubits)], 0, 0, axis=0)


@cache
def flips(num_qubits: int) -> np.ndarray:
    """Return the generator of a unit rate, ρ → PρP - ρ, for each Pauli."""
    return np.insert(basis(num_qubits)[rates(num_qubits)], 0, 0, axis=0)


@cache
def anticommutators(num_qubits: int) -> np.ndarray:
    """Return the PTM A_P of ρ → {P, ρ}/2, for each Pauli."""
    paulis = matrices(num_qubits)
    return np.einsum("aij,pjk,bki->pab", paulis, paulis, paulis).real / 2**num_qubits


def rotation(angles: np.ndarray) -> np.ndarray:
    """Return Σ θ_P G_P, from the coordinates θ on the last axis."""
    return np.tensordot(angles, rotations(angles.shape[-1].bit_length() // 2)[1:], 1)


def turn_about_z(angles: np.ndarray | float) -> np.ndarray:
    """Return the PTM of one qubit's Z rotation by each angle."""
    angles, turn = np.asarray(angles)[..., None, None], rotations(1)[3]
    return np.eye(4) + np.sin(angles) * turn + (1 - np.cos(angles)) * (turn @ turn)


def coordinates(generators: np.ndarray) -> np.ndarray:
    """Return the coordinates of generators, from their PTMs below the first row."""
    return generators[..., 1:, :].reshape(*generators.shape[:-2], -1) @ _inverse(width(generators))


@cache
def _inverse(num_qubits: int) -> np.ndarray:
    rows = basis(num_qubits)[:, 1:]
    return np.linalg.inv(rows.reshape(len(rows), -1)).round(12)


def joint_rotation(angles: np.ndarray, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the generator of Σ θ_PQ P⊗Q on two blocks, which is Σ θ_PQ (G_P⊗A_Q + A_P⊗G_Q).

    Args:
        angles: θ_PQ, for the Paulis of the first and of the second block.
        kept: The Paulis of the second block to which the matrix is restricted.
    """
    first, second = (size.bit_length() // 2 for size in angles.shape)
    parts = []
    for left, right in (rotations, anticommutators), (anticommutators, rotations):
        mixed = np.tensordot(angles, right(second)[:, kept][:, :, kept], 1)
        parts.append(np.tensordot(left(first), mixed, (0, 0)))
    total = np.swapaxes(parts[0] + parts[1], 1, 2)
    return total.reshape(total.shape[0] * total.shape[1], -1)


def dephasing(covariance: np.ndarray) -> np.ndarray:
    """Return ½ Σ C_PQ G_P G_Q, which generates random rotations whose angles have covariance C."""
    turns = rotations(width(covariance))
    return np.sum(turns @ np.tensordot(covariance, turns, 1), axis=0) / 2


def accumulated(left: np.ndarray, seed: np.ndarray, right: np.ndarray, depth: int) -> np.ndarray:
    """Return Σ_{t < depth} leftᵗ · seed · (rightᵀ)ᵗ, by doubling.

    With the gates' action on the Paulis as ``left`` and ``right``, this is the angle that a small
    rotation ``seed`` adds up to over the repetitions.
    """
    total = np.zeros_like(seed)
    while depth:
        if depth % 2:
            total = seed + left @ total @ right.swapaxes(-1, -2)
        seed = seed + left @ seed @ right.swapaxes(-1, -2)
        left, right, depth = left @ left, right @ right, depth // 2
    return total


def exponential(
    generator: np.ndarray, left: np.ndarray | None = None, right: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(L), and its derivative ∫ exp(sL) · dL · exp((1-s)L) ds.

    The derivative has a row for each entry of L. Given two stacks of matrices, it is that of
    Σ_t left_t · exp(L) · right_t.
    """
    size = len(generator)
    steps = linalg.expm(np.append((_NODES + 1) / 2, 1)[:, None, None] * generator)
    later, earlier = _NODE_WEIGHTS[:, None, None] / 2 * steps[:-1], steps[-2::-1]
    if left is not None and right is not None:
        later, earlier = left[:, None] @ later, earlier @ right[:, None]
    pairs = later.mT.reshape(-1, size**2).T @ earlier.reshape(-1, size**2)
    return steps[-1], pairs.reshape([size] * 4).swapaxes(1, 2).reshape(size**2, size**2)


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


def mixed_paulis(gate: np.ndarray) -> np.ndarray:
    """Return which pairs of Paulis some number of repetitions of a gate turns into each other."""
    labels = connected_components(np.abs(gate) > _ROUNDING, directed=False)[1]
    return np.equal.outer(labels, labels)


def rate_of_angle(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate -ln(cos θ)/2 of the flip that equals a rotation by ±θ, and its derivative."""
    cosine = np.maximum(np.abs(np.cos(angle)), _LEAST_COSINE)
    return -np.log(cosine) / 2, np.sin(angle) / cosine / 2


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
