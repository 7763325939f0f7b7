import numpy as np
import pytest
from qiskit.circuit.library import CZGate, iSwapGate
from qiskit.quantum_info import Chi, Kraus, Operator, pauli_basis
from scipy import linalg

from notebooks import paper_results as paper
from qiskit_lowdeg.simulation import simulate


def test_the_decaying_noise_is_the_papers():
    size = 0.1 * np.exp(-2)
    rotation = linalg.expm(-1j * size * np.array([[0, 1], [1, 0]]))
    channel = Kraus([size**0.5 * np.diag([1, -1]) @ rotation, (1 - size) ** 0.5 * rotation])
    np.testing.assert_allclose(
        paper.decaying_noise(6).marginal([1]), Chi(channel).data / 2, atol=1e-12
    )


@pytest.mark.parametrize(
    ("case", "letters", "dual"),
    [
        (paper.correlated_model(30, 0.4), "IX", "optimal"),
        (paper.single_iswap(6), "XX", "optimal"),
        (paper.iswap_layer(6), "IX", "optimal"),
        (paper.iswap_layer(4), "II", "shadow"),
        (paper.t_layer(4), "II", "optimal"),
    ],
)
def test_sampled_values_have_the_exact_mean_and_variance(case, letters, dual):
    (layer, noise), which, count = case, paper.entry(letters, 3), 100_000
    values = paper.shot_values(layer, simulate(layer, noise, count, 1, seed=1), which, dual)
    exact, squares = paper.variance(case, which, dual), np.abs(values - noise.chi(*which)) ** 2
    assert abs(values.mean() - noise.chi(*which)) < 4 * np.sqrt(exact / count)
    assert abs(squares.mean() - exact) < 4 * squares.std() / np.sqrt(count) < 0.3 * exact


def test_the_correlated_models_variance_does_not_depend_on_its_width():
    narrow, wide = (paper.variance(paper.correlated_model(n), paper.entry("II")) for n in (2, 100))
    # One qubit is flipped with chance q, which shows as -7/2 in two of the nine choices of bases.
    flipped = 0.01 / 1.01
    assert narrow == pytest.approx(1 + flipped * 2 / 9 * (3.5**2 - 1) - (1 - flipped) ** 2, 1e-3)
    assert wide == pytest.approx(narrow, 1e-3)


def test_settling_time_is_where_the_first_full_window_starts():
    running = np.array([1, 0, 0, 1, 0, 0, 0, 1])
    values = np.diff(running * np.arange(1, 9), prepend=0)
    assert [paper.settling_time(values, 0, 0.5, window) for window in (2, 3, 4)] == [2, 5, None]


def test_the_shadow_dual_takes_longer_to_settle():
    case, entries = paper.iswap_layer(8), [paper.entry("II")]
    optimal, shadow = (paper.samples_needed(case, entries, dual=d) for d in ("optimal", "shadow"))
    assert optimal.shape == (10, 1)
    assert 3 * optimal.mean() < shadow.mean()


@pytest.mark.parametrize(("size", "tolerance"), [(100, 1e-9), (600, 0.02)])
def test_psd_sums_match_the_whole_matrix(size, tolerance):
    root = np.random.default_rng(1).standard_normal((size, size))
    chi = root @ root.T / np.sum(root**2)
    signed, absolute = paper.psd_sums(size, np.random.default_rng(1))
    assert signed == pytest.approx(chi.sum())
    assert absolute == pytest.approx(np.abs(chi).sum(), rel=tolerance)


def dropped(channel, degree):
    paulis = pauli_basis(channel.num_qubits)
    light = (paulis.x | paulis.z).sum(axis=1) <= degree
    return Chi(channel).data / 2**channel.num_qubits * ~np.outer(light, light)


def test_bit_flip_truncation_matches_qiskit():
    single = Kraus([0.8**0.5 * np.eye(2), 0.2**0.5 * np.eye(2)[::-1]])
    rest, result = dropped(single ^ single ^ single, 1), paper.bit_flip_truncation(3, 0.2, 1)
    assert result["l2_squared"] == pytest.approx(np.sum(np.abs(rest) ** 2))
    assert result["lost_trace"] == pytest.approx(np.trace(rest).real)


def test_spurious_truncation_matches_qiskit():
    for hamiltonian, gate in (
        (paper.CZ_HAMILTONIAN, CZGate()),
        (paper.ISWAP_HAMILTONIAN, iSwapGate()),
    ):
        assert Operator(linalg.expm(-1j * hamiltonian.to_matrix())).equiv(gate)
    one = paper.ISWAP_HAMILTONIAN.to_matrix()
    ideal = np.kron(one, np.eye(4)) + np.kron(np.eye(4), one)
    chain = sum(Operator.from_label(label).data for label in ("IIZZ", "IZZI", "ZZII"))
    error = Operator(linalg.expm(-1j * (ideal + 0.1 * chain)) @ linalg.expm(1j * ideal))
    assert paper.spurious_truncation(paper.ISWAP_HAMILTONIAN, 4, 0.1, 2) == pytest.approx(
        np.sum(np.abs(dropped(error, 2)) ** 2)
    )
    assert paper.spurious_truncation_cz(7, 0.2, 2) == pytest.approx(
        paper.spurious_truncation(paper.CZ_HAMILTONIAN, 7, 0.2, 2)
    )


def test_the_papers_bound_on_spurious_interactions_holds_where_it_applies():
    error = paper.spurious_truncation(paper.ISWAP_HAMILTONIAN, 6, 1e-3, 2)
    assert 0 < error < paper.spurious_bound(6, 1e-3, 2)
    assert np.isnan(paper.spurious_bound(8, 1e-3, 2))
