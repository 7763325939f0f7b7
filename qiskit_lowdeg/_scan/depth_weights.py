"""One layer's pair terms from what accumulates at each depth.

Angles at depth k are Σ_{j<k} (V_A^-j ⊗ V_B^-j) θ, with V the blocks' fitted unitaries. In the
eigenbases of the V this is a geometric sum for each element alone, so least squares over the depths
is elementwise: elements that the layer leaves in place gain a factor k, and those that it echoes
away are read from the shallow depths. A rate is taken from a deep depth only if the layer leaves
its Pauli in place.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from qiskit_lowdeg._limits import LEAST_RATE_GAIN
from qiskit_lowdeg._scan.features import Features


class DepthWeights:
    """The least-squares weights of the depths, for every pair of a left and a right block.

    Arrays of terms have shape (..., left blocks, right blocks, left Paulis, right Paulis).

    Args:
        left: Blocks of one width.
        right: Blocks of one width.
        depths: The depths to use.
        diagonals: For each side, the places of the Paulis whose rates are wanted; the place after
            the last stands for an error of any kind.
    """

    def __init__(
        self,
        left: Sequence[Features],
        right: Sequence[Features],
        depths: Sequence[int],
        diagonals: Sequence[np.ndarray],
    ) -> None:
        self.depths = list(depths)
        self.rate_weights = {1: np.ones((1, 1, 1, 1))}
        if len(self.depths) == 1:
            return
        sides = left, right
        phases, vectors = zip(*(_eigen(side) for side in sides), strict=True)
        self._left, self._right = vectors[0][:, None], vectors[1][None]
        phase = phases[0][:, None, :, None] + phases[1][None, :, None, :]
        stays, self._visits = zip(
            *(_follow(*pair, depths[-1]) for pair in zip(sides, diagonals, strict=True)),
            strict=True,
        )
        angle_weights, angle_total, rate_total = {}, 0.0, 0.0
        for depth in depths:
            a, b = (np.array([block.precision(depth) for block in side]) for side in sides)
            weight = left[0].data.samples[depth].num_shots * (a[:, None] * b)[..., None, None]
            gain = depth * special.diric(phase, depth)
            angle_weights[depth] = weight[:, :, 0] * gain * np.exp(0.5j * (depth - 1) * phase)
            angle_total = angle_total + weight[:, :, 0] * gain**2
            gain = np.einsum(
                "ajp,bjq->abpq", stays[0][:, :depth], stays[1][:, :depth], optimize=True
            )
            gain *= gain >= LEAST_RATE_GAIN * depth
            self.rate_weights[depth] = weight[:, :, 1] * gain
            rate_total = rate_total + weight[:, :, 1] * gain**2
        # The frames reverse the sign of the other angles, which only depth one then shows.
        unframed = [np.array([block.unframed for block in side]) for side in sides]
        self._adds_up = unframed[0][:, None, :, None] & unframed[1][None, :, None, :]
        self._angle_weights = {
            depth: (weight / angle_total).astype(np.complex64)
            for depth, weight in angle_weights.items()
        }
        self.rate_weights = {depth: part / rate_total for depth, part in self.rate_weights.items()}

    def angles(self, accumulated: dict[int, np.ndarray]) -> np.ndarray:
        """Return one layer's angles."""
        if len(self.depths) == 1:
            return accumulated[1]
        left, right = self._left.conj().mT, self._right.conj().mT
        total: Any = sum(
            self._angle_weights[depth] * _on_both_sides(left, accumulated[depth], right)
            for depth in self.depths
        )
        combined = _on_both_sides(self._left, total, self._right).real
        return np.where(self._adds_up, combined, accumulated[1])

    def angle_variances(self, variances: dict[int, np.ndarray]) -> np.ndarray:
        """Return the variances of one layer's angles if the accumulated ones were uncorrelated.

        Terms that the layer turns into each other are given their mean variance. The result must
        not depend on the choice of eigenvectors, which is arbitrary for equal eigenvalues.
        """
        if len(self.depths) == 1:
            return variances[1]
        left, right = np.abs(self._left) ** 2, np.abs(self._right) ** 2
        total = sum(
            (left @ np.abs(self._angle_weights[k]) ** 2 @ right.mT)
            * (self._visits[0][:, None] @ variances[k] @ self._visits[1].mT)
            for k in self.depths
        )
        return np.where(self._adds_up, total, variances[1])

    def rates(self, accumulated: dict[int, np.ndarray], power: int = 1) -> np.ndarray:
        """Return one layer's rates, or with ``power`` their cumulants of that order."""
        if len(self.depths) == 1:
            return accumulated[1]
        terms = [self.rate_weights[depth] ** power * accumulated[depth] for depth in self.depths]
        return sum(terms[1:], terms[0])


def _on_both_sides(left: np.ndarray, terms: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left · terms · rightᵀ for every pair of blocks, in one product for each block."""
    shape = terms.shape
    terms = terms.reshape(-1, *shape[-4:]).transpose(1, 3, 0, 2, 4)
    half = left[:, 0] @ terms.reshape(shape[-4], shape[-2], -1).astype(np.complex64)
    half = half.reshape(-1, shape[-3], shape[-1]).swapaxes(0, 1) @ right[0].mT
    return (
        half.reshape(shape[-3], shape[-4], shape[-2], -1, shape[-1])
        .transpose(3, 1, 0, 2, 4)
        .reshape(shape)
    )


def _eigen(side: Sequence[Features]) -> tuple[np.ndarray, np.ndarray]:
    forms, vectors = zip(*(linalg.schur(b.turn, output="complex") for b in side), strict=True)
    return np.angle(np.diagonal(forms, axis1=1, axis2=2)), np.array(vectors, dtype=np.complex64)


def _follow(
    side: Sequence[Features], places: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Follow each Pauli through 0 .. count - 1 layers.

    Returns:
        How much of those at ``places`` is still itself at each step; and how much of every Pauli
        has become each other one, on average over the steps.
    """
    turns = np.array([block.turn for block in side])
    power = np.broadcast_to(np.eye(turns.shape[1]), turns.shape)
    stays, visits = np.ones((len(side), count, turns.shape[1] + 1)), power.copy()
    for step in range(1, count):
        power = power @ turns
        stays[:, step, :-1] = np.diagonal(power, axis1=1, axis2=2) ** 2
        visits += power**2
    return stays[:, :, places], visits / count
