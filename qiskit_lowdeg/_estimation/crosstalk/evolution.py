"""The exact evolution of two blocks with crosstalk between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._estimation.blocks.generator import signs
from qiskit_lowdeg._estimation.blocks.rows import ByDepth, Dressing
from qiskit_lowdeg._paulis import chi_to_ptm

_LEAST_COSINE = 0.05


@dataclass(frozen=True)
class State:
    """Two blocks under given crosstalk.

    Attributes:
        joints: The joint PTM at each depth: (left output, right output, left input, right input).
        shadows: For each block, the generator of the crosstalk's effect on it alone in one layer.
        powers: For each block, its own repeated noisy gate.
        maps: For each block, what the crosstalk adds after that, with the other block traced out.
    """

    joints: ByDepth
    shadows: list[np.ndarray]
    powers: list[ByDepth]
    maps: list[ByDepth]


class Evolution:
    """One layer is half of each block's own noise, the crosstalk, and the other half.

    Each block's *marginal* noise is held as the crosstalk varies, since that is what its own data
    fix: the crosstalk's shadow on the block is taken out of the block's own generator.

    Args:
        fits: The two blocks' fits.
        others: For each block, what crosstalk with third blocks does to it.
        depths: The depths to follow.
    """

    def __init__(
        self, fits: Sequence[BlockFit], others: Sequence[Dressing], depths: list[int]
    ) -> None:
        self.models, self.depths = [fit.model for fit in fits], depths
        self._sizes = [4**fit.width for fit in fits]
        self._marginals = [
            fit.model.generator + fit.dressing.shadow - other.shadow
            for fit, other in zip(fits, others, strict=True)
        ]
        # For each depth and block, the map from its output to its corrected parities.
        self._readouts = {
            depth: [
                model.readout @ other.maps.get(depth, np.eye(4**model.width))
                for model, other in zip(self.models, others, strict=True)
            ]
            for depth in depths
        }

    def at(self, terms: np.ndarray) -> State:
        """Return the state for angles and rates laid out as in ``PairFit``."""
        (a, b), models = self._sizes, self.models
        rates = terms[1] - np.log(np.maximum(np.cos(terms[0]), _LEAST_COSINE)) / 2
        shadows = [
            np.diag((signs(model.width) - 1)[:, 1:] @ rates[:-1, :-1].sum(axis=1 - side))
            for side, model in enumerate(models)
        ]
        halves = [linalg.expm((m - s) / 2) for m, s in zip(self._marginals, shadows, strict=True)]
        gated = [model.with_gate(half) for model, half in zip(models, halves, strict=True)]
        before = models[0].data.options.site == "before"
        last, first = (gated, halves) if before else (halves, gated)
        crosstalk = sparse.csr_array((a * b, a * b))
        for kind, i, j in np.argwhere(terms).tolist():
            term = _term(kind, (i + 1) * b + j + 1, models[0].width + models[1].width)
            crosstalk += terms[kind, i, j] * term
        layer = np.kron(*first)
        term = layer.copy()
        for order in range(1, 60):
            term = crosstalk @ term / order
            layer += term
            if np.abs(term).max() < 1e-11:
                break
        known = {1: np.kron(*last) @ layer}
        joints = {k: _power(known, k).reshape(a, b, a, b) for k in self.depths}
        powers = [
            {k: np.linalg.matrix_power(last[side] @ first[side], k) for k in self.depths}
            for side in (0, 1)
        ]
        maps = [
            {
                k: np.eye(len(own)) + (_alone(joints[k], side)[:, :, 0] - own) @ _inverse(own)
                for k, own in powers[side].items()
            }
            for side in (0, 1)
        ]
        return State(joints, shadows, powers, maps)

    def noise(self, terms: np.ndarray) -> np.ndarray:
        """Return the PTM of one layer's noise, laid out as in ``State.joints``."""
        joint, gate = (
            self.at(terms).joints[1],
            np.kron(*(m.data.blocks[m.block].ptm for m in self.models)),
        )
        noisy = joint.reshape(gate.shape)
        before = self.models[0].data.options.site == "before"
        return (gate.T @ noisy if before else noisy @ gate.T).reshape(joint.shape)

    def dressing(
        self, side: int, state: State, errors: list[tuple[np.ndarray, ByDepth]]
    ) -> Dressing:
        """Return the crosstalk's effect on one block; ``errors`` are as in ``Dressing``."""
        model, partner = self.models[side], self.models[1 - side]
        shrink = np.outer(np.diag(model.preparation), np.diag(partner.preparation))
        shrink[:, 0] = 0
        signals = {
            k: np.tensordot(self._readouts[k][side], _alone(joint, side) * shrink, 1)
            for k, joint in state.joints.items()
        }
        return Dressing(
            state.maps[side],
            errors,
            [(partner.block, signals)],
            self.depths[-1],
            state.shadows[side],
        )

    def observed(self, depth: int, joint: np.ndarray) -> np.ndarray:
        """Return a joint PTM as the corrected parities follow it, one flattened block per axis."""
        (a, b), (left, right) = self._sizes, self._readouts[depth]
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


def _inverse(ptm: np.ndarray) -> np.ndarray:
    """Invert a PTM on what has not decayed."""
    return np.linalg.pinv(ptm, rcond=1e-4)


def _alone(joint: np.ndarray, side: int) -> np.ndarray:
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
