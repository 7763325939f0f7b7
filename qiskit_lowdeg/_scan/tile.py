"""Products of the features of many blocks at once.

Within a setting every feature is linear in its block's parities. Their means and covariances in
each setting therefore hold all that the pairs need, and the cost of the features does not grow with
the shots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from qiskit_lowdeg._inputs.bit_planes import Parities, covariances
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._scan.features import Features

_TILE_COLUMNS = 2500
_ROWS_AT_ONCE = 32
_SINGLE_SHOTS_AT_ONCE = 512


@dataclass(frozen=True)
class _Side:
    """A tile's share of some rows.

    Attributes:
        parities: The bits of its blocks' parities.
        coefficients: Those of the features by these bits: (rows, blocks, subsets, columns).
        means: The features' means over the shots, then the model's: (2, rows, blocks, columns).
    """

    parities: Parities
    coefficients: np.ndarray
    means: np.ndarray


class Tile:
    """Blocks of one width that use the same depths, and their features in the scan.

    Attributes:
        rows: The places of the Paulis whose angles are estimated.
        diagonal: Those of the Paulis whose rates are, then that of an error of any kind.
        parts: Where Re χ[I,P], Im χ[I,P] and the diagonal stand among the columns.
    """

    def __init__(self, blocks: Sequence[Features], every: bool = False) -> None:
        self.blocks, first = list(blocks), blocks[0]
        self.data, self.width = first.data, first.width
        self.qubits = np.array([block.qubits for block in blocks])
        places = np.arange(len(first.paulis))
        # A repeated gate mixes a block's Paulis, so then the angles of all are needed.
        self.rows = places if every or len(first.data.depths) > 1 else first.listed
        self.diagonal = np.append(places if every else first.listed, len(places))
        self.columns = first.columns(self.rows, self.diagonal)
        count = len(self.rows)
        # From the corrected parities' coefficients to those of 1 and of the parities' bits.
        signs = np.diag([1.0] + [-2.0] * (2**self.width - 1))
        signs[0] = 1
        from_outcomes = signs @ walsh(self.width) / 2**self.width
        undone = [self.data.readout.undone(block.qubits) for block in blocks]
        self._undo = (from_outcomes @ np.array(undone)).astype(np.float32)
        self._tables: dict[int, tuple[np.ndarray, ...]] = {}
        self.parts = slice(0, count), slice(count, 2 * count), slice(2 * count, None)

    def moments(self, depth: int) -> np.ndarray:
        """Return the moments of the diagonal features: (moments, blocks, features)."""
        diagonal = self.columns[self.parts[2]]
        return np.stack([block.moments(depth, diagonal) for block in self.blocks], axis=1)

    def stretches(self, depth: int) -> np.ndarray:
        """Return the diagonal features' responses to contrasts: (blocks, qubits, features)."""
        diagonal = self.columns[self.parts[2]]
        return np.array([block.stretches(depth)[:, diagonal] for block in self.blocks])

    def excess(self, depth: int) -> list[np.ndarray]:
        """Return each part's mean features less the models': (blocks, features)."""
        factors = [block.factor(depth) for block in self.blocks]
        excess = np.array([(f.centre - f.expected)[self.columns] for f in factors])
        return [excess[:, part] for part in self.parts]

    def _lookup(self, depth: int, cells: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, centred on the model, and the model's parities, by block."""
        coefficients, means = [], []
        for block, wanted in zip(self.blocks, cells, strict=True):
            factor = block.factor(depth)
            coefficients.append(factor.coefficients(wanted)[:, :, self.columns])
            coefficients[-1][:, 0] -= factor.expected[self.columns]
            means.append(factor.model_means(wanted))
        return np.array(coefficients, dtype=np.float32), np.array(means, dtype=np.float32)

    def tables(self, depth: int) -> tuple[np.ndarray, ...]:
        """Return the blocks' cells and axes in every row of a depth, and if narrow all lookups."""
        if depth not in self._tables:
            sample = self.data.samples[depth]
            cells = np.column_stack([sample.cells(block.block) for block in self.blocks])
            axes = np.column_stack([sample.axes(b.qubits, slice(None)) for b in self.blocks])
            every = [np.arange(18**self.width)] * len(self.blocks)
            self._tables[depth] = (
                cells,
                axes,
                *(self._lookup(depth, every) if self.width <= 2 else ()),
            )
        return self._tables[depth]

    def side(self, depth: int, positions: np.ndarray) -> _Side:
        """Return the tile's share of some rows of a depth."""
        sample = self.data.samples[depth]
        cells, axes, *known = self.tables(depth)
        blocks = np.arange(len(self.blocks))
        if known:
            coefficients, model = (table[blocks, cells[positions]] for table in known)
        else:
            coefficients, model = (
                x.swapaxes(0, 1) for x in self._lookup(depth, cells[positions].T)
            )
        model = model[:, :, None] @ coefficients
        coefficients = self._undo[blocks, axes[positions]] @ coefficients
        constant, coefficients = coefficients[:, :, :1], coefficients[:, :, 1:]

        parities = sample.planes.parities(sample.rows[positions], self.qubits)
        seen = parities.means.mT[:, :, None] @ coefficients + constant
        return _Side(parities, coefficients, np.array([seen, model])[:, :, :, 0])


def tiles(features: Sequence[Features]) -> list[Tile]:
    """Split the blocks into tiles that are small enough to scan against each other."""
    result = []
    for kind in sorted({(block.width, block.usable[-1]) for block in features}, reverse=True):
        alike = [block for block in features if (block.width, block.usable[-1]) == kind]
        count = -(-len(alike) * Tile(alike).columns.size // _TILE_COLUMNS)
        step = -(-len(alike) // count)
        result += [Tile(alike[start : start + step]) for start in range(0, len(alike), step)]
    return result


def pair_sums(left: Tile, right: Tile, depth: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows' weighted sums of products of features, less the models' part.

    The results are for the angles and for the rates, each of shape (left blocks, right blocks,
    left Paulis, right Paulis).
    """
    same = left is right
    pairs = [(left.parts[i], right.parts[j]) for i, j in [(0, 1), (2, 2), (1, 0)][: 3 - same]]
    sums: list = [0.0] * len(pairs)
    sample = left.data.samples[depth]
    single = sample.trials[span].max() == 1
    for positions in sample.short_ranges(span, _SINGLE_SHOTS_AT_ONCE if single else _ROWS_AT_ONCE):
        a = left.side(depth, positions)
        b = a if same else right.side(depth, positions)
        weights = np.array([sample.kept_weights(positions), -sample.weights[positions]], np.float32)
        weighted = a.means * weights[:, :, None, None]
        within = None if single else covariances(a.parities, b.parities)
        for index, (here, there) in enumerate(pairs):
            first, second = weighted[..., here], b.means[..., there]
            product = first.reshape(weights.size, -1).T @ second.mT.reshape(weights.size, -1)
            if within is not None:
                first = a.coefficients[..., here] * weights[0, :, None, None, None]
                first = first.transpose(1, 3, 0, 2).copy()
                second = b.coefficients[..., there].transpose(0, 2, 3, 1).copy()
                _add_sandwich(product, first, within, second)
            sums[index] += product
    shaped = [
        total.reshape(len(left.blocks), len(left.columns[here]), -1, len(right.blocks))
        for total, (here, _) in zip(sums, pairs, strict=True)
    ]
    shaped = [total.transpose(0, 3, 1, 2) for total in shaped]
    return 2 * (shaped[0] + (shaped[0].transpose(1, 0, 3, 2) if same else shaped[2])), shaped[1]


@njit(cache=True, nogil=True, fastmath=True)
def _add_sandwich(
    total: np.ndarray, left: np.ndarray, covariance: np.ndarray, right: np.ndarray
) -> None:
    """Add Σ left[a, p, r, s] covariance[r, s, a, t, b] right[r, t, q, b] to total[(a, p), (q, b)].

    The sum runs over the rows r, and the subsets s and t of the blocks a and b.
    """
    left_blocks, left_columns, rows, left_subsets = left.shape
    _, right_subsets, right_columns, right_blocks = right.shape
    half = np.empty((rows, left_subsets, right_columns, right_blocks), np.float32)
    for a in range(left_blocks):
        for r in range(rows):
            for s in range(left_subsets):
                for q in range(right_columns):
                    for b in range(right_blocks):
                        half[r, s, q, b] = covariance[r, s, a, 0, b] * right[r, 0, q, b]
                    for t in range(1, right_subsets, 2):  # the number of subsets is odd
                        for b in range(right_blocks):
                            half[r, s, q, b] += (
                                covariance[r, s, a, t, b] * right[r, t, q, b]
                                + covariance[r, s, a, t + 1, b] * right[r, t + 1, q, b]
                            )
        _add_product(
            total[a * left_columns : (a + 1) * left_columns],
            left[a].reshape(left_columns, -1),
            half.reshape(rows * left_subsets, -1),
        )


@njit(cache=True, nogil=True, fastmath=True)
def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Add left · right to the total. With so few rows on the left, this beats BLAS."""
    whole = len(right) - len(right) % 6
    for k in range(0, whole, 6):
        r0, r1, r2 = right[k], right[k + 1], right[k + 2]
        r3, r4, r5 = right[k + 3], right[k + 4], right[k + 5]
        for row in range(len(left)):
            f0, f1, f2 = left[row, k], left[row, k + 1], left[row, k + 2]
            f3, f4, f5 = left[row, k + 3], left[row, k + 4], left[row, k + 5]
            for i in range(total.shape[1]):
                total[row, i] += (
                    f0 * r0[i] + f1 * r1[i] + f2 * r2[i] + f3 * r3[i] + f4 * r4[i] + f5 * r5[i]
                )
    for rest in range(whole, len(right)):
        for row in range(len(left)):
            factor = left[row, rest]
            for i in range(total.shape[1]):
                total[row, i] += factor * right[rest, i]
