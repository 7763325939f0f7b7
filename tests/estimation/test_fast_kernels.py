"""The fast sums against plain shot-by-shot ones."""

from itertools import combinations

import numpy as np
import pytest

from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg._scan.tile import Pairs, pair_sums, tiles
from qiskit_lowdeg._statistics import Scatter
from qiskit_lowdeg._whole_layer.column_sums import choices, product_sums
from tests.estimation.cases import cz_layer, measure


def plain_products(data, depth, first, second):
    """Return the weighted mean of every product of two blocks' features, one shot at a time."""
    sample, readout = data.samples[depth], data.readout
    snapshots, total = sample.snapshots, 0
    outcomes = snapshots.outcomes
    for position, row in enumerate(sample.rows):
        axis = 1 - 2.0 * snapshots.settings.meas_sign[row]
        index = np.arange(data.num_qubits), snapshots.meas_basis[row]
        values = (1 - 2.0 * outcomes[row] - axis * readout.offset[index]) / readout.contrast[index]
        features, models = [], []
        for block in first, second:
            factor, cell = block.factor(depth), sample.cells(block.block)[[position]]
            subsets = [
                [q for i, q in enumerate(block.qubits) if mask >> i & 1]
                for mask in range(2**block.width)
            ]
            parities = np.array([values[:, subset].prod(axis=1) for subset in subsets]).T
            coefficients = factor.coefficients(cell)[0]
            features.append(parities @ coefficients - factor.expected)
            models.append(factor.model_means(cell)[0] @ coefficients - factor.expected)
        mean = features[0].T @ features[1] / len(values)
        total += sample.weights[position] * (mean - np.outer(*models))
    return total


@pytest.mark.parametrize("shots", [(1,), (3,), (40,), (20, 3000)])
def test_the_pair_scan_matches_a_plain_one(shots):
    layer, planted = cz_layer(6, 2)
    planted.add_rotation("XZ", [1, 4], 0.03).add_readout_error(0.01, 0.04)
    runs = [
        measure(layer, planted, 90 + 3000 // count, count, (0, 1, 3), seed=count).snapshots
        for count in shots
    ]
    fit = estimate_noise(layer, Snapshots.concatenate(runs))._results.fit
    gates, idle = tiles(fit.features)
    for depth, left, right in (1, gates, gates), (3, gates, idle), (1, idle, idle):
        angles, rates = pair_sums(pairs := Pairs.between(left, right), depth, slice(None))
        plain = plain_products(fit.data, depth, left.blocks[pairs.first[-1]], right.blocks[-1])
        plain = plain[np.ix_(left.columns, right.columns)]
        (real, imag, diagonal), other = left.parts, right.parts
        expected = 2 * (plain[real, other[1]] + plain[imag, other[0]])
        np.testing.assert_allclose(angles[-1], expected, atol=2e-5)
        np.testing.assert_allclose(rates[-1], plain[diagonal, other[2]], atol=2e-5)


@pytest.mark.parametrize("order", [2, 3])
def test_sparse_column_sums_match_plain_ones(order):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(50, 6)) + 1j * rng.normal(size=(50, 6))) * (
        rng.random((50, 6)) < 0.5
    )
    weights, listed = rng.normal(size=50), choices(6, order)
    assert sorted(map(tuple, listed)) == list(combinations(range(6), order))
    plain = [weights @ values[:, columns].prod(axis=1) for columns in listed]
    np.testing.assert_allclose(product_sums(values, weights, order), plain, atol=1e-12)


def test_streamed_scatter_is_the_standard_error_of_the_mean():
    values, scatter = np.random.default_rng(0).normal(3, 1, size=(20, 4)), Scatter()
    for row in values:
        scatter.add(row / 20, 1 / 20)
    scatter.offset(np.full(4, 5.0))
    np.testing.assert_allclose(scatter.total, values.mean(axis=0) + 5)
    np.testing.assert_allclose(scatter.stderr, values.std(axis=0, ddof=1) / np.sqrt(20))
