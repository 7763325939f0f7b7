"""The variance of the layer's process fidelity, as a product of the blocks' own.

A block of one or two qubits is fitted to all depths together with its readout, so its variance is
taken from the Cramér–Rao bound of that fit. A wider block has its dual's exact variance.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.dual import TIE_BREAK, information, noise_functionals
from qiskit_lowdeg._duals.frame import parities
from qiskit_lowdeg._layer import MAX_REPEATED_BLOCK_QUBITS, Block
from qiskit_lowdeg._paulis import chi_functionals, digits, walsh
from qiskit_lowdeg._planning.variance import Model
from qiskit_lowdeg.simulation._exact import marginal_ptm


def fidelity_variance(model: Model, depths: Sequence[int], shots: int) -> np.ndarray:
    """Return (a, b) for which S settings in all give the variance a / S + b / S²."""
    shares = {depth: count / len(depths) for depth, count in Counter(depths).items()}
    known: dict[bytes, tuple[float, np.ndarray]] = {}
    values, variances = [], []
    for block in model.blocks:
        if block.width > MAX_REPEATED_BLOCK_QUBITS:
            entry = model.entry(("", []), ("", []), block.qubits)
            error = entry.stderr(depths.count(1), shots, depths.count(0)).real
            value, variance = entry.value.real, np.array([len(depths) * error**2, 0])
        else:
            noise = marginal_ptm(model.noise._clusters(), block.qubits, False)
            contrast = model.true_contrast[list(block.qubits)]
            key = b"".join(array.tobytes() for array in (block.ptm, noise, contrast))
            if key not in known:
                known[key] = _bound(model, block, noise, contrast, shares)
            value, variance = known[key][0], known[key][1] / [shots, shots**2]
        values.append(value)
        variances.append(variance)
    others = [np.prod(np.delete(values, index)) for index in range(len(values))]
    return np.square(others) @ variances


def _bound(
    model: Model, block: Block, noise: np.ndarray, contrast: np.ndarray, shares: dict[int, float]
) -> tuple[float, np.ndarray]:
    """Return a block's fidelity, and the terms in 1 / shots and 1 / shots² of its variance."""
    k, size, letters = block.width, 4**block.width, digits(4, block.width)
    shrink = np.where(letters, contrast, 1).prod(axis=1)[:, None]
    noisy = block.ptm @ noise if model.site == "before" else noise @ block.ptm
    readout = _readout_changes(k, len(shares))
    if len(shares) == 1:  # readout error then counts as noise
        noisy, shrink = shrink * noisy, np.ones((size, 1))
    # The unknowns are the noisy gate's PTM below its first row, and then those of the readout.
    count = size**2 - size
    fisher = 1e-9 * np.eye(count + len(readout))
    to_chances = walsh(k) / 2**k
    for depth, share in shares.items():
        powers = np.array([np.eye(size)] * (depth + 1))
        for step in range(depth):
            powers[step + 1] = powers[step] @ noisy
        seen, earlier = shrink * powers[-1], powers[:-1]
        by_gate = np.tensordot(shrink * earlier, earlier[::-1], (0, 0)).transpose(0, 3, 1, 2)
        by_readout = (shrink * (readout @ powers[-1])).reshape(-1, size**2).T
        jacobian = np.hstack([by_gate.reshape(size**2, -1)[:, size:], by_readout])
        chances = np.maximum(parities(seen) @ to_chances, TIE_BREAK)
        weights = model.cells(block, depth, max(shares))[:, None] / chances
        precision = (to_chances * weights[:, None, :]) @ to_chances
        fisher += share * jacobian.T @ information(k, precision) @ jacobian
    first_row = chi_functionals([0] * size, range(size), k)
    targets = np.concatenate([first_row[:1].real, first_row[1:].imag])
    targets = noise_functionals(targets, block.ptm, model.site)
    targets = np.pad(targets[:, 1:].reshape(size, count), [(0, 0), (0, len(readout))])
    covariance = targets @ linalg.cho_solve(linalg.cho_factor(fisher), targets.T)
    # The infidelity holds the squares of the half-angles Im χ[I,P]. Repetition does not sharpen
    # those that the gate echoes away, so in a short run their errors show at second order.
    second = 4 * np.sum(covariance[1:, 1:] ** 2) if max(shares) > 1 else 0
    return float(np.sum(block.ptm * noisy) / size), np.array([covariance[0, 0], second])


def _readout_changes(k: int, num_depths: int) -> np.ndarray:
    """Return the changes of the readout that the fit allows for, as maps on the block's output."""
    letters = digits(4, k)
    if num_depths == 1:
        return np.zeros((0, 4**k, 4**k))
    contrasts = [letters[:, i] == letter for i in range(k) for letter in (1, 2, 3)]
    changes = [np.diag(mask) for mask in contrasts + [letters.all(axis=1)] * (k - 1)]
    if num_depths > 3:
        single = np.flatnonzero(np.count_nonzero(letters, axis=1) == 1)
        changes += list(chi_functionals(0 * single, single, k).imag)  # rotations of the axes
    return np.array(changes, dtype=float)
