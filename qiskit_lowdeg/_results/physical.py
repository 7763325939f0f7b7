"""The completely positive, trace-preserving channel that best fits an estimate.

Plain least squares under positivity loses fidelity: noise in the many small entries can be kept
only by raising the diagonal. The fidelity is therefore held at its unbiased estimate, and the
rest is fitted with the weights of the estimate's covariance. Positivity hardly limits the noise in
the first row, where most angles are zero, so that row is shrunk first (the non-negative garrote).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qiskit_lowdeg._paulis import chi_to_ptm, matrices, ptm_to_chi, unitary_ptm, width
from qiskit_lowdeg._results.channels import Bounded

_ITERATIONS = {4: 4000, 16: 4000, 64: 1000, 256: 200}
_TOLERANCE = 1e-3  # of the fidelity's error bar


def nearest_physical(
    free: np.ndarray, error: np.ndarray, bounded: Bounded | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the fitted χ, errors that include how far each entry moved, and whether it settled."""
    chi, covariance = bounded or (free, None)
    fitted, settled = fit_channel(_shrunk(chi, error), error, covariance)
    moved = fitted - free
    return fitted, np.hypot(error.real, moved.real) + 1j * np.hypot(error.imag, moved.imag), settled


def fit_channel(
    chi: np.ndarray, stderr: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """Return the χ of the best-fitting channel, by the alternating direction method.

    Args:
        chi: The unconstrained estimate.
        stderr: Its errors, which give the weights if there is no ``covariance``.
        covariance: That of the PTM's entries below its first row.

    Returns:
        χ, and whether the last step was below one error bar of the fidelity.
    """
    size = len(chi)
    fidelity = float(np.clip(chi[0, 0].real, 0, 1))
    variances = stderr.real**2 + 1e-18, stderr.imag**2 + 1e-18
    scale = float(np.median(variances[0]))
    toward_data = (
        _diagonal_step(chi, variances) if covariance is None else _full_step(chi, covariance)
    )

    def constrained(matrix: np.ndarray) -> np.ndarray:
        ptm = chi_to_ptm(matrix).real
        ptm[0] = np.eye(size)[0]
        rest = np.arange(1, size)
        ptm[rest, rest] += (fidelity * size - np.trace(ptm)) / (size - 1)
        return ptm_to_chi(ptm)

    positive, affine = _positive(chi), constrained(chi)
    duals = np.zeros((2, size, size), complex)
    for iteration in range(_ITERATIONS[size]):
        point = toward_data((positive + affine - duals.sum(axis=0)) / 2, scale)
        last = positive
        positive, affine = _positive(point + duals[0]), constrained(point + duals[1])
        duals += point - positive, point - affine
        gap, move = np.linalg.norm(positive - affine), np.linalg.norm(positive - last)
        if max(gap, move) < _TOLERANCE * np.sqrt(variances[0][0, 0]):
            break
        if iteration % 10 == 9 and not 0.2 * move < gap < 5 * move:
            factor = 0.5 if gap > move else 2.0
            scale, duals = scale * factor, duals * factor
    return _trace_preserving(positive), bool(max(gap, move) < np.sqrt(variances[0][0, 0]))


def _shrunk(chi: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Shrink each angle x towards zero by the factor 1 - σ²/x², and to zero below σ."""
    row = chi[0].imag
    change = 1j * row * np.minimum(stderr[0].imag ** 2 / (row**2 + 1e-30), 1)
    chi = chi.copy()
    chi[0] -= change
    chi[:, 0] += change
    return chi


def _diagonal_step(
    chi: np.ndarray, variances: tuple[np.ndarray, np.ndarray]
) -> Callable[[np.ndarray, float], np.ndarray]:
    def step(target: np.ndarray, scale: float) -> np.ndarray:
        real, imag = (scale / (scale + variance) for variance in variances)
        return target + real * (chi - target).real + 1j * imag * (chi - target).imag

    return step


def _full_step(
    chi: np.ndarray, covariance: np.ndarray
) -> Callable[[np.ndarray, float], np.ndarray]:
    size = len(chi)
    variances, axes = np.linalg.eigh(covariance / size)  # χ has 1/√size of the PTM's norm
    observed = chi_to_ptm(chi).real

    def step(target: np.ndarray, scale: float) -> np.ndarray:
        ptm = chi_to_ptm(target).real
        pull = scale / (scale + np.maximum(variances, 0)) * ((observed - ptm)[1:].ravel() @ axes)
        ptm[1:] += (axes @ pull).reshape(size - 1, size)
        return ptm_to_chi(ptm)

    return step


def _positive(chi: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(chi)
    return vectors * np.maximum(values, 0) @ vectors.conj().T


def _trace_preserving(chi: np.ndarray) -> np.ndarray:
    """Remove what is left of the constraint's violation, keeping positivity: K → K (Σ K†K)^-1/2."""
    ptm = chi_to_ptm(chi).real
    values, vectors = np.linalg.eigh(np.tensordot(ptm[0], matrices(width(chi)), 1))
    root = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.conj().T
    return ptm_to_chi(ptm @ unitary_ptm(root))
