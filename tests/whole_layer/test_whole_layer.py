import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, UnitaryGate
from qiskit.quantum_info import (
    Kraus,
    Operator,
    Pauli,
    SuperOp,
    random_quantum_channel,
    random_unitary,
)

from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import assert_terms, coverage, cz_layer, measure
from tests.exact import born, chi_of, every_setting, within


@pytest.mark.parametrize("site", ["after", "before", "gate"])
def test_exact_counts_give_exact_entries_across_blocks(site):
    """Counts in proportion to the probabilities sum over all outcomes, up to their rounding."""
    layer = QuantumCircuit(2)
    for qubit in range(2):
        layer.append(UnitaryGate(random_unitary(2, seed=qubit)), [qubit])
    noise = SuperOp(random_quantum_channel(4, seed=3))
    noisy = noise.compose(Operator(layer)) if site == "before" else noise.dot(Operator(layer))
    settings = every_setting(2)
    counts = np.round(4000 * born(noisy, *settings)).astype(int)
    outcomes = [np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], row, axis=0) for row in counts]
    estimate = estimate_noise(layer, Snapshots(*settings, outcomes), site=site)
    truth = chi_of(noisy if site == "gate" else noise)
    np.testing.assert_allclose(estimate.marginal([0, 1]).value, truth, atol=2e-4)
    assert estimate.chi("IX", "ZY").value == pytest.approx(truth[1, 14], abs=2e-4)
    assert estimate.process_fidelity.value == pytest.approx(truth[0, 0].real, abs=2e-4)


def test_the_sign_and_the_order_of_qubits():
    noise = measure(
        QuantumCircuit(3), PlantedNoise(3).add_channel(RXGate(0.2), [0]), 2000, 64, (1,)
    )
    entry = noise.chi("III", "IIX")
    assert within(entry, 0.0993j)
    assert entry.stderr.imag < 0.01
    assert within(noise.chi("III", "XII"), 0)
    assert noise.chi(("X", [0]), Pauli("III")).value == pytest.approx(entry.value.conjugate())


def test_a_noiseless_layer_has_fidelity_one_and_a_floor_on_its_error():
    noise = measure(*cz_layer(4, infidelity=0), 400, 16)
    fidelity = noise.process_fidelity
    # No error in 3200 shots leaves room for a few, in each of the two gates.
    assert 1 / 3200 < fidelity.stderr < 12 / 3200
    assert abs(fidelity.value - 1) < fidelity.stderr / 4
    assert not noise.errors().significant.any()


