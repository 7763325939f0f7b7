"""The compiled loops that multiply the features of many pairs of blocks.

In one row, the mean product of two features is the product of their means, plus the covariance of
the blocks' parities between their coefficients. Eight blocks on the right are taken at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._scan.lanes import LANES, add_product, common_ones, load, repeat, spread, store

_MEANS = 2


class Side(NamedTuple):
    """Some blocks' share of some rows.

    Attributes:
        features: Shape (blocks, 2 + subsets, rows, columns): the means over the shots, the model's
            means, and the coefficients by the parities' bits. Rows of one shot need no subsets.
        parts: The first column and the number of columns of Re χ[I,P], Im χ[I,P] and the diagonal.
            Each part is padded with zeros to a multiple of ``LANES``.
        words: Those of ``Parities``, with the blocks padded likewise.
        means: Those of ``Parities``.
    """

    features: np.ndarray
    parts: np.ndarray
    words: np.ndarray
    means: np.ndarray


@compiled
def side_features(
    coefficients: np.ndarray,
    model: np.ndarray,
    cells: np.ndarray,
    undo: np.ndarray,
    axes: np.ndarray,
    means: np.ndarray,
    subsets: int,
) -> np.ndarray:
    """Return ``Side.features``.

    Args:
        coefficients: Those of the features by the corrected parities, for each block and cell.
        model: The model's parities, for each block and cell.
        cells: Each block's cell in each row.
        undo: For each block and axis, the matrix from the corrected parities' coefficients to those
            of 1 and of the parities' bits.
        axes: Each block's axis in each row.
        means: ``Parities.means``.
        subsets: How many coefficients to keep: all or none.
    """
    blocks, count, size, columns = coefficients.shape
    rows = cells.shape[1]
    result = np.empty((blocks, _MEANS + subsets, rows, columns), np.float32)
    mixing = np.empty((_MEANS + size - 1, size), np.float32)
    for block in range(blocks):
        for row in range(rows):
            cell, axis = cells[block, row], axes[block, row]
            for parity in range(size):
                total = undo[block, axis, 0, parity]
                for subset in range(size - 1):
                    mixing[_MEANS + subset, parity] = undo[block, axis, 1 + subset, parity]
                    total += means[row, subset, block] * undo[block, axis, 1 + subset, parity]
                mixing[0, parity], mixing[1, parity] = total, model[block, cell, parity]
            source = (block * count + cell) * size * columns
            for out in range(_MEANS + subsets):
                target = ((block * (_MEANS + subsets) + out) * rows + row) * columns
                for column in range(0, columns, LANES):
                    vector = repeat(0)
                    for parity in range(size):
                        part = load(coefficients, source + parity * columns + column)
                        vector = add_product(vector, repeat(mixing[out, parity]), part)
                    store(result, target + column, vector)
    return result


@compiled
def add_products(
    left: Side,
    right: Side,
    shots: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    angles: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Add the rows' weighted products to each pair's angles and rates.

    Args:
        left: The first blocks.
        right: The second blocks.
        shots: Those of each row.
        weights: For each row, the weight of its shots and that of the model's means.
        pairs: For each left and right block, the pair's index, or -1 to leave it out.
        angles: The sums of 2 (Re χ[I,P] Im χ[I,Q] + Im χ[I,P] Re χ[I,Q]), for each pair, P and Q.
        rates: The sums of χ[P,P] χ[Q,Q].
    """
    _, left_terms, rows, left_columns = left.features.shape
    blocks, right_terms, _, right_columns = right.features.shape
    turned = np.zeros((right_columns, right_terms, rows, LANES), np.float32)
    within = np.empty((left_terms - _MEANS, right_terms - _MEANS, rows, LANES), np.float32)
    half = np.empty((left_terms, rows, LANES), np.float32)
    sums = np.empty((right_columns, left_columns, LANES), np.float32)
    for first in range(0, blocks, LANES):
        lanes = min(LANES, blocks - first)
        for term in range(right_terms):
            for row in range(rows):
                for lane in range(lanes):
                    for column in range(right_columns):
                        value = right.features[first + lane, term, row, column]
                        turned[column, term, row, lane] = value
        for block in range(len(pairs)):
            if pairs[block, first : first + lanes].max() < 0:
                continue
            _covariances(left, block, right, first, shots, weights, within)
            for here, there in (0, 1), (1, 0), (2, 2):
                (start, count), (other, others) = left.parts[here], right.parts[there]
                for column in range(other, other + others):
                    _weigh(within, turned, column, weights, half)
                    for place in range(start, start + count, LANES):
                        source = block * rows * left_terms * left_columns + place
                        target = (column * left_columns + place) * LANES
                        _sum_over_rows(left.features, source, half, sums, target)
            (real, imag, diagonal), other_starts = left.parts[:, 0], right.parts[:, 0]
            real_b, imag_b, diagonal_b = other_starts
            for lane in range(lanes):
                pair = pairs[block, first + lane]
                if pair < 0:
                    continue
                for p in range(angles.shape[1]):
                    for q in range(angles.shape[2]):
                        both = sums[imag_b + q, real + p, lane] + sums[real_b + q, imag + p, lane]
                        angles[pair, p, q] += both + both
                for p in range(rates.shape[1]):
                    for q in range(rates.shape[2]):
                        rates[pair, p, q] += sums[diagonal_b + q, diagonal + p, lane]


