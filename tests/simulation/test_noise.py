import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RXGate
from qiskit.quantum_info import PTM, Chi, Kraus, Operator, Pauli, pauli_basis
from qiskit_aer.noise import coherent_unitary_error

from qiskit_lowdeg.simulation import PlantedNoise
from tests.simulation.reference import Twin, papers_kraus


def tangle(lossy=False):
    twin = Twin(4).pauli("XY", [3, 0], 0.2).rotation("ZX", [2, 0], 0.7).weak_channel([1], 3)
    twin.pauli("ZYX", [0, 3, 1], 0.15).kraus_model(0.6).pauli("YZ", [2, 0], 0.1)
    twin.rotation("YI", [3, 1], 0.4).weak_channel([0, 2], 5).weak_channel([2], 6)
    return twin.channel(Kraus([np.diag([1, 0.8])]), [1]) if lossy else twin


@pytest.mark.parametrize("lossy", [False, True])
def test_chi_and_marginals_match_qiskit(lossy):
    twin = tangle(lossy)
    chi = Chi(twin.superop()).data / 16
    labels = pauli_basis(4).to_labels()
    largest = np.argsort(np.abs(chi).ravel())[::-1][:2000:70]
    for left, right in zip(*np.unravel_index(largest, chi.shape), strict=True):
        assert twin.noise.chi(labels[left], labels[right]) == pytest.approx(chi[left, right])
    assert twin.noise.process_fidelity == pytest.approx(chi[0, 0].real)
    np.testing.assert_allclose(twin.noise.marginal(range(4)), chi, atol=1e-12)
    traced = np.einsum("abcdebcf->dafe", chi.reshape([4] * 8)).reshape(16, 16)
    np.testing.assert_allclose(twin.noise.marginal([3, 0]), traced, atol=1e-12)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_papers_kraus_model_is_a_rotation_of_one_random_qubit(n):
    planted = PlantedNoise(n).add_correlated_kraus(0.3).marginal(range(n))
    np.testing.assert_allclose(planted, Chi(papers_kraus(n, 0.3)).data / 2**n, atol=1e-12)


def test_exact_values_on_a_thousand_qubits():
    noise = PlantedNoise(1000).add_correlated_kraus(0.5)
    assert noise.process_fidelity == pytest.approx(0.8)
    assert noise.chi(("", []), ("X", [999])) == pytest.approx(-0.4j / 1000)
    assert noise.chi(("X", [0]), ("X", [1])) == pytest.approx(0)


def test_a_ring_of_far_errors_cancels_only_all_at_once():
    noise = PlantedNoise(156)
    for qubit in range(156):
        noise.add_pauli_error("XX", [qubit, (qubit + 1) % 156], 0.499)
    assert noise.process_fidelity / (0.501**156 + 0.499**156) == pytest.approx(1)


def test_an_entry_of_a_cluster_of_six():
    noise = PlantedNoise(50)
    for qubit in range(5):
        noise.add_rotation("ZZ", [9 * qubit, 9 * qubit + 9], 0.2)
    expected = 1j * np.sin(0.1) * np.cos(0.1) ** 9
    assert noise.chi(Pauli("I" * 50), ("ZZ", [18, 27])) == pytest.approx(expected)


def test_every_form_of_a_channel_is_taken():
    circuit = QuantumCircuit(1)
    circuit.rx(0.2, 0)
    gate = RXGate(0.2)
    for channel in (gate, circuit, Operator(gate), PTM(gate), coherent_unitary_error(gate)):
        noise = PlantedNoise(2).add_channel(channel, [1])
        assert noise.chi("II", "XI") == pytest.approx(0.5j * np.sin(0.2))
    noise = PlantedNoise(2).add_channel(CXGate().to_matrix(), [1, 0])
    assert noise.chi("ZI", "IX") == pytest.approx(0.25)


def test_a_pauli_lindblad_model_on_a_chain_has_an_exact_marginal():
    twin, rng = Twin(3), np.random.default_rng(1)
    for pair in ([0, 1], [1, 2]):
        for label in pauli_basis(2).to_labels()[1:]:
            twin.pauli(label, pair, rng.uniform(0, 0.02))
    expected = Chi(twin.superop()).data / 8
    np.testing.assert_allclose(twin.noise.marginal(range(3)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("add_channel", (CXGate(), [0]), "on 2 qubits"),
        ("add_channel", (CXGate(), [0, 0]), "repeated"),
        ("add_channel", ("x", [0]), "not a channel"),
        ("add_channel", (Kraus([2 * np.eye(2)]), [0]), "increases the trace"),
        ("add_channel", (PTM(np.diag([1, 1, -1, 1])), [0]), "not completely positive"),
        ("add_rotation", ("X", [12], 0.1), "out of range"),
        ("add_rotation", ("X", [0], np.nan), "real number"),
        ("add_rotation", ("Z" * 7, range(7), 0.1), "at most 6"),
        ("add_pauli_error", ("XX", [0], 0.1), "length 2"),
        ("add_pauli_error", ("I", [0], 0.1), "identity"),
        ("add_pauli_error", ("X", [0], 1.5), "between 0 and 1"),
        ("add_readout_error", ([0.1, 0.2],), "one number or 12"),
        ("add_preparation_error", (0.1, []), "empty"),
        ("marginal", (range(6),), "at most 5"),
    ],
)
def test_bad_input(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(PlantedNoise(12), method)(*arguments)


def test_a_refused_channel_leaves_the_noise_as_it_was():
    noise = PlantedNoise(10).add_rotation("ZZZ", [0, 1, 2], 0.2).add_rotation("ZZZ", [3, 4, 5], 0.2)
    noise.add_rotation("ZZZ", [6, 7, 8], 0.2)
    with pytest.raises(ValueError, match="at most 6"):
        noise.add_rotation("XXXXXXX", range(7), 0.2)
    with pytest.raises(ValueError, match="sigma"):
        noise.add_slow_noise([0.1, -0.1], [0, 1])
    assert noise.process_fidelity == pytest.approx(np.cos(0.1) ** 6)
