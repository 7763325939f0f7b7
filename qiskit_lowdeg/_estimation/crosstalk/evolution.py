"""The exact evolution of two blocks with crosstalk between them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._estimation.blocks.model import BlockModel
from qiskit_lowdeg._estimation.blocks.rows import ByDepth
from qiskit_lowdeg._paulis import chi_to_ptm


class Evolution:
    """One layer is half of each block's own noise, the crosstalk, and the other half.

    Joint PTMs have the axes (left output, right output, left input, right input).

    Args:
        models: The two blocks' own noise.
        others: For each block, what crosstalk with third blocks does to it.
        depths: The depths to follow.
    """

    def __init__(
        self, models: Sequence[BlockModel], others: Sequence[ByDepth], depths: list[int]
    ) -> None:
        self.models, self.depths = models, depths
        self._sizes = [4**model.width for model in models]
        halves = [linalg.expm(model.generator / 2) for model in models]
        gated = [model.with_gate(half) for model, half in zip(models, halves, strict=True)]
        self._last, self._first = np.kron(*halves), np.kron(*gated)
        if models[0].data.options.site == "before":
            self._last, self._first = self._first, self._last
        #: For each depth and block, the map from its output to its corrected parities.
        self.readouts = {
            depth: [
                model.readout @ other.get(depth, np.eye(4**model.width))
                for model, other in zip(models, others, strict=True)
            ]
            for depth in self.depths
        }

    def repeated(self, terms: np.ndarray) -> ByDepth:
        """Return the joint PTM at each depth, for angles and rates laid out as in ``PairFit``."""
        a, b = self._sizes
        width = self.models[0].width + self.models[1].width
        crosstalk = sparse.csr_array((a * b, a * b))
        for kind, i, j in np.argwhere(terms).tolist():
            crosstalk += terms[kind, i, j] * _term(kind, (i + 1) * b + j + 1, width)
        layer, term = self._first.copy(), self._first
        for order in range(1, 60):
            term = crosstalk @ term / order
            layer += term
            if np.abs(term).max() < 1e-11:
                break
        powers = {1: self._last @ layer}
        return {depth: _power(powers, depth).reshape(a, b, a, b) for depth in self.depths}

    def observed(self, depth: int, joint: np.ndarray) -> np.ndarray:
        """Return a joint PTM as the corrected parities follow it, one flattened block per axis."""
        (a, b), (left, right) = self._sizes, self.readouts[depth]
        shrink = np.outer(*(np.diag(model.preparation) for model in self.models))
        result = right @ (left @ (joint * shrink).reshape(a, -1)).reshape(a, b, -1)
        return result.reshape(a, b, a, b).swapaxes(1, 2).reshape(a * a, b * b)

    def parities(self, observed: np.ndarray, cells: Sequence[np.ndarray]) -> np.ndarray:
        """Return the means of the products of the blocks' parities: (rows, left, right subsets)."""
        sizes = [2**model.width for model in self.models]
        left = (frame(self.models[0].width) @ observed).reshape(-1, sizes[0], observed.shape[1])
        right = frame(self.models[1].width)
        columns, signs = (
            own.reshape(-1, 1, sizes[1], sizes[1])[cells[1]] for own in (right.indices, right.data)
        )
        entries = left[cells[0][:, None, None, None], np.arange(sizes[0])[:, None, None], columns]
        return np.sum(entries * signs, axis=-1)


def alone(joint: np.ndarray, side: int) -> np.ndarray:
    """Return one block's PTM, with a last axis for the Pauli of the other block's input."""
    return joint[:, 0] if side == 0 else joint[0].swapaxes(1, 2)


def _power(known: ByDepth, depth: int) -> np.ndarray:
    if depth not in known:
        known[depth] = _power(known, depth // 2) @ _power(known, depth - depth // 2)
    return known[depth]


@cache
def _term(kind: int, pauli: int, width: int) -> sparse.csr_array:
    """Return the generator of a unit angle (0) or rate (1) of a Pauli."""
    chi = np.zeros((4**width, 4**width), complex)
    if kind:
        chi[pauli, pauli], chi[0, 0] = 1, -1
    else:
        chi[0, pauli], chi[pauli, 0] = 0.5j, -0.5j
    return sparse.csr_array(np.round(chi_to_ptm(chi).real, 12))
