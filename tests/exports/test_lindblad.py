import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Chi, QubitSparsePauli, SuperOp, pauli_basis
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg._exports.parts import without_negatives
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn, repeated, three_qubit_noise, three_qubits


def fidelities(twirled):
    """The map's factor on every Pauli, as Qiskit computes it."""
    paulis = pauli_basis(twirled.num_qubits)
    return np.array([twirled.pauli_fidelity(QubitSparsePauli(pauli)) for pauli in paulis])


def rate(twirled, label, qubits):
    return sum(r for name, on, r in twirled.to_sparse_list() if (name, on) == (label, qubits))


@pytest.mark.parametrize("physical", [True, False])
def test_it_is_the_twirl_of_the_planted_channel(physical):
    noise = three_qubits()
    # A twirl keeps the diagonal of the transfer matrix. Its entries fall to 0.88 here.
    truth = np.diag(PTM(Chi(8 * three_qubit_noise().marginal([0, 1, 2]))).data).real
    found = fidelities(noise.to_pauli_lindblad_map(physical=physical))
    # Each is one less twice the sum of half of the probabilities.
    stderrs = noise.errors().query("kind == 'pauli' and not crosstalk").stderr
    assert found == pytest.approx(truth, abs=4 * 2 * np.sqrt(np.sum(stderrs**2) / 2))
    assert found.mean() == pytest.approx(truth.mean(), abs=4 * noise.process_fidelity.stderr)


def test_the_raw_rates_are_exactly_the_twirl_of_the_estimate():
    noise = three_qubits()
    channel = SuperOp(Chi(4 * noise.marginal([0, 1]).value))
    turned = [SuperOp(p).compose(channel).compose(SuperOp(p)).data for p in pauli_basis(2)]
    twirl = PTM(SuperOp(np.mean(turned, axis=0))).data.real
    found = fidelities(noise.to_pauli_lindblad_map(physical=False))[:16]
    # The marginal's trace is short of 1 by what leaks, which no Pauli map can lose.
    twirl[0, 0] += noise.qubits().leakage[:2].sum()
    # They differ only by products of the crosstalk with the gate's rotation and decay.
    assert np.diag(found) == pytest.approx(twirl, abs=3e-4)


def test_rotations_and_decay_become_flips_and_crosstalk_counts_once():
    planted = PlantedNoise(3).add_rotation("ZX", [0, 1], 0.3)
    planted.add_channel(amplitude_damping_error(0.08), [2])
    twirled = learn(QuantumCircuit(3), planted).to_pauli_lindblad_map()
    assert rate(twirled, "ZX", [0, 1]) == pytest.approx(-np.log(np.cos(0.3)) / 2, rel=0.1)
    assert rate(twirled, "Z", [0]) + rate(twirled, "X", [1]) < 0.003
    for letter in "XY":
        assert rate(twirled, letter, [2]) == pytest.approx(-np.log(0.92) / 4, rel=0.1)


def test_errors_too_small_to_see_one_by_one_keep_their_sum():
    layer, planted = QuantumCircuit(24), PlantedNoise(24).add_readout_error(0.01)
    for qubit in range(0, 8, 2):
        layer.cz(qubit, qubit + 1)
        planted.add_channel(depolarizing_error(0.008, 2), [qubit, qubit + 1])
    noise = learn(layer, planted, 2000, 64)
    assert noise.errors().significant.sum() < 3
    twirled, raw = (noise.to_pauli_lindblad_map(physical=flag) for flag in (True, False))
    assert raw.rates.min() < 0 <= twirled.rates.min()
    # The sum grows only by as much as that of the quiet qubits is below zero by chance.
    assert -1e-6 < twirled.rates.sum() - raw.rates.sum() < 3 * noise.process_fidelity.stderr
    assert raw.rates.clip(0).sum() > 1.5 * raw.rates.sum()  # what clipping would have done
    tolerance = 4 * noise.process_fidelity.stderr
    assert np.exp(-twirled.rates.sum()) == pytest.approx(planted.process_fidelity, abs=tolerance)
    assert len(twirled.sample(3, seed=1)) == 3  # Qiskit refuses this for a negative rate


def test_sums_that_repetition_fixes_are_kept():
    noise = repeated()
    truth = (1 - 0.005) * np.array([1, 1, 1])
    # IZ, ZI and ZZ commute with the gate and its rotation, and are known to about 2e-4.
    assert fidelities(noise.to_pauli_lindblad_map())[[3, 12, 15]] == pytest.approx(truth, abs=1e-3)


def test_noise_that_inverts_a_pauli_is_refused():
    noise = learn(layer_of(1, ("x", 0)), PlantedNoise(1).add_pauli_error("Z", [0], 0.8), 400)
    with pytest.raises(ValueError, match="qubit 0 erases or inverts"):
        noise.to_pauli_lindblad_map()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([9, 2, 3, -1, -200], [9, 1.5, 2.5, 0, 0]),  # the last is too poorly known to count
        ([9, 1, -2, -1, 50], [9, 0, 0, 0, 50]),
        ([9, 1, 2, 3, 50], [9, 1, 2, 3, 50]),
    ],
)
def test_negative_totals_are_taken_from_the_unresolved_blocks(values, expected):
    stderrs = np.array([1, 1, 1, 1, 300.0])
    assert without_negatives(np.array(values, float), stderrs) == pytest.approx(expected)
