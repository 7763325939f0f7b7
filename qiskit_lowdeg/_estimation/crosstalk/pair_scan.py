"""Every error that spans two blocks, to first order, for all pairs of blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._estimation.crosstalk.depth_weights import DepthWeights
from qiskit_lowdeg._estimation.crosstalk.features import Features
from qiskit_lowdeg._estimation.inputs.sample import NUM_GROUPS, Chunk
from qiskit_lowdeg._estimation.statistics import ONE_EVENT, Scatter, normal_score, poisson_score

_TILE_COLUMNS = 1000
_CHUNK_SHOTS = 4096
_SHOTS_FOR_COUNTING = 24  # from here on, joint counts per setting are cheaper than shot by shot


class Tile:
    """Blocks of one width, and the features of theirs that a scan uses.

    Attributes:
        rows: The places of the Paulis whose angles are estimated.
        diagonal: Those of the Paulis whose rates are, then that of an error of any kind.
    """

    def __init__(self, blocks: Sequence[Features], every: bool = False) -> None:
        self.blocks, first = list(blocks), blocks[0]
        places = np.arange(len(first.paulis))
        # A repeated gate mixes a block's Paulis, so then the angles of all are needed.
        self.rows = places if every or len(first.data.depths) > 1 else first.listed
        self.diagonal = np.append(places if every else first.listed, len(places))
        self.columns = first.columns(self.rows, self.diagonal)
        count = len(self.rows)
        self.parts = slice(0, count), slice(count, 2 * count), slice(2 * count, None)

    def tables(self, depth: int, positions: np.ndarray) -> np.ndarray:
        """Return the values for each code: shape (blocks, rows, 2^k + 1, columns)."""
        tables = [block.table(depth, positions)[:, :, self.columns] for block in self.blocks]
        return np.array(tables, dtype=np.float32)

    def moments(self, depth: int, order: int) -> np.ndarray:
        """Return the second (0) or fourth (1) moments of the diagonal features."""
        own = self.columns[self.parts[2]]
        return np.array([block.moments[depth][order, own] for block in self.blocks])

    def stretches(self, depth: int) -> np.ndarray:
        """Return the diagonal features' responses to contrasts: (blocks, qubits, features)."""
        own = self.columns[self.parts[2]]
        return np.array([block.stretches(depth)[:, own] for block in self.blocks])


