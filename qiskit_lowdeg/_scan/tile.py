"""Products of the features of many blocks at once.

Within a setting every feature is linear in its block's parities. Their means and covariances in
each setting therefore hold all that the pairs need, and the cost of the features does not grow with
the shots.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.lanes import LANES
from qiskit_lowdeg._scan.products import Side, add_products, side_features
from qiskit_lowdeg._threads import in_threads

_TILE_COLUMNS = 3200
_ROWS_AT_ONCE = 32
_SINGLE_SHOTS_AT_ONCE = 128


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
        self._padded_qubits = np.resize(self.qubits, (_padded(len(blocks)), self.width))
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
        self._undo = (from_outcomes @ np.array(undone)).astype(np.float32, order="C")
        self._tables: dict[int, tuple[np.ndarray, ...]] = {}
        self.parts = slice(0, count), slice(count, 2 * count), slice(2 * count, None)
        counts = np.array([count, count, len(self.diagonal)])
        starts = np.cumsum([0, *map(_padded, counts)])
        self._parts, self._padded_columns = np.column_stack([starts[:-1], counts]), starts[-1]
        self._places = np.concatenate([start + np.arange(n) for start, n in self._parts])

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
        shape = len(self.blocks), len(cells[0]), 2**self.width
        coefficients = np.zeros((*shape, self._padded_columns), np.float32)
        means = np.empty(shape, np.float32)
        for index, (block, wanted) in enumerate(zip(self.blocks, cells, strict=True)):
            factor = block.factor(depth)
            centred = factor.coefficients(wanted, self.columns)
            centred[:, 0] -= factor.expected[self.columns]
            coefficients[index][..., self._places] = centred
            means[index] = factor.model_means(wanted)
        return coefficients, means

    def tables(self, depth: int) -> tuple[np.ndarray, ...]:
        """Return the blocks' cells and axes in every row of a depth, and if narrow all lookups."""
        if depth not in self._tables:
            sample = self.data.samples[depth]
            cells = np.array([sample.cells(block.block) for block in self.blocks], np.int32)
            axes = np.array([sample.axes(block.qubits, slice(None)) for block in self.blocks])
            every = [np.arange(18**self.width)] * len(self.blocks)
            self._tables[depth] = (
                cells,
                axes,
                *(self._lookup(depth, every) if self.width <= 2 else ()),
            )
        return self._tables[depth]

    def prepare(self, depths: Sequence[int]) -> None:
        """Work out the blocks' moments and the tables, before several threads ask for them."""
        columns = None if len(depths) > 1 else self.columns[self.parts[2]]
        if new := [depth for depth in depths if depth not in self._tables]:
            in_threads(lambda block: [block.moments(k, columns) for k in new], self.blocks)
            in_threads(self.tables, new)

    def forget_tables(self) -> None:
        """Free the memory of :meth:`tables`."""
        self._tables.clear()

    def side(self, depth: int, positions: np.ndarray, single: bool) -> Side:
        """Return the tile's share of some rows of a depth; ``single`` if each has one shot."""
        sample = self.data.samples[depth]
        cells, axes, *known = self.tables(depth)
        cells, axes = cells.take(positions, axis=1), axes.take(positions, axis=1)
        if not known:
            known = [*self._lookup(depth, list(cells))]
            cells[:] = np.arange(len(positions))
        words, means, _ = sample.planes.parities(sample.rows[positions], self._padded_qubits)
        subsets = 0 if single else means.shape[1]
        features = side_features(known[0], known[1], cells, self._undo, axes, means, subsets)
        return Side(features, self._parts, words, means)


def _padded(count: int) -> int:
    return -(-count // LANES) * LANES


class Pairs(NamedTuple):
    """Pairs of a left and a right tile's blocks: pair i has the places first[i] and second[i]."""

    left: Tile
    right: Tile
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def between(cls, left: Tile, right: Tile) -> Pairs:
        """Return each pair of two different blocks once."""
        a, b = (np.array([block.block for block in tile.blocks]) for tile in (left, right))
        return cls(left, right, *np.nonzero(a[:, None] < b if left is right else a[:, None] != b))

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return each pair's outer product, from arrays of the shape (blocks, features)."""
        return left[self.first, :, None] * right[self.second, None]


def tiles(features: Sequence[Features]) -> list[Tile]:
    """Split the blocks into tiles that are small enough to scan against each other."""
    result = []
    for kind in sorted({(block.width, block.usable[-1]) for block in features}, reverse=True):
        alike = [block for block in features if (block.width, block.usable[-1]) == kind]
        count = -(-len(alike) * Tile(alike).columns.size // _TILE_COLUMNS)
        step = -(-len(alike) // count)
        result += [Tile(alike[start : start + step]) for start in range(0, len(alike), step)]
    return result


def pair_sums(pairs: Pairs, depth: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows' weighted sums of products of features, less the models' part.

    The results are for the angles and for the rates, each of shape (pairs, left Paulis, right
    Paulis).
    """
    left, right, first, second = pairs
    index = np.full((len(left.blocks), len(right.blocks)), -1)
    index[first, second] = np.arange(len(first))
    angles = np.zeros((len(first), len(left.rows), len(right.rows)), np.float32)
    rates = np.zeros((len(first), len(left.diagonal), len(right.diagonal)), np.float32)
    sample = left.data.samples[depth]
    single = sample.trials[span].max() == 1
    for positions in sample.short_ranges(span, _SINGLE_SHOTS_AT_ONCE if single else _ROWS_AT_ONCE):
        a = left.side(depth, positions, single)
        b = a if left is right else right.side(depth, positions, single)
        weights = np.column_stack([sample.kept_weights(positions), -sample.weights[positions]])
        shots = sample.snapshots.shots[sample.rows[positions]].astype(np.int64)
        add_products(a, b, shots, weights.astype(np.float32), index, angles, rates)
    return angles, rates
