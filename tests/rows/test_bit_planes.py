"""The compiled counting of outcomes against plain counting, one row at a time."""

import numpy as np
import pytest

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._rows.bit_planes import BitPlanes, covariances

# Rows begin and end on, beside and between the edges of the 64-bit words; qubits span two bytes.
SHOTS, NUM_QUBITS = [64, 1, 63, 130, 7, 200, 47], 11
ROWS = np.array([5, 0, 3, 1, 6, 2])


@pytest.fixture(scope="module")
def outcomes():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.1, 0.9, NUM_QUBITS)
    return [(rng.random((count, NUM_QUBITS)) < chances).astype(int) for count in SHOTS]


@pytest.fixture(scope="module")
def planes(outcomes):
    zeros = np.zeros((len(SHOTS), NUM_QUBITS), int)
    return BitPlanes(Snapshots(zeros, zeros, zeros, outcomes))


@pytest.mark.parametrize("periods", [1, 4])
@pytest.mark.parametrize("qubits", [[8], [10, 0, 7]])
def test_tallies_match_plain_counts(outcomes, planes, qubits, periods):
    for row, counts in zip(ROWS, planes.tally(ROWS, qubits, periods), strict=True):
        codes = outcomes[row][:, qubits] @ 2 ** np.arange(len(qubits))
        parts = np.split(codes, len(codes) * np.arange(1, periods) // periods)
        expected = [np.bincount(part, minlength=2 ** len(qubits)) for part in parts]
        np.testing.assert_array_equal(counts, expected)


def test_covariances_of_parities_match_plain_ones(outcomes, planes):
    pairs, singles = np.array([[9, 2], [7, 8]]), np.array([[0], [10], [2]])
    left, right = planes.parities(ROWS, pairs), planes.parities(ROWS, singles)
    for row, means, found in zip(ROWS, left.means, covariances(left, right), strict=True):
        first, second = (outcomes[row][:, qubits] for qubits in pairs.T)
        a, b = np.stack([first, second, first ^ second], axis=1), outcomes[row][:, singles.T]
        np.testing.assert_allclose(means, a.mean(axis=0), atol=1e-6)
        expected = np.tensordot(a - a.mean(axis=0), b - b.mean(axis=0), (0, 0)) / len(a)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("unit", [1, 1j])
def test_sums_of_products_match_plain_ones(outcomes, planes, unit):
    rng, blocks = np.random.default_rng(1), [(9, 2), (4,), (0, 10, 7)]
    tables = [1 + unit * rng.normal(size=(len(ROWS), 2 ** len(block))) for block in blocks]
    for place, found in enumerate(planes.product_sums(ROWS, blocks, tables)):
        codes = [outcomes[ROWS[place]][:, block] @ 2 ** np.arange(len(block)) for block in blocks]
        factors = [table[place, code] for table, code in zip(tables, codes, strict=True)]
        assert found == pytest.approx(np.prod(factors, axis=0).sum())