def papers_layer(count):
    layer, noise = QuantumCircuit(count), PlantedNoise(count)
    for qubit in range(0, count, 2):
        layer.iswap(qubit, qubit + 1)
    for qubit in range(count):
        size = 0.1 * np.exp(-abs(qubit - count // 2))
        noise.add_rotation("X", [qubit], 2 * size).add_pauli_error("Z", [qubit], size)
    return layer, noise


def test_the_error_bar_does_not_grow_from_10_to_100_qubits():
    errors = []
    for count in 10, 100:
        layer, planted = papers_layer(count)
        entry = measure(layer, planted, 20_000, 1, (1,), "uniform").chi("I" * count, "I" * count)
        assert within(entry, planted.process_fidelity)
        errors.append(entry.stderr.real)
    assert errors[1] < 1.4 * errors[0]


@pytest.mark.slow
def test_a_thousand_qubits():
    layer, planted = cz_layer(1000, infidelity=0)
    planted.add_rotation("YX", [1, 998], 0.4)
    entry = measure(layer, planted, 1500, 8, (1,), "uniform").chi("I" * 1000, ("YX", [1, 998]))
    assert within(entry, 0.5j * np.sin(0.4))
    assert entry.stderr.imag < 0.04


@pytest.mark.parametrize(("settings", "shots"), [(1500, 1), (300, 128)])
@pytest.mark.slow
def test_intervals_cover(settings, shots):
    layer, planted = cz_layer(3, infidelity=0.05)
    planted.add_rotation("XZ", [0, 2], 0.4).add_rotation("Y", [1], 0.3)
    entries = [("III", "III"), ("III", "ZIX"), ("III", "IYI"), ("ZIX", "ZIX")]
    truth = np.array([planted.chi(*entry) for entry in entries])
    gaps, errors = [], []
    for seed in range(150):
        noise = measure(layer, planted, settings, shots, (1,), seed=seed)
        results = [noise.chi(*entry) for entry in entries]
        gap, error = np.array([[r.value, r.stderr] for r in results]).T
        gaps.append([*(gap - truth).real, *(gap - truth).imag[1:3]])
        errors.append([*error.real, *error.imag[1:3]])
    assert 0.92 < coverage(gaps, errors) < 0.98  # 900 intervals: 95% ± 0.7%


def test_the_noiseless_variance_between_settings_is_removed():
    """Re χ[I,P] varies by about 0.3 between settings, which would leave an error of 0.03 here."""
    entry = measure(*cz_layer(2), 300, 256, (1,), "uniform").chi("II", "IZ")
    assert entry.stderr.real < 0.004


def test_the_shadow_dual_agrees_with_a_wider_error():
    layer, planted = cz_layer(10)
    best, shadow = (
        measure(layer, planted, 3000, 4, (1,), "uniform", dual=dual).process_fidelity
        for dual in ("optimal", "shadow")
    )
    assert within(shadow, planted.process_fidelity)
    assert shadow.stderr > 2 * best.stderr
    assert "shadow" in shadow.method


def test_a_hopeless_entry_says_so_and_the_marginal_works():
    layer = QuantumCircuit(60)
    layer.t(range(60))
    noise = measure(layer, PlantedNoise(60), 1000, 8, (1,))
    with pytest.warns(UserWarning, match=r"marginal\(\)"):
        entry = noise.chi("I" * 60, "I" * 60)
    assert entry.warning
    assert within(entry, 1, sigmas=2)
    assert noise.marginal([7]).stderr[0, 0].real < 0.02


def test_median_of_means_resists_a_burst_of_bad_settings():
    layer, planted = cz_layer(2)
    clean = measure(layer, planted, 1600, 32, (1,), "uniform").snapshots
    outcomes = clean.outcomes.copy()
    outcomes[::16] ^= np.uint8([1, 0])
    spoiled = Snapshots(clean.prep_basis, clean.prep_sign, clean.meas_basis, outcomes)
    mean, median = (
        estimate_noise(layer, spoiled, average=average).chi("II", "II").value.real
        for average in ("mean", "median_of_means")
    )
    assert mean < 0.96
    assert median == pytest.approx(0.995, abs=0.004)


def test_leaked_shots_lower_the_trace():
    layer, planted = cz_layer(3)
    planted.add_channel(Kraus([np.diag([1, np.sqrt(0.8)])]), [1]).add_readout_error(0.01, 0.02)
    noise = measure(layer, planted, 3000, 64)
    assert within(noise.process_fidelity, planted.process_fidelity)
    assert noise.process_fidelity.stderr < 0.01
    assert within(noise.chi("III", "IZI"), planted.chi("III", "IZI"))
    assert within(noise.marginal([2, 1]), planted.marginal([2, 1]))
    assert any("discarded" in text for text in noise.warnings)
    expected = (8 * planted.process_fidelity + 0.9) / 9
    assert within(noise.average_gate_fidelity, expected)


def test_the_whole_noisy_gate_without_inversion():
    layer = QuantumCircuit(6)
    layer.iswap(2, 3)
    planted = PlantedNoise(6).add_pauli_error("Z", [2], 0.1)
    noise = measure(layer, planted, 3000, 32, (1,), site="gate")
    gate = QuantumCircuit(2)
    gate.iswap(0, 1)
    flip = Kraus([np.sqrt(0.9) * np.eye(4), np.sqrt(0.1) * Pauli("IZ").to_matrix()])
    truth = chi_of(flip.dot(Operator(gate)))
    assert within(noise.marginal([2, 3]), truth)
    assert within(noise.chi("I" * 6, ("XX", [2, 3])), truth[0, 5])
    with pytest.warns(UserWarning, match="leave out"):  # nothing is asked of the weak entries
        assert "IIXXII" in noise.reconstruct(threshold=0.1).paulis.to_labels()
    with pytest.raises(ValueError, match="site='gate'"):
        noise.errors()


@pytest.mark.parametrize(("kind", "size"), [("coherent", 0.6), ("pauli", 0.1)])
@pytest.mark.slow
def test_a_wide_blocks_errors_do_not_shrink_its_crosstalk(kind, size):
    layer, planted = QuantumCircuit(4), PlantedNoise(4)
    layer.ccx(0, 1, 2)
    (planted.add_rotation if kind == "coherent" else planted.add_pauli_error)("ZZ", [2, 3], size)
    planted.add_pauli_error("Z", [0], 0.1).add_pauli_error("X", [1], 0.1)
    truth = {(kind, "ZZ", (2, 3)): size, ("pauli", "Z", (0,)): 0.1, ("pauli", "X", (1,)): 0.1}
    assert_terms(measure(layer, planted, 12_000, 32, (1,)), truth)


@pytest.mark.parametrize("width", [3, 4])
@pytest.mark.slow
def test_wide_blocks_beside_other_gates(width):
    layer = QuantumCircuit(width + 3)
    if width == 3:
        layer.ccx(2, 0, 1)
    else:
        layer.append(UnitaryGate(random_unitary(16, seed=1)), [2, 0, 3, 1])
    layer.cz(width, width + 1)
    layer.t(width + 2)
    planted = PlantedNoise(width + 3).add_rotation("YZ", [0, 2], 0.3)
    planted.add_pauli_error("XX", [1, width], 0.1)
    noise = measure(layer, planted, 3000, 32, (1,))
    assert within(noise.process_fidelity, planted.process_fidelity)
    assert noise.process_fidelity.stderr < 0.03
    for qubits in [2, 0], range(width), [width, 1]:
        assert within(noise.marginal(qubits), planted.marginal(qubits), sigmas=5.5)
    table = noise.errors(false_alarm=1e-3)
    top = table[table.significant].set_index(["kind", "pauli", "qubits"])
    assert set(top.index) == {("coherent", "YZ", (0, 2)), ("pauli", "XX", (1, width))}
    assert np.all(np.abs(top.sort_index().value - [0.3, 0.1]) < 4 * top.sort_index().stderr)
