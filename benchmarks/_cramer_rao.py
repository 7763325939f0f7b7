"""Exact variances for one CZ, from density matrices. Nothing here uses the package.

The unknowns are the 240 free entries of the noise's Pauli transfer matrix and, where the readout is
learned from the same data, each qubit's flip probability. A *cell* is a choice of the prepared
states and the measured bases. All variances are per shot, with calibration shots counted.
"""

from itertools import product

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Chi, pauli_basis

LABELS = pauli_basis(2).to_labels()
_PAULIS = pauli_basis(2).to_matrix(array=True)
_GATE = PTM(CZGate()).data.real
_UNIFORM = np.full(81, 1 / 81)
# Calibration measures each qubit in its prepared basis.
_MATCHED = np.kron(np.eye(3).ravel(), np.eye(3).ravel()) / 9


def _projectors(basis_1, basis_0):
    """Return Tr(P Π) for the four joint eigenstates Π of two bases, qubit 0 least significant."""
    one = pauli_basis(1).to_matrix(array=True)
    states = [
        np.kron(one[0] + sign_1 * one[basis_1 + 1], one[0] + sign_0 * one[basis_0 + 1]) / 4
        for sign_1, sign_0 in product((1, -1), repeat=2)
    ]
    return np.einsum("pij,sji->sp", _PAULIS, states).real


# A choice of bases is numbered Σ_i (3 prep_i + meas_i) 9^i, and has four cells: one for each sign.
_CHOICES = list(product(range(3), repeat=4))
_STATES = np.concatenate([_projectors(p1, p0) for p1, _, p0, _ in _CHOICES])
_EFFECTS = np.repeat([_projectors(m1, m0) / 4 for _, m1, _, m0 in _CHOICES], 4, axis=0)
# The chance of each cell's outcomes is this, times the flattened transfer matrix.
_FRAME = np.einsum("coa,cb->coab", _EFFECTS, _STATES).reshape(324, 4, 256)


def chi_slopes():
    """Return dχ[a, b] / dR[i, j] for the transfer matrix R, with (i, j) flattened."""
    units = np.eye(256).reshape(256, 16, 16)
    return np.stack([Chi(PTM(unit)).data / 4 for unit in units], axis=-1)


def _confusion(readout):
    """Return the matrix from true to seen outcomes, and its derivative by each qubit's error."""
    change = np.array([[-1.0, 1.0], [1.0, -1.0]])
    one = np.eye(2) + readout * change
    return np.kron(one, one), [np.kron(one, change), np.kron(change, one)]


def _turns():
    """Return the transfer matrices of ρ → -i[P, ρ]/2 for the six Paulis of weight one."""
    singles = _PAULIS[[1, 2, 3, 4, 8, 12]]
    return np.einsum("aij,pjk,bki->pab", _PAULIS, singles, _PAULIS).imag / 4


def covariance(noise, repetitions=(1,), designs=None, readout=0.0, *, misaligned=False):
    """Return the Cramér-Rao bound on the covariance of the noise's flattened transfer matrix.

    Args:
        noise: The channel after the gate.
        repetitions: The depths, which share the shots equally.
        designs: For each depth that is not uniform, the chances of the 81 choices of bases.
        readout: The chance of a readout flip. If not 0, it is an unknown too.
        misaligned: Whether a rotation of each qubit between the axes of preparation and those of
            measurement is unknown too.
    """
    noisy = PTM(noise).data.real @ _GATE
    confusion, by_flip = _confusion(readout)
    fisher = 0.0
    for depth in repetitions:
        powers = [np.linalg.matrix_power(noisy, k) for k in range(depth + 1)]
        by_noise = np.zeros((256, 256))
        for k in range(depth):
            by_noise += np.kron(powers[depth - 1 - k], (_GATE @ powers[k]).T)
        true = _FRAME @ powers[depth].ravel()
        columns = [confusion @ _FRAME @ by_noise[:, 16:]]
        if readout:
            columns += [(true @ change.T)[:, :, None] for change in by_flip]
        if misaligned:
            columns.append(confusion @ _FRAME @ (_turns() @ powers[depth]).reshape(-1, 256).T)
        slopes = np.concatenate(columns, axis=2).reshape(324 * 4, -1)
        choices = (designs or {}).get(depth, _UNIFORM if depth else _MATCHED)
        weights = np.repeat(choices / 4, 16) / np.maximum(true @ confusion.T, 1e-12).ravel()
        fisher = fisher + slopes.T @ (weights[:, None] * slopes) / len(repetitions)
    result = np.zeros((256, 256))
    result[16:, 16:] = np.linalg.inv(fisher)[:240, :240]
    return result


def shadow_covariance(noise):
    """Return the same covariance for the shadow dual, with uniform settings and perfect readout."""
    frame = _FRAME.reshape(-1, 256)
    dual = np.kron(np.eye(16), _GATE) @ np.linalg.pinv(frame / 324)
    chances = frame @ (PTM(noise).data.real @ _GATE).ravel() / 324
    mean = dual @ chances
    return (dual * chances) @ dual.T - np.outer(mean, mean)


def variances(covariance, slopes):
    """Return the variance of each linear function, whose coefficients are on the last axis."""
    return np.einsum("...i,ij,...j->...", slopes, covariance, slopes)


def generator_slopes(noise):
    """Return the derivatives of the 15 angles and of the 15 Pauli rates by the transfer matrix.

    They are read off the χ of the generator log R: θ_P = 2 Im χ[I, P] and λ_P = χ[P, P].
    """
    values, vectors = np.linalg.eig(PTM(noise).data.real)
    gaps, logs = np.subtract.outer(values, values), np.log(values + 0j)
    close = np.abs(gaps) < 1e-7
    divided = np.where(close, 1 / values, np.subtract.outer(logs, logs) / np.where(close, 1, gaps))
    change = np.kron(vectors, np.linalg.inv(vectors).T)
    chi = chi_slopes() @ (change * divided.ravel() @ np.linalg.inv(change)).real
    return 2 * chi[0, 1:].imag, np.einsum("aai->ai", chi)[1:].real
