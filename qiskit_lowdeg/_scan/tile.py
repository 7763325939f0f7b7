"""Products of the features of many blocks at once.

Within a setting every feature is linear in its block's parities. With many shots, the parities'
covariance matrix in each setting therefore holds all that the pairs need, and the cost of the
features does not grow with the shots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._scan.features import Features

_TILE_COLUMNS = 2500
_CHUNK_SHOTS = 2560
_SHOTS_FOR_COVARIANCE = 12


@dataclass(frozen=True)
class _Side:
    """A tile's share of a chunk of shots.

    Attributes:
        coefficients: Of the parities' bits (0 or 1): (rows, blocks, subsets, columns).
        values: The features in each of a few weighted shots: (rows, shots, blocks, columns).
        spread: The bits of all shots, less their means: (rows, subsets × blocks, shots); or None
            if ``values`` has every shot.
    """

    coefficients: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    spread: np.ndarray | None


class Tile:
    """Blocks of one width that can use the same depths, and the features of theirs that a scan uses.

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
        own = self.columns[self.parts[2]]
        return np.stack([block.moments(depth, own) for block in self.blocks], axis=1)

    def stretches(self, depth: int) -> np.ndarray:
        """Return the diagonal features' responses to contrasts: (blocks, qubits, features)."""
        own = self.columns[self.parts[2]]
        return np.array([block.stretches(depth)[:, own] for block in self.blocks])

    def excess(self, depth: int) -> list[np.ndarray]:
        """Return each part's mean features less the models': (blocks, features)."""
        factors = [block.factor(depth) for block in self.blocks]
        excess = np.array([(f.centre - f.expected)[self.columns] for f in factors])
        return [excess[:, part] for part in self.parts]

    def _lookup(self, depth: int, cells: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, centred on the model, and the model's parities, by block."""
        coefficients, means = [], []
        for block, own in zip(self.blocks, cells, strict=True):
            factor = block.factor(depth)
            coefficients.append(factor.coefficients(own)[:, :, self.columns])
            coefficients[-1][:, 0] -= factor.expected[self.columns]
            means.append(factor.model_means(own))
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

    def side(
        self, depth: int, positions: np.ndarray, planes: np.ndarray, weights: np.ndarray
    ) -> _Side:
        """Return the tile's share of some shots, as ``Sample.planes`` gives them."""
        cells, axes, *known = self.tables(depth)
        blocks = np.arange(len(self.blocks))
        if known:
            coefficients, model = (own[blocks, cells[positions]] for own in known)
        else:
            coefficients, model = (
                x.swapaxes(0, 1) for x in self._lookup(depth, cells[positions].T)
            )
        model = model[:, :, None] @ coefficients
        coefficients = self._undo[blocks, axes[positions]] @ coefficients
        constant, coefficients = coefficients[:, :, :1], coefficients[:, :, 1:]

        rows, shots = len(planes), planes.shape[2] - 1
        bits = np.empty((rows, 2**self.width - 1, len(blocks), shots), np.uint8)
        for i, qubits in enumerate(self.qubits.T):
            bits[:, 2**i - 1] = planes[:, qubits, :-1]
            np.bitwise_xor(
                bits[:, : 2**i - 1], bits[:, 2**i - 1, None], out=bits[:, 2**i : 2 ** (i + 1) - 1]
            )
        parities, weights, spread = bits.astype(np.float32), weights.astype(np.float32), None
        if shots >= _SHOTS_FOR_COVARIANCE:
            spread, own = parities.reshape(rows, -1, shots), weights[:, :-1]
            total = own.sum(axis=1, keepdims=True)
            mean = spread @ (own / total)[:, :, None]
            spread -= mean
            if not own.all():
                spread *= own[:, None] > 0
            parities, weights = (
                mean.reshape(*bits.shape[:3], 1),
                np.hstack([total, weights[:, -1:]]),
            )
        values = parities.transpose(0, 2, 3, 1) @ coefficients + constant
        return _Side(
            coefficients, np.concatenate([values, model], axis=2).swapaxes(1, 2), weights, spread
        )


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
    for shots in sample.planes(_CHUNK_SHOTS, span):
        a = left.side(depth, *shots)
        b = a if same else right.side(depth, *shots)
        covariance = None
        if a.spread is not None and b.spread is not None:
            # Scaling one side makes a copy, and a general product is faster than a symmetric one.
            covariance = (b.spread * shots[2][:, :1, None].astype(np.float32)) @ a.spread.swapaxes(
                1, 2
            )
        for index, (own, other) in enumerate(pairs):
            first = (a.values[..., own] * a.weights[:, :, None, None]).reshape(a.weights.size, -1)
            product = first.T @ b.values[..., other].reshape(a.weights.size, -1)
            if covariance is not None:
                product += _sandwich(
                    a.coefficients[..., own], covariance, b.coefficients[..., other]
                )
            sums[index] += product
    shaped = [
        total.reshape(len(left.blocks), len(left.columns[own]), len(right.blocks), -1).swapaxes(
            1, 2
        )
        for total, (own, _) in zip(sums, pairs, strict=True)
    ]
    return 2 * (shaped[0] + (shaped[0].transpose(1, 0, 3, 2) if same else shaped[2])), shaped[1]


def _sandwich(left: np.ndarray, covariance: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Σ_rows leftᵀ covarianceᵀ right, where left and right are block-diagonal."""
    rows, count, subsets, columns = left.shape
    own = left.transpose(1, 3, 0, 2).reshape(count, columns, -1)
    half = np.empty((rows, subsets * count, right.shape[1], right.shape[3]), np.float32)
    by_block = covariance.reshape(rows, right.shape[2], right.shape[1], -1).transpose(0, 2, 3, 1)
    if right.shape[2] == 1:  # single qubits: far quicker than as many tiny matrix products
        flat = np.repeat(covariance.swapaxes(1, 2), right.shape[3], axis=2)
        np.multiply(flat, right.reshape(rows, 1, -1), out=half.reshape(flat.shape))
    else:
        np.matmul(by_block, right, out=half.swapaxes(1, 2))
    return (own @ half.reshape(rows * subsets, count, -1).swapaxes(0, 1)).reshape(
        count * columns, -1
    )