def tiles(features: Sequence[Features]) -> list[Tile]:
    """Split the blocks into tiles that are small enough to scan against each other."""
    result = []
    for width in sorted({block.width for block in features}):
        alike = [block for block in features if block.width == width]
        count = -(-len(alike) * len(Tile(alike).rows) // _TILE_COLUMNS)
        step = -(-len(alike) // count)
        result += [Tile(alike[start : start + step]) for start in range(0, len(alike), step)]
    return result


@dataclass
class Terms:
    """Estimates of shape (left blocks, right blocks, left Paulis, right Paulis)."""

    value: np.ndarray
    stderr: np.ndarray
    score: np.ndarray


@dataclass
class PairScan:
    """The terms between two tiles.

    Attributes:
        growth: For each pair of blocks, the highest score of an angle at any one depth.
    """

    left: Tile
    right: Tile
    angles: Terms
    rates: Terms
    growth: np.ndarray


def scan(left: Tile, right: Tile) -> PairScan:
    """Estimate the terms between two tiles, streaming over the groups of settings."""
    data = left.blocks[0].data
    combination = DepthWeights(
        left.blocks, right.blocks, data.depths, (left.diagonal, right.diagonal)
    )
    wanted = NUM_GROUPS // (1 if len(data.depths) == 1 and data.num_qubits <= 100 else 2)
    count = min(wanted, *(len(data.samples[depth].spans(wanted)) for depth in data.depths))
    spans = {depth: data.samples[depth].spans(count) for depth in data.depths}
    angles, rates = Scatter(), Scatter()
    by_depth = {depth: Scatter() for depth in data.depths[1:]}
    for group in range(count):
        turned, flipped, shares = {}, {}, []
        for depth, own in spans.items():
            turned[depth], flipped[depth] = _sums(left, right, depth, own[group])
            shares.append(data.samples[depth].weights[own[group]].sum())
            if depth > 1:
                by_depth[depth].add(turned[depth], shares[-1])
        angles.add(combination.angles(turned), float(np.mean(shares)))
        rates.add(combination.rates(flipped), float(np.mean(shares)))
    growth = np.zeros((len(left.blocks), len(right.blocks)))
    for own_depth in by_depth.values():
        score = normal_score(own_depth.total, own_depth.stderr + 1e-9, own_depth.dof)
        growth = np.maximum(growth, score.max(axis=(2, 3)))
    stderr = np.hypot(angles.stderr, least_error(left, combination))
    angle_terms = Terms(angles.total, stderr, normal_score(angles.total, stderr, angles.dof))
    null = RateNull(left, right, combination)
    rate_terms = null.judge(rates.total - null.readout, rates.stderr, rates.dof)
    return PairScan(left, right, angle_terms, rate_terms, growth)


def least_error(tile: Tile, combination: DepthWeights) -> float:
    """Return what one unexpected shot would add to a term."""
    samples = tile.blocks[0].data.samples
    return ONE_EVENT / sum(depth * samples[depth].num_shots for depth in combination.depths)


class RateNull:
    """What the pair rates' estimates would be if the blocks' errors were independent.

    Attributes:
        readout: The part of each estimate that joint readout errors explain.
    """

    def __init__(self, left: Tile, right: Tile, combination: DepthWeights) -> None:
        data = left.blocks[0].data

        def cumulant(order: int) -> np.ndarray:
            by_depth = {
                depth: left.moments(depth, order)[:, None, :, None]
                * right.moments(depth, order)[None, :, None, :]
                / data.samples[depth].num_shots ** (2 * order + 1)
                for depth in combination.depths
            }
            return combination.rates(by_depth, 2 * order + 2)

        self._second, self._fourth = cumulant(0), cumulant(1)
        self.readout = np.zeros_like(self._second)
        self.floor = np.full_like(self._second, least_error(left, combination))
        if (correlation := data.readout.correlation) is not None:
            qubits = [np.array([block.qubits for block in tile.blocks]) for tile in (left, right)]
            between = qubits[0][:, None, :, None], qubits[1][None, :, None, :]
            shifts, errors = {}, {}
            for depth in combination.depths:
                a, b = left.stretches(depth).swapaxes(1, 2)[:, None], right.stretches(depth)[None]
                shifts[depth] = a @ correlation.value[between] @ b
                errors[depth] = np.sqrt(a**2 @ correlation.stderr[between] ** 2 @ b**2)
            self.readout = combination.rates(shifts)
            self.floor = np.hypot(self.floor, combination.rates(errors))

    def judge(self, value: np.ndarray, scatter: np.ndarray, dof: float) -> Terms:
        """Return the terms with errors and scores that hold for rare events too.

        With few coincidences the groups' scatter understates the error, so the error is at least
        the one under independence, and the score at most that of a Poisson count.
        """
        stderr = np.sqrt(np.maximum(scatter**2, self._second) + self.floor**2)
        rare = poisson_score(value, self._second + self.floor**2, self._fourth)
        return Terms(value, stderr, np.minimum(normal_score(value, stderr, dof), rare))


def _sums(left: Tile, right: Tile, depth: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return one group's weighted sums for the angles and for the rates."""
    sample = left.blocks[0].data.samples[depth]
    same = left is right
    blocks = [block.block for block in left.blocks + ([] if same else right.blocks)]
    pairs = [(0, 1), (2, 2)] if same else [(0, 1), (2, 2), (1, 0)]
    sums: list = [0.0] * len(pairs)
    for chunk in sample.chunks(blocks, _CHUNK_SHOTS, span):
        a = left.tables(depth, chunk.positions)
        b = a if same else right.tables(depth, chunk.positions)
        sides = [(a[..., left.parts[i]], b[..., right.parts[j]]) for i, j in pairs]
        counting = chunk.weights.shape[1] > _SHOTS_FOR_COUNTING
        products = (by_counts if counting else by_shots)(chunk, sides)
        sums = [total + product for total, product in zip(sums, products, strict=True)]
    shaped = [
        total.reshape(len(left.blocks), -1, len(right.blocks), side[1].shape[-1]).swapaxes(1, 2)
        for total, side in zip(sums, sides, strict=True)
    ]
    return 2 * (shaped[0] + (shaped[0].transpose(1, 0, 3, 2) if same else shaped[2])), shaped[1]


def by_shots(chunk: Chunk, sides: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Return Σ weight × left ⊗ right over a chunk's shots, for each pair of stacked tables.

    The left tables belong to the chunk's first blocks, and the right ones to its last.
    """

    def values(tables: np.ndarray, codes: list[np.ndarray]) -> np.ndarray:
        count, rows, size, _ = tables.shape
        index = np.stack(codes, axis=-1) + size * (
            np.arange(rows)[:, None, None] + rows * np.arange(count)
        )
        return (
            tables.reshape(count * rows * size, -1)
            .take(index, axis=0)
            .reshape(chunk.weights.size, -1)
        )

    weights = chunk.weights.reshape(-1, 1).astype(np.float32)
    return [
        (weights * values(a, chunk.codes[: len(a)])).T @ values(b, chunk.codes[-len(b) :])
        for a, b in sides
    ]


def by_counts(chunk: Chunk, sides: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Return the same as :func:`by_shots`, through each setting's joint counts of two blocks."""
    (count_a, rows, size_a, _), (count_b, _, size_b, _) = (side.shape for side in sides[0])

    def indicators(codes: list[np.ndarray], size: int) -> np.ndarray:
        stacked = np.stack(codes, axis=1)[:, :, None, :]
        hits = stacked == np.arange(size - 1, dtype=np.uint8)[:, None]
        return hits.reshape(rows, -1, stacked.shape[-1]).astype(np.float32)

    weights = chunk.weights.astype(np.float32)
    first = indicators(chunk.codes[:count_a], size_a)
    second = first if len(chunk.codes) == count_a else indicators(chunk.codes[-count_b:], size_b)
    joint = ((second * weights[:, None]) @ first.swapaxes(1, 2)).reshape(
        rows, count_b, size_b - 1, -1
    )
    results = []
    for a, b in sides:
        half = np.empty((rows, count_b, b.shape[-1], joint.shape[-1]), np.float32)
        np.matmul(np.ascontiguousarray(b[:, :, :-1].transpose(1, 0, 3, 2)), joint, out=half)
        half = half.reshape(rows, -1, count_a, size_a - 1).transpose(2, 0, 3, 1)
        own = np.ascontiguousarray(a[:, :, :-1]).reshape(count_a, -1, a.shape[-1])
        total = own.swapaxes(1, 2) @ np.ascontiguousarray(half).reshape(count_a, own.shape[1], -1)
        models = [side[:, :, -1].swapaxes(0, 1).reshape(rows, -1) for side in (a, b)]
        results.append(
            total.reshape(models[0].shape[1], -1) + (weights[:, -1:] * models[0]).T @ models[1]
        )
    return results
