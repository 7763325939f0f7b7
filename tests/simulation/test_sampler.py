import pytest

from qiskit_lowdeg.simulation import simulate
from tests.simulation.reference import Twin, fit_pvalue, generic_layer, histogram

LEVEL = 1e-4


def assert_exact(layer, twin, repetitions, site="after", rows=12, shots=6000):
    data = simulate(layer, twin.noise, rows, shots, site=site, repetitions=repetitions, seed=1)
    chances = [twin.chances(layer, data.settings, row, site) for row in range(rows)]
    assert fit_pvalue([histogram(bits) for bits in data.outcomes], chances) > LEVEL


@pytest.mark.parametrize("site", ["after", "before"])
def test_far_errors_keep_their_place_among_non_clifford_steps(site):
    twin = Twin(5).pauli("XY", [4, 0], 0.2).rotation("ZX", [3, 0], 0.7).weak_channel([1], 3)
    twin.pauli("ZYX", [0, 2, 1], 0.15).rotation("Y", [2], 0.9).kraus_model(0.6)
    twin.pauli("XZ", [3, 0], 0.1).weak_channel([4, 2], 4)
    assert_exact(generic_layer(5, [[3, 0], [1], [2, 4]]), twin, (0, 1, 2, 3), site)


def test_deep_repetitions_with_rare_far_errors():
    twin = Twin(4).rotation("ZZ", [0, 1], 0.05).pauli("XY", [1, 2], 0.02).rotation("X", [2], 0.1)
    assert_exact(generic_layer(4, [[0, 1], [3, 2]]), twin, (1, 7, 32, 50), rows=8)


def test_a_cluster_of_six_with_a_far_error():
    twin = Twin(7).rotation("ZX", [5, 0], 0.4).pauli("YZ", [2, 6], 0.2).weak_channel([4, 1], 1)
    assert_exact(generic_layer(7, [[0, 1], [2, 5], [4, 3], [6]]), twin, (0, 1, 3), rows=6)
