"""The variance of the layer's process fidelity, as a product of the blocks' own.

A block of one or two qubits is fitted to all depths together with its readout, so its variance is
taken from the Cramér–Rao bound of that fit. A wider block has its dual's exact variance.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.dual import TIE_BREAK, information
from qiskit_lowdeg._duals.frame import parities
from qiskit_lowdeg._layer import MAX_REPEATED_BLOCK_QUBITS, Block
from qiskit_lowdeg._paulis import digits, walsh
from qiskit_lowdeg._planning.variance import Model
from qiskit_lowdeg.simulation._exact import marginal_ptm


def fidelity_variance(model: Model, depths: Sequence[int], shots: int) -> float:
    """Return the variance times the total number of settings."""
    shares = {depth: count / len(depths) for depth, count in Counter(depths).items()}
    known: dict[bytes, tuple[float, float]] = {}
    values, variances = [], []
    for block in model.blocks:
        if block.width > MAX_REPEATED_BLOCK_QUBITS:
            entry = model.entry(("", []), ("", []), block.qubits)
            error = entry.stderr(depths.count(1), shots, depths.count(0)).real
            value, variance = entry.value.real, len(depths) * error**2
        else:
            noise = marginal_ptm(model.noise._clusters(), block.qubits, False)
            contrast = model.true_contrast[list(block.qubits)]
            key = b"".join(array.tobytes() for array in (block.ptm, noise, contrast))
            if key not in known:
                known[key] = _bound(model, block, noise, contrast, shares)
            value, variance = known[key][0], known[key][1] / shots
        values.append(value)
        variances.append(variance)
    others = [np.prod(np.delete(values, index)) for index in range(len(values))]
    return float(np.square(others) @ variances)


def _bound(
    model: Model, block: Block, noise: np.ndarray, contrast: np.ndarray, shares: dict[int, float]
) -> tuple[float, float]:
    """Return a block's fidelity and its least variance per shot."""
    k, size, letters = block.width, 4**block.width, digits(4, block.width)
    shrink = np.where(letters, contrast, 1).prod(axis=1)[:, None]
    noisy = block.ptm @ noise if model.site == "before" else noise @ block.ptm
    # The unknowns: the noisy gate's PTM below its first row, then the contrast of each qubit in
    # each basis and that of their joint parity. With one depth, readout is part of the noise.
    masks = [letters[:, i] == letter for i in range(k) for letter in (1, 2, 3)]
    masks += [letters.all(axis=1)] * (k - 1)
    if len(shares) == 1:
        masks, noisy, shrink = [], shrink * noisy, np.ones((size, 1))
    fisher = 1e-9 * np.eye(size**2 - size + len(masks))
    for depth, share in shares.items():
        powers = np.array([np.eye(size)] * (depth + 1))
        for step in range(depth):
            powers[step + 1] = powers[step] @ noisy
        seen, earlier = shrink * powers[-1], powers[:-1]
        slope = np.tensordot(shrink * earlier, earlier[::-1], (0, 0)).transpose(0, 3, 1, 2)
        columns = [(mask[:, None] * seen).reshape(-1, 1) for mask in masks]
        jacobian = np.hstack([slope.reshape(size**2, -1)[:, size:], *columns])
        to_chances = walsh(k) / 2**k
        weights = model.cells(block, depth)[:, None] / np.maximum(
            parities(seen) @ to_chances, TIE_BREAK
        )
        precision = (to_chances * weights[:, None, :]) @ to_chances
        fisher += share * jacobian.T @ information(k, precision) @ jacobian
    target = np.append(block.ptm[1:].ravel() / size, np.zeros(len(masks)))
    least = target @ linalg.cho_solve(linalg.cho_factor(fisher), target)
    return float(np.sum(block.ptm * noisy) / size), float(least)
