"""What one block of one or two qubits shows at every depth, given its error generator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._paulis import digits, weights, width

_LEAST_SEPARATION = 0.2


def readout_basis(data: Dataset, block: int, depths: Sequence[int]) -> np.ndarray:
    """Return the generators of what calibration may have left between the block and its outcomes.

    These are each qubit's contrasts and offsets, joint readout errors, and with enough depths a
    rotation between the axes of preparation and measurement. With one depth and no calibration
    nothing of this can be told from the layer's noise, and the list is empty.
    """
    qubits = data.blocks[block].qubits
    letters, size = digits(4, len(qubits)), 4 ** len(qubits)
    if len(data.samples) == 1:
        return np.zeros((0, size, size))
    offsets_matter = not data.snapshots.settings.meas_sign.any()
    terms = []
    for i, qubit in enumerate(qubits):
        shared = [[1], [2], [3]] if data.readout.by_basis[qubit] else [[1, 2, 3]]
        for bases in shared:
            rows = np.flatnonzero(np.isin(letters[:, i], bases))
            terms.append(np.zeros((size, size)))
            terms[-1][rows, rows] = 1
            if offsets_matter and data.readout.both_signs[qubit]:
                terms.append(np.zeros((size, size)))
                terms[-1][rows, rows - letters[rows, i] * 4**i] = 1
    if len(qubits) == 2:
        terms.append(np.diag(letters.all(axis=1).astype(float)))
    if len(data.depths) > 2:
        axes = _separable_axes(data.blocks[block].ptm, [depth for depth in depths if depth])
        terms += list(np.tensordot(axes, generator.basis(len(qubits))[: size - 1], 1))
    return np.array(terms)


def _separable_axes(gate: np.ndarray, depths: Sequence[int]) -> np.ndarray:
    """Return the rotations of single qubits that no error of the gate mimics at all these depths.

    At odd depths alone, for example, an X gate's error about Z shows exactly once, as a misaligned
    measurement does. Such a rotation is left to count as the gate's.
    """
    turn = gate[1:, 1:]
    sums = [np.eye(len(turn))]
    while len(sums) < max(depths):
        sums.append(sums[0] + turn @ sums[-1])
    accumulated = np.vstack([sums[depth - 1] for depth in depths])
    singles = sums[0][weights(width(gate))[1:] == 1]
    constant = np.tile(singles.T, (len(depths), 1))
    rest = constant - accumulated @ np.linalg.lstsq(accumulated, constant)[0]
    _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
    return axes[sizes > _LEAST_SEPARATION] @ singles


@dataclass(frozen=True, eq=False)
class BlockModel:
    """The observed PTM at depth k is: readout × dressing_k × (noisy gate)^k × preparation.

    Attributes:
        data: The data.
        block: The block's index.
        readout_basis: See :func:`readout_basis`.
        point: The generator's coordinates, then those of the readout.
        dressing: For each depth, what crosstalk with other blocks does to this one alone.
    """

    data: Dataset
    block: int
    readout_basis: np.ndarray
    point: np.ndarray
    dressing: dict[int, np.ndarray]

    @property
    def width(self) -> int:
        """The number of qubits."""
        return self.data.blocks[self.block].width

    @property
    def num_rates(self) -> int:
        """The number of the generator's coordinates."""
        return len(self.point) - len(self.readout_basis)

    @cached_property
    def generator(self) -> np.ndarray:
        """The PTM of the error generator."""
        return np.tensordot(self.point[: self.num_rates], generator.basis(self.width), 1)

    @cached_property
    def rotation(self) -> np.ndarray:
        """The generator's coherent part."""
        own = generator.angles(self.width)
        return np.tensordot(self.point[own], generator.basis(self.width)[own], 1)

    @cached_property
    def _exponential(self) -> tuple[np.ndarray, np.ndarray]:
        return generator.exponential(self.generator)

    @property
    def noise(self) -> np.ndarray:
        """The PTM of one layer's noise, crosstalk aside."""
        return self._exponential[0]

    @property
    def noise_slope(self) -> np.ndarray:
        """The derivative of the flattened noise by the flattened generator."""
        return self._exponential[1]

    def with_gate(self, noise: np.ndarray) -> np.ndarray:
        """Return the noisy gate."""
        gate = self.data.blocks[self.block].ptm
        return gate @ noise if self.data.options.site == "before" else noise @ gate

    def without_gate(self, noisy: np.ndarray) -> np.ndarray:
        """Return the noise of a noisy gate."""
        gate = self.data.blocks[self.block].ptm
        return gate.T @ noisy if self.data.options.site == "before" else noisy @ gate.T

    @cached_property
    def unitary(self) -> np.ndarray:
        """The PTM of the gate with its coherent error."""
        return self.with_gate(linalg.expm(self.rotation))

    @cached_property
    def readout(self) -> np.ndarray:
        """The map from the block's output to its corrected parities."""
        rest = linalg.expm(np.tensordot(self.point[self.num_rates :], self.readout_basis, 1))
        return rest * self.data.preparation(self.block)[0]

    @cached_property
    def preparation(self) -> np.ndarray:
        """The PTM of the stated preparation error."""
        return np.diag(self.data.preparation(self.block)[1])

    def power(self, depth: int) -> np.ndarray:
        """Return the PTM of the repeated noisy gate, crosstalk aside."""
        return np.linalg.matrix_power(self.with_gate(self.noise), depth)

    def dressed(self, depth: int) -> np.ndarray:
        """Return the map that crosstalk adds after the repeated gate."""
        return self.dressing.get(depth, np.eye(4**self.width))

    def observed(self, depth: int) -> np.ndarray:
        """Return the PTM that the corrected parities follow."""
        return self.readout @ self.dressed(depth) @ self.power(depth) @ self.preparation

    def slope(self, depth: int, changes: np.ndarray | None = None) -> np.ndarray:
        """Return the derivative of the flattened observed PTM.

        The columns are the given flattened changes of the noise (by default its entries below the
        first row), then the readout's coordinates.
        """
        size = 4**self.width
        by_readout = (self.readout_basis @ self.observed(depth)).reshape(-1, size**2).T
        if not depth:
            count = size**2 - size if changes is None else changes.shape[1]
            return np.hstack([np.zeros((size**2, count)), by_readout])
        noisy, gate = self.with_gate(self.noise), self.data.blocks[self.block].ptm
        powers = np.array([np.eye(size)] * depth)
        for step in range(1, depth):
            powers[step] = powers[step - 1] @ noisy
        left, right = self.readout @ self.dressed(depth) @ powers, powers[::-1] @ self.preparation
        before = self.data.options.site == "before"
        by_noise = generator.sandwich(*((left @ gate, right) if before else (left, gate @ right)))
        return np.hstack(
            [by_noise[:, size:] if changes is None else by_noise @ changes, by_readout]
        )

    def weighting(self, depth: int) -> tuple[np.ndarray, float]:
        """Return a unitary and a depolarising share that roughly describe a depth.

        Weights taken from so coarse a description hardly depend on the noise in the data.
        """
        size = 4**self.width
        small = len(self.data.depths) == 1 and np.abs(self.point[: size - 1]).max() < 0.25
        unitary = self.data.blocks[self.block].ptm if small else self.unitary
        unitary = np.linalg.matrix_power(unitary, depth)
        kept = np.sum((unitary * (self.dressed(depth) @ self.power(depth)))[1:]) / (size - 1)
        unread = 0.0 if 0 in self.data.samples else 1 - np.diag(self.readout)[1:].mean()
        least = 1e-5 + 10 / self.data.samples[depth].num_shots
        return unitary, float(np.clip(1 - kept + unread, min(least, 1), 1))
