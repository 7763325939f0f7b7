import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus

from qiskit_lowdeg import Settings
from qiskit_lowdeg.simulation import PlantedNoise, simulate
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


def test_the_fit_notices_two_errors_in_the_wrong_order():
    layer = generic_layer(2, [[0], [1]])
    planted = Twin(2).pauli("XX", [0, 1], 0.2).rotation("Z", [0], 0.7)
    swapped = Twin(2).rotation("Z", [0], 0.7).pauli("XX", [0, 1], 0.2)
    data = simulate(layer, planted.noise, 12, 6000, seed=1)
    chances = [swapped.chances(layer, data.settings, row) for row in range(12)]
    assert fit_pvalue([histogram(bits) for bits in data.outcomes], chances) < 1e-12


def test_a_cluster_of_eight_across_a_byte_boundary():
    twin = Twin(9).rotation("ZXYZ", [0, 8, 3, 5], 0.8)
    layer = generic_layer(9, [[0, 1], [8, 7], [3, 4], [6, 5], [2]])
    assert_exact(layer, twin, (1,), rows=2, shots=30_000)


def test_one_shot_per_setting_through_the_table_of_all_cells():
    twin = Twin(2).weak_channel([0], 1).pauli("XY", [0, 1], 0.2)
    layer = generic_layer(2, [[0], [1]])
    few = simulate(layer, twin.noise, 10, 1, repetitions=(1, 2), seed=2).settings
    data = simulate(layer, twin.noise, few._rows(np.arange(300_000) % 10), 1, seed=3)
    counts = [histogram(data.outcomes[row::10, 0]) for row in range(10)]
    assert fit_pvalue(counts, [twin.chances(layer, few, row) for row in range(10)]) > LEVEL


def test_readout_acts_on_the_raw_bits_in_order_and_preparation_on_the_state():
    layer, up, down = generic_layer(2, [[0, 1]]), [0.02, 0.3], [0.2, 0.01]
    noise = PlantedNoise(2).add_preparation_error(0.1, [1]).add_readout_error(up, down)
    noise.add_correlated_readout_error([0, 1], 0.03)
    data = simulate(layer, noise, 16, 20_000, repetitions=(0, 1), seed=1)
    settings = data.settings
    flipped = Settings(
        settings.prep_basis, settings.prep_sign ^ [0, 1], settings.meas_basis, settings.repetitions
    )
    single = [np.array([[1 - u, d], [u, 1 - d]]) for u, d in zip(up, down, strict=True)]
    confusion = (0.97 * np.eye(4) + 0.03 * np.eye(4)[::-1]) @ np.kron(single[1], single[0])
    chances = []
    for row in range(16):
        true = 0.9 * Twin(2).chances(layer, settings, row)
        true += 0.1 * Twin(2).chances(layer, flipped, row)
        raw = np.arange(4) ^ (settings.meas_sign[row] @ [1, 2])
        chances.append((confusion @ true[raw])[raw])
    assert fit_pvalue([histogram(bits) for bits in data.outcomes], chances) > LEVEL


def test_a_lossy_channel_discards_shots():
    twin = Twin(2).channel(Kraus([np.diag([0.95, 0.7])]), [1]).pauli("XX", [0, 1], 0.2)
    layer = generic_layer(2, [[0], [1]])
    data = simulate(layer, twin.noise, 9, 5000, repetitions=(0, 1, 2), seed=1)
    kept = [twin.chances(layer, data.settings, row) for row in range(9)]
    counts = [np.append(histogram(bits), 5000 - len(bits)) for bits in data.outcomes]
    assert data.attempted.tolist() == [5000] * 9
    assert fit_pvalue(counts, [np.append(row, 1 - row.sum()) for row in kept]) > LEVEL


def test_the_kraus_model_flips_exactly_one_of_many_qubits():
    n, shots = 120, 40_000
    noise = PlantedNoise(n).add_correlated_kraus(0.5)
    settings = Settings(np.full((1, n), 2), np.zeros((1, n), int), np.full((1, n), 2))
    bits = simulate(QuantumCircuit(n), noise, settings, shots, seed=1).outcomes[0]
    assert bits.sum(axis=1).max() == 1
    counts = np.append(bits.sum(axis=0), shots - bits.sum()).astype(int)
    assert fit_pvalue([counts], [np.append(np.full(n, 0.2 / n), 0.8)]) > LEVEL


def test_a_thousand_qubits_with_unequal_shots():
    noise = PlantedNoise(1000).add_pauli_error("XY", [3, 999], 1.0)
    shape = 3, 1000
    settings = Settings(np.full(shape, 2), np.zeros(shape, int), np.full(shape, 2), [0, 1, 2])
    data = simulate(QuantumCircuit(1000), noise, settings, [2, 5, 1], seed=1)
    flipped = [[np.flatnonzero(shot).tolist() for shot in bits] for bits in data.outcomes]
    assert flipped == [[[]] * 2, [[3, 999]] * 5, [[]]]


def test_a_seed_repeats_a_run():
    layer, noise = generic_layer(3, [[0, 1]]), PlantedNoise(3).add_pauli_error("XX", [0, 2], 0.3)
    first, again, other = (simulate(layer, noise, 20, 9, seed=s).outcomes for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": PlantedNoise(3)}, "noise is on 3 qubits"),
        ({"noise": 0.01}, "must be a PlantedNoise"),
        ({"shots": 0}, "at least 1"),
        ({"shots": 2**32}, "4 GiB"),
        ({"site": "gate"}, "site must be"),
        ({"settings": Settings([[0]], [[0]], [[0]])}, "settings are for 1"),
        ({"settings": Settings([[0]], [[0]], [[0]]), "repetitions": (1,)}, "already hold"),
        ({"settings": Settings([[0]], [[0]], [[0]]), "interleave": "z"}, "hold their frames"),
        ({"interleave": "x"}, "interleave"),
    ],
)
def test_bad_input(change, message):
    layer = QuantumCircuit(10)
    layer.cz(range(0, 10, 2), range(1, 10, 2))
    arguments = {"noise": PlantedNoise(10), "settings": 4, "shots": 2} | change
    with pytest.raises(ValueError, match=message):
        simulate(layer, **arguments)
