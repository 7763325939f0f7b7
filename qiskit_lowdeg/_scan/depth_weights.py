"""One layer's pair terms from what accumulates at each depth.

Angles at depth k are Σ_{j<k} (V_A^-j ⊗ V_B^-j) θ, with V the blocks' fitted unitaries. In the
eigenbases of the V this is a geometric sum for each element alone, so least squares over the depths
is elementwise: elements that the layer leaves in place gain a factor k, and those that it echoes
away are read from the shallow depths. A rate is taken from a deep depth only if the layer leaves
its Pauli in place.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_lowdeg._limits import LEAST_RATE_GAIN
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.tile import Pairs


class DepthWeights:
    """The least-squares weights of some depths, for pairs of blocks.

    Arrays of terms have shape (..., pairs, left Paulis, right Paulis).
    """

    def __init__(self, pairs: Pairs, depths: Sequence[int]) -> None:
        self.depths = list(depths)
        self.rate_weights = {1: np.ones((1, 1, 1))}
        if len(self.depths) == 1:
            return
        left, right, first, second = self._pairs = pairs
        sides = left.blocks, right.blocks
        phases, vectors = (
            [np.array([block.eigenbasis[part] for block in side]) for side in sides]
            for part in (0, 1)
        )
        self._left = vectors[0].astype(np.complex64)[first]
        self._right = vectors[1].astype(np.complex64)[second]
        self._inverses = self._left.conj().mT.copy(), self._right.conj()
        self._right = self._right.mT.copy()
        turns = (phases[0][first, :, None] + phases[1][second, None]) / (2 * np.pi)
        turns -= np.round(turns)
        stays, self._visits = zip(
            *(_follow(tile.blocks, tile.diagonal, depths[-1]) for tile in (left, right)),
            strict=True,
        )
        angle_weights, angle_total, rate_total = [], 0.0, 0.0
        for depth in depths:
            a, b = (np.array([block.precision(depth) for block in side]) for side in sides)
            weight = left.data.samples[depth].num_shots * (a[first] * b[second])[..., None, None]
            gain = depth * np.sinc(depth * turns) / np.sinc(turns)
            angle_weights.append(weight[:, 0] * gain * np.exp(1j * np.pi * (depth - 1) * turns))
            angle_total = angle_total + weight[:, 0] * gain**2
            gain = np.tensordot(stays[0][:, :depth], stays[1][:, :depth], (1, 1))[first, :, second]
            gain *= gain >= LEAST_RATE_GAIN * depth
            self.rate_weights[depth] = weight[:, 1] * gain
            rate_total = rate_total + weight[:, 1] * gain**2
        # The frames reverse the sign of the other angles, which only depth one then shows.
        self._adds_up = pairs.outer(*(np.array([x.unframed for x in side]) for side in sides))
        self._angle_weights = np.stack(
            [(weight / angle_total).astype(np.complex64) for weight in angle_weights], axis=2
        )
        self.rate_weights = {depth: part / rate_total for depth, part in self.rate_weights.items()}

    def angles(self, accumulated: dict[int, np.ndarray]) -> np.ndarray:
        """Return one layer's angles."""
        if len(self.depths) == 1:
            return accumulated[1]
        stacked = np.stack([accumulated[k] for k in self.depths], axis=-2, dtype=np.float32)
        *leading, rows, _, columns = stacked.shape
        # A real matrix times a complex one is a real product, with the parts side by side.
        half = stacked.reshape(*leading, -1, columns) @ self._inverses[1].view(np.float32)
        inside = self._inverses[0] @ half.view(np.complex64).reshape(*leading, rows, -1)
        inside = inside.reshape(stacked.shape)
        inside *= self._angle_weights
        total = sum(np.moveaxis(inside, -2, 0)[1:], inside[..., 0, :])
        return np.where(self._adds_up, (self._left @ total @ self._right).real, accumulated[1])

    def angle_variances(self, variances: dict[int, np.ndarray]) -> np.ndarray:
        """Return the variances of one layer's angles if the accumulated ones were uncorrelated.

        Terms that the layer turns into each other are given their mean variance. The result must
        not depend on the choice of eigenvectors, which is arbitrary for equal eigenvalues.
        """
        if len(self.depths) == 1:
            return variances[1]
        left, right = np.abs(self._left) ** 2, np.abs(self._right) ** 2
        here, there = self._visits[0][self._pairs.first], self._visits[1][self._pairs.second]
        total = sum(
            (left @ np.abs(self._angle_weights[:, :, place]) ** 2 @ right)
            * (here @ variances[depth] @ there.mT)
            for place, depth in enumerate(self.depths)
        )
        return np.where(self._adds_up, total, variances[1])

    def rates(self, accumulated: dict[int, np.ndarray], power: int = 1) -> np.ndarray:
        """Return one layer's rates, or with ``power`` their cumulants of that order."""
        if len(self.depths) == 1:
            return accumulated[1]
        weights = {k: x if power == 1 else x**power for k, x in self.rate_weights.items()}
        terms = [weights[depth] * accumulated[depth] for depth in self.depths]
        return sum(terms[1:], terms[0])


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
