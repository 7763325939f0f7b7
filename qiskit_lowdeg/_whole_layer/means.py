"""Means of products of blocks' duals: the paper's estimator, with calibration carried along."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._rows.sample import Chunk
from qiskit_lowdeg._whole_layer.factor import Factor

_ENTRIES_AT_ONCE = 2**20


def nonzero(values: np.ndarray, least: float = 1e-12) -> np.ndarray:
    """Replace zeros by a tiny number, so that a factor can be divided out of its product."""
    return np.where(np.abs(values) < least, least, values)


def product_mean(factors: Sequence[Factor]) -> Grouped:
    """Return the mean product of factors that each hold one function, calibration not counted."""
    sample = factors[0].sample

    rows = np.zeros(len(sample.rows), complex)
    step = max(1, _ENTRIES_AT_ONCE // sum(2 ** len(factor.qubits) for factor in factors))
    for start in range(0, len(rows), step):
        piece = slice(start, start + step)
        tables = [factor.table(piece)[:, :, 0] for factor in factors]
        sums = sample.planes.product_sums(
            sample.rows[piece], [f.qubits for f in factors], [table[:, :-1] for table in tables]
        )
        rows[piece] = sums / sample.trials[piece] - np.prod([x[:, -1] for x in tables], axis=0)
    return sample.mean(rows) + np.prod([f.expected[0] for f in factors])


def outer_mean(factors: Sequence[Factor]) -> Grouped:
    """Return the mean of every product of one real function from each factor, flattened.

    The last factor's index runs fastest. Calibration is not counted.
    """
    sample = factors[0].sample
    sizes = [len(factor.expected) for factor in factors]
    cut = min(range(len(sizes) + 1), key=lambda i: np.prod(sizes[:i]) + np.prod(sizes[i:]))
    shape = int(np.prod(sizes[:cut])), int(np.prod(sizes[cut:]))
    sums = np.zeros((NUM_GROUPS, *shape))

    def outer(chunk: Chunk, start: np.ndarray, indices: range) -> np.ndarray:
        for index in indices:
            values = chunk.lookup(index, factors[index].table(chunk.positions))
            start = (start[..., :, None] * values[..., None, :]).reshape(*start.shape[:2], -1)
        return start

    size = int(np.clip(2**22 // sum(shape), 2**6, 2**16))
    for chunk in sample.chunks([factor.block for factor in factors], size, merge=True):
        weights = chunk.weights[:, :, None]
        left = outer(chunk, weights, range(cut))
        right = outer(chunk, np.ones_like(weights), range(cut, len(factors)))
        for group, rows in sample.segments(chunk):
            sums[group] += left[rows].reshape(-1, shape[0]).T @ right[rows].reshape(-1, shape[1])
    expected = np.ones(1)
    for factor in factors:
        expected = np.kron(expected, factor.expected)
    return sample.total(sums.reshape(NUM_GROUPS, -1)) + expected


def calibrated(raw: Grouped, factors: Sequence[Factor], indices: Sequence[np.ndarray]) -> Grouped:
    """Add the calibration's errors to means of products, and remove correlated readout.

    Both are first-order effects, and are taken through the product of the blocks' separate means.

    Args:
        raw: The means, as a vector.
        factors: The factors of the products.
        indices: For each factor, which of its functions each product uses.
    """
    data = factors[0].data
    calibration, correlation = data.readout.sample, data.readout.correlation
    if calibration is None or correlation is None:
        return raw
    means = [nonzero(f.mean.value)[index] for f, index in zip(factors, indices, strict=True)]
    if data.lossy:  # each block's mean holds the survival of all
        means = [means[0], *(mean / data.survival(1).value for mean in means[1:])]
    product = np.prod(means, axis=0)
    deviations = raw.deviations.copy()
    shift, variance = np.zeros_like(product), np.zeros(len(product))
    stretches = []
    for factor, index, mean in zip(factors, indices, means, strict=True):
        others = np.where(np.abs(mean) > 0.3, raw.value, product) / mean
        deviations += factor.calibration_deviations[:, index] * others
        stretches += [factor.stretch([i])[index] / mean for i in range(len(factor.qubits))]
        for places in combinations(range(len(factor.qubits)), 2):
            pair = factor.qubits[places[0]], factor.qubits[places[1]]
            slope = factor.stretch(places)[index] * product / mean
            shift = shift + correlation.value[pair] * slope
            variance += np.abs(correlation.stderr[pair] * slope) ** 2
    qubits = [qubit for factor in factors for qubit in factor.qubits]
    across_blocks = data.block_of[qubits] != data.block_of[qubits, None]
    between, stretch = np.ix_(qubits, qubits), np.array(stretches)
    shift = (
        shift
        + product * np.sum(stretch * (correlation.value[between] * across_blocks @ stretch), 0) / 2
    )
    squares = np.abs(stretch) ** 2
    spread = np.sum(squares * (correlation.stderr[between] ** 2 * across_blocks @ squares), axis=0)
    variance += np.abs(product) ** 2 * spread / 2
    dof = raw.dof if calibration.times is None else min(raw.dof, calibration.dof)
    result = Grouped(raw.value - shift, deviations, dof, raw.further).with_floor(np.sqrt(variance))
    if not data.lossy:
        return result
    return result / data.survival(0)[None]
