import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Chi, Kraus, Operator, diamond_norm
from qiskit_aer.noise import amplitude_damping_error

from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import cz_layer, measure
from tests.exact import within


def exact(planted, paulis):
    return np.array([[planted.chi(a, b) for b in paulis] for a in paulis])


def test_forty_qubits_with_far_errors():
    layer, planted = cz_layer(40, infidelity=0)
    planted.add_rotation("ZX", [3, 30], 0.3).add_pauli_error("YY", [8, 21], 0.03)
    planted.add_channel(amplitude_damping_error(0.06), [14])
    result = measure(layer, planted, 8192, 64, (1,), "uniform").reconstruct()
    truth = exact(planted, result.paulis)
    assert within(result.chi, truth)
    # The three errors are on different qubits, so the norm of χ is the product of theirs.
    norm = np.prod([np.linalg.norm(planted.marginal(on)) for on in ([3, 30], [8, 21], [14])])
    missed = norm**2 - np.linalg.norm(truth) ** 2
    assert np.sqrt(np.linalg.norm(result.chi.value - truth) ** 2 + missed) < 0.03
    assert within(result.left_out, 1 - np.trace(truth).real)
    assert not result.warnings


def test_the_first_row_shows_a_rotation_that_the_diagonal_cannot():
    layer, planted = cz_layer(4, infidelity=0)
    planted.add_rotation("XZ", [0, 3], 0.06).add_readout_error(0.02)
    noise = measure(layer, planted, 3000, 128)
    diagonal = noise.chi("ZIIX", "ZIIX")
    assert 3 * diagonal.stderr.real > 0.03**2
    assert noise.reconstruct().paulis.to_labels() == ["IIII", "ZIIX"]


def test_degree_three_finds_what_degree_two_warns_of():
    layer, planted = cz_layer(8, 2, infidelity=0)
    planted.add_pauli_error("XYZ", [0, 3, 6], 0.1)
    with pytest.warns(UserWarning, match="ansatz does not hold"):
        low = measure(layer, planted, 3000, 32, (1,)).reconstruct()
    assert within(low.left_out, 0.1)
    high = measure(layer, planted, 3000, 32, (1,), degree=3).reconstruct()
    assert high.paulis.to_labels() == ["IIIIIIII", "IZIIYIIX"]
    assert within(high.chi, np.diag([0.9, 0.1]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The kept Paulis leave out")
def test_selection_does_not_bias_the_estimate():
    """At threshold zero the Paulis whose noise is positive are kept, and their mean is still 0."""
    layer, planted = cz_layer(7, 0, infidelity=0)
    result = measure(layer, planted.add_readout_error(0.05), 2000, 8).reconstruct(threshold=2e-3)
    scores = (np.diag(result.chi.value) / np.diag(result.chi.stderr)).real[1:]
    assert len(scores) > 50
    assert abs(scores.mean()) < 0.5  # estimates from the selecting half have a mean above 1


def test_non_clifford_blocks_whose_identity_dual_vanishes():
    layer = QuantumCircuit(4)
    layer.t(0)
    layer.rzz(0.7, 1, 2)
    planted = PlantedNoise(4).add_rotation("XY", [0, 2], 0.5).add_pauli_error("Z", [1], 0.1)
    result = measure(layer, planted, 4000, 64, (1,), "uniform").reconstruct(threshold=0.03)
    assert set(result.paulis.to_labels()) == {"IIII", "IYIX", "IIZI"}
    assert within(result.chi, exact(planted, result.paulis))


def test_a_scan_past_the_limit_is_refused_with_its_size():
    noise = measure(*cz_layer(100, infidelity=0), 8, 1, (1,), degree=3)
    with pytest.raises(ValueError, match="4,410,751 Paulis"):
        noise.reconstruct()


@pytest.fixture(scope="module")
def two_results():
    layer, first = cz_layer(2, infidelity=0)
    first.add_rotation("XZ", [0, 1], 0.3)
    second = PlantedNoise(2).add_channel(amplitude_damping_error(0.2), [1])
    return [
        (measure(layer, planted, 3000, 256, (1,)).reconstruct(), Chi(4 * planted.marginal([0, 1])))
        for planted in (first, second)
    ]


def test_conversions(two_results):
    for result, truth in two_results:
        np.testing.assert_allclose(result.to_chi().data, truth.data, atol=0.05)
        kraus = Kraus([operator.to_matrix() for operator in result.to_kraus()])
        np.testing.assert_allclose(Chi(kraus).data, truth.data, atol=0.05)
    row = two_results[0][0].to_dataframe().set_index(["left", "right"]).loc["II", "ZX"]
    assert row.value == pytest.approx(0.5j * np.sin(0.3), abs=0.01)


def test_distances_against_qiskit(two_results):
    (first, first_truth), (second, second_truth) = two_results
    identity = Chi(Operator(np.eye(4)))
    for other, dense, truth in (None, identity, identity), (second, second.to_chi(), second_truth):
        distance, bound = first.l2_distance(other), first.diamond_bound(other)
        assert within(distance, np.linalg.norm((first_truth - truth).data) / 4, sigmas=3)
        assert diamond_norm(first.to_chi() - dense) < bound.value + 1e-3
        assert (
            diamond_norm(first_truth - truth) < bound.value < 2 * diamond_norm(first_truth - truth)
        )
        assert "kept Paulis" in bound.method
