"""The fast sums against plain shot-by-shot ones."""

from itertools import combinations, combinations_with_replacement, permutations

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg._fit.drift import _shuffled_moments
from qiskit_lowdeg._fit.elimination import inverse_root
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._scan.tile import Pairs, pair_sums, tiles
from qiskit_lowdeg._statistics import Scatter
from qiskit_lowdeg._whole_layer.column_sums import choices, product_sums
from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import cz_layer, measure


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
    fit = estimate_noise(layer, Snapshots.concatenate(runs))._results.findings
    gates, idle = tiles(fit.features)
    for depth, left, right in (1, gates, gates), (3, gates, idle), (1, idle, idle):
        pairs = Pairs.between(left, right)
        angles, rates = pair_sums(pairs, depth, slice(None))
        plain = plain_products(fit.data, depth, left.blocks[pairs.first[-1]], right.blocks[-1])
        plain = plain[np.ix_(left.columns, right.columns)]
        (real, imag, diagonal), other = left.parts, right.parts
        expected = 2 * (plain[real, other[1]] + plain[imag, other[0]])
        np.testing.assert_allclose(angles[-1], expected, atol=2e-5)
        np.testing.assert_allclose(rates[-1], plain[diagonal, other[2]], atol=2e-5)


def test_very_many_shots_a_setting_add_no_rounding_to_the_scan():
    planted = PlantedNoise(3).add_readout_error(0.001).add_pauli_error("X", [0], 1e-4)
    fit = measure(QuantumCircuit(3), planted, 200, 100_000, (0, 1))._results.findings
    (tile,) = tiles(fit.features)
    rates = pair_sums(Pairs.between(tile, tile), 1, slice(None))[1][0]
    diagonal = tile.columns[tile.parts[2]]
    plain = plain_products(fit.data, 1, *tile.blocks[:2])[np.ix_(diagonal, diagonal)]
    np.testing.assert_allclose(rates, plain, atol=fit.data.one_event)


@pytest.fixture(scope="module")
def mixed_fit():
    """Nine CZs, which are more than the scan takes at once, a Toffoli gate and two idle qubits."""
    layer, planted = cz_layer(23, 9)
    layer.ccx(18, 19, 20)
    planted.add_rotation("XZ", [1, 18], 0.1).add_readout_error(0.01, 0.04)
    return measure(layer, planted, 300, 70, (0, 1))._results.findings


def test_every_kind_of_pair_is_scanned_once_and_as_in_a_plain_scan(mixed_fit):
    seen = []
    for left, right in combinations_with_replacement(tiles(mixed_fit.features), 2):
        pairs = Pairs.between(left, right)
        blocks = [(left.blocks[a], right.blocks[b]) for a, b in zip(*pairs[2:], strict=True)]
        seen += [tuple(sorted((a.block, b.block))) for a, b in blocks]
        angles, rates = pair_sums(pairs, 1, slice(None))
        (real, imag, diagonal), other = left.parts, right.parts
        for place in {0, len(blocks) - 1} if blocks else ():
            plain = plain_products(mixed_fit.data, 1, *blocks[place])
            plain = plain[np.ix_(left.columns, right.columns)]
            expected = 2 * (plain[real, other[1]] + plain[imag, other[0]])
            np.testing.assert_allclose(angles[place], expected, atol=2e-5)
            np.testing.assert_allclose(rates[place], plain[diagonal, other[2]], atol=2e-5)
    assert sorted(seen) == list(combinations(range(12), 2))


@pytest.mark.parametrize("block", [0, 9, 10])
def test_the_moments_of_features_match_plain_ones(mixed_fit, block):
    features, sample = mixed_fit.features[block], mixed_fit.data.samples[1]
    table, chances = features.table(1, slice(None)), sample.frequencies(block)[:, :, None]
    mean, second, fourth = (np.sum(chances * table[:, :-1] ** k, axis=1) for k in (1, 2, 4))
    distance = (mean - table[:, -1]) ** 2 - (second - mean**2) / (sample.trials[:, None] - 1)
    plain = sample.weights @ np.array([second, fourth, table[:, -1] ** 2, distance])
    np.testing.assert_allclose(features.moments(1), np.maximum(plain, 0), rtol=1e-8, atol=1e-12)


def test_the_variance_along_the_shots_is_that_of_all_their_orders():
    rng, outcomes, periods = np.random.default_rng(0), [0, 0, 1, 3, 3], [0, 0, 1, 2, 3]
    shapes, parities = rng.normal(size=(4, 3)), walsh(2)[:, 1:].copy()
    signs, responses = np.array([[1.0, -1, -1]]), rng.normal(size=(1, 3, 2)).astype(np.float32)
    pulls = parities * signs @ responses[0]
    pulls -= pulls[outcomes].mean(axis=0)
    every = np.array([shapes[periods].T @ pulls[list(order)] for order in permutations(outcomes)])
    counts = np.zeros((1, 4, 4), np.int64)
    np.add.at(counts[0], (periods, outcomes), 1)
    found = _shuffled_moments(counts, shapes, parities, signs, responses, np.zeros(1, np.int32))
    np.testing.assert_allclose(found, [every[0], every.var(axis=0)], atol=1e-9)


def test_the_inverse_root_inverts_the_free_part_at_any_scale():
    rng = np.random.default_rng(0)
    factor, scale = rng.normal(size=(200, 300)), 10 ** rng.uniform(-6, 6, 200)
    matrix, free = factor @ factor.T, np.sort(rng.permutation(200)[:170])
    root, expected = inverse_root(matrix * scale * scale[:, None], free) * scale, 0 * matrix
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-12)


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