@compiled
def _covariances(
    left: Side,
    block: int,
    right: Side,
    first: int,
    shots: np.ndarray,
    weights: np.ndarray,
    result: np.ndarray,
) -> None:
    """Write the weighted covariances of one block's parities with those of eight blocks."""
    left_subsets, right_subsets, rows, _ = result.shape
    _, steps, width = right.words.shape
    left_blocks, right_blocks = left.means.shape[2], right.means.shape[2]
    for row in range(rows):
        share = repeat(weights[row, 0] / max(shots[row], 1))
        for s in range(left_subsets):
            mean = repeat(-weights[row, 0] * left.means[row, s, block])
            for t in range(right_subsets):
                count = repeat(0)  # whole numbers add up without rounding
                for step in range(steps):
                    word = left.words[row, step, s * left_blocks + block]
                    index = (row * steps + step) * width + t * right_blocks + first
                    count = add_product(count, repeat(1), common_ones(word, right.words, index))
                means = load(right.means, (row * right_subsets + t) * right_blocks + first)
                total = add_product(add_product(repeat(0), mean, means), share, count)
                store(result, ((s * right_subsets + t) * rows + row) * LANES, total)


@compiled
def _weigh(
    within: np.ndarray, turned: np.ndarray, column: int, weights: np.ndarray, half: np.ndarray
) -> None:
    """Write what multiplies each term of a left feature in its product with one right feature."""
    left_subsets, right_subsets, rows, _ = within.shape
    length = rows * LANES
    source = column * (_MEANS + right_subsets) * length
    for term in range(_MEANS):
        for row in range(rows):
            at, weight = term * length + row * LANES, repeat(weights[row, term])
            store(half, at, add_product(repeat(0), weight, load(turned, source + at)))
    source += _MEANS * length
    for s in range(left_subsets):
        start, target = s * right_subsets * length, (_MEANS + s) * length
        for row in range(rows):
            at = row * LANES
            total = add_product(repeat(0), load(within, start + at), load(turned, source + at))
            store(half, target + at, total)
        for t in range(1, right_subsets, 2):  # their number is odd
            for row in range(rows):
                total, at = load(half, target + row * LANES), t * length + row * LANES
                total = add_product(total, load(within, start + at), load(turned, source + at))
                at += length
                total = add_product(total, load(within, start + at), load(turned, source + at))
                store(half, target + row * LANES, total)


@compiled
def _sum_over_rows(
    features: np.ndarray, source: int, half: np.ndarray, sums: np.ndarray, target: int
) -> None:
    """Write the sums of ``half`` times each of eight features. Eight sums fit in the registers."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = repeat(0)
    for term in range(half.shape[0] * half.shape[1]):
        vector, at = load(half, term * LANES), source + term * features.shape[3]
        s0 = add_product(s0, spread(features, at), vector)
        s1 = add_product(s1, spread(features, at + 1), vector)
        s2 = add_product(s2, spread(features, at + 2), vector)
        s3 = add_product(s3, spread(features, at + 3), vector)
        s4 = add_product(s4, spread(features, at + 4), vector)
        s5 = add_product(s5, spread(features, at + 5), vector)
        s6 = add_product(s6, spread(features, at + 6), vector)
        s7 = add_product(s7, spread(features, at + 7), vector)
    for index, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        store(sums, target + index * LANES, total)
