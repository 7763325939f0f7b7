"""One block's factor of an estimator, and its moments as functions of the channel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._duals.frame import frame, parities, subset_products

_CHUNK = 2**22


@dataclass(frozen=True, eq=False)
class BlockFactor:
    """The factor g = Σ_A coefficients[cell, A] × (the parity that is seen on subset A).

    Attributes:
        qubits: The block's.
        probabilities: The chance of each cell.
        coefficients: Shape (cells, subsets), with the correction for readout error applied.
        noiseless: E[g | cell] for the ideal gate.
        offsets: For each qubit, what asymmetric readout adds to the mean of the detector's ±1.
            The estimator takes it off again, which shows only in the square.
    """

    qubits: tuple[int, ...]
    probabilities: np.ndarray
    coefficients: np.ndarray
    noiseless: np.ndarray
    offsets: np.ndarray

    def functional(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the matrix c for which Σ c ⊙ R is the mean of such a sum of parities."""
        k = len(self.qubits)
        weighted = (self.probabilities[:, None] * coefficients).ravel()
        return _real_times(frame(k).T, weighted).reshape(4**k, 4**k)

    def squared(self, conjugate: bool) -> np.ndarray:
        """Return the coefficients of |g|², or of g²."""
        terms = self.coefficients
        other = terms.conj() if conjugate else terms
        # The square of an outcome less its offset is 1 - offset² on average.
        squares, subsets = subset_products(1 - self.offsets**2), np.arange(terms.shape[1])
        total = np.zeros_like(terms)
        for subset in subsets:
            total[:, subsets ^ subset] += terms[:, [subset]] * other * squares[subsets & subset]
        return total

    def quadratic(self, columns: np.ndarray, conjugate: bool) -> np.ndarray:
        """Apply the Q for which R' · Q R is the mean of E_R'[g | setting] × E_R[g | setting].

        Each column is a flattened PTM. With ``conjugate``, the first g is conjugated.
        """
        k = len(self.qubits)
        if k <= 2 and columns.shape[1] > 16**k:
            return self.quadratic(np.eye(16**k), conjugate) @ columns
        terms, rows = self.coefficients, frame(k)
        other = self.probabilities[:, None] * (terms.conj() if conjugate else terms)
        pieces = []
        for part in np.array_split(columns, -(-columns.shape[1] // (_CHUNK // 36**k)), axis=1):
            means = terms[:, None, :] @ _real_times(rows, part).reshape(18**k, 2**k, -1)
            pieces.append(_real_times(rows.T, (other[:, :, None] * means).reshape(36**k, -1)))
        return np.hstack(pieces)


def block_factor(
    qubits: tuple[int, ...],
    probabilities: np.ndarray,
    coefficients: np.ndarray,
    gate: np.ndarray,
    contrast: np.ndarray,
    offsets: np.ndarray,
) -> BlockFactor:
    """Return the factor for coefficients of the true parities."""
    noiseless = np.sum(coefficients * parities(gate), axis=1)
    seen = coefficients / subset_products(contrast)
    return BlockFactor(qubits, probabilities, seen, noiseless, offsets)


def _real_times(matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply without making a complex copy of a large sparse matrix."""
    if np.iscomplexobj(other):
        return matrix @ other.real + 1j * (matrix @ other.imag)
    return matrix @ other
