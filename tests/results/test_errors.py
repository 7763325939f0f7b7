import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate
from qiskit.quantum_info import PTM, Chi, Kraus, Pauli, SuperOp
from qiskit_aer.noise import amplitude_damping_error

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import (
    assert_standard_normal,
    assert_terms,
    coverage,
    cz_layer,
    found,
    measure,
    term,
)
from tests.exact import within


@pytest.mark.parametrize("site", ["after", "before"])
def test_each_kind_of_error_is_reported_once(site):
    layer = QuantumCircuit(8)
    layer.cx(1, 0)
    layer.cz(2, 3)
    layer.rzz(0.4, 5, 6)
    planted = PlantedNoise(8).add_rotation("YZ", [0, 1], -0.2).add_rotation("XZ", [2, 7], 0.3)
    planted.add_pauli_error("YX", [4, 6], 0.03).add_readout_error(0.005, 0.03)
    planted.add_channel(amplitude_damping_error(0.06), [3])
    noise = measure(layer, planted, 6000, 128, site=site)
    truth = {
        ("coherent", "YZ", (0, 1)): -0.2,
        ("coherent", "XZ", (2, 7)): 0.3,
        ("pauli", "YX", (4, 6)): 0.03,
        ("nonunital", "Z", (3,)): 0.06,
    }
    assert_terms(noise, truth)
    assert within(noise.process_fidelity, planted.process_fidelity)
    table = noise.errors()
    assert len(table) == 2 * (3 * 8 + 9 * 28) + 3 * 8
    assert table.significant.is_monotonic_decreasing
    assert term(table, "coherent", "XZ", (2, 7)).crosstalk
    assert not term(table, "coherent", "YZ", (0, 1)).crosstalk
    assert not noise.warnings


def test_independent_errors_that_coincide_are_not_crosstalk():
    planted = PlantedNoise(4).add_pauli_error("X", [0], 0.15).add_pauli_error("Y", [2], 0.2)
    planted.add_rotation("Z", [1], 0.6).add_rotation("X", [3], 0.7)
    truth = {
        ("pauli", "X", (0,)): 0.15,
        ("pauli", "Y", (2,)): 0.2,
        ("coherent", "Z", (1,)): 0.6,
        ("coherent", "X", (3,)): 0.7,
    }
    assert_terms(measure(QuantumCircuit(4), planted, 3000, 128, (1,)), truth)


def test_decay_that_a_gate_has_carried_to_its_partner():
    layer, planted = cz_layer(2, infidelity=0)
    planted.add_channel(layer, [0, 1]).add_channel(amplitude_damping_error(0.05), [0])
    planted.add_channel(layer, [0, 1])
    assert_terms(measure(layer, planted, 3000, 256, (1,)), {("nonunital", "Z", (0,)): 0.05})


def test_a_wrong_gate_is_found_as_a_half_turn():
    noise = measure(QuantumCircuit(1), PlantedNoise(1).add_channel(HGate(), [0]), 500, 64, (1,))
    assert within(noise.marginal([0]), Chi(HGate()).data / 2)
    assert "strong" in noise.gates().flag[0]


@pytest.mark.slow
def test_degree_three():
    layer, planted = cz_layer(7, 2, infidelity=0)
    planted.add_pauli_error("XYZ", [0, 2, 5], 0.04).add_rotation("ZZX", [1, 4, 6], 0.3)
    planted.add_pauli_error("ZXZ", [2, 3, 4], 0.03)
    truth = {
        ("pauli", "XYZ", (0, 2, 5)): 0.04,
        ("coherent", "ZZX", (1, 4, 6)): 0.3,
        ("pauli", "ZXZ", (2, 3, 4)): 0.03,
    }
    noise = measure(layer, planted, 5000, 32, (1,), degree=3)
    assert_terms(noise, truth)
    low = estimate_noise(layer, noise.snapshots)
    assert any("Raise the degree" in text for text in low.warnings)
    assert within(low.process_fidelity, planted.process_fidelity)


def test_the_rates_are_pygstis():
    import pygsti

    planted = PlantedNoise(3).add_rotation("XY", [0, 1], 0.2).add_pauli_error("ZI", [0, 1], 0.04)
    planted.add_rotation("YX", [1, 2], 0.15).add_pauli_error("XZ", [0, 2], 0.03)
    planted.add_rotation("Z", [2], 0.1)
    table = measure(cz_layer(3)[0], planted, 6000, 256, (1,)).errors()
    # pyGSTi's first qubit is the most significant.
    ptm = PTM(Chi(8 * planted.marginal([2, 1, 0]))).data.real
    generator = pygsti.tools.error_generator(ptm, np.eye(64), "pp", "logGTi")
    scores = []
    for kind, name, scale in ("coherent", "H", 2), ("pauli", "S", 1):
        rates = pygsti.tools.project_errorgen(generator, name, "PP", "pp")
        rates = {label.basis_element_labels[0]: rate for label, rate in rates.items()}
        for row in table[table.kind == kind].itertuples():
            letters = dict(zip(row.qubits, row.pauli, strict=True))
            expected = scale * rates["".join(letters.get(qubit, "I") for qubit in range(3))]
            expected = (1 - np.exp(-2 * expected)) / 2 if kind == "pauli" else expected
            scores.append((row.value - expected) / row.stderr)
    assert np.abs(scores).max() < 4.5
    assert len(found(table)) >= 5


@pytest.mark.slow
def test_false_alarms_and_coverage_on_a_noisy_device():
    """Low shot counts make the pair rates rare events, and two detectors err together."""
    layer, planted = cz_layer(12, 4)
    planted.add_readout_error(0.005, 0.015).add_correlated_readout_error([1, 9], 0.01)
    alarms, angles, rates, fidelities = 0, [], [], []
    for seed in range(20):
        noise = measure(layer, planted, 1500, 64, (0, 1, 1), seed=seed)
        table = noise.errors()
        alarms += (table.significant & table.crosstalk).any()
        angles.append(table[table.kind != "pauli"])
        local = table[(table.kind == "pauli") & ~table.crosstalk]
        rates.append(
            local.assign(value=local.value - [(q[0] < 8) * 0.005 / 15 for q in local.qubits])
        )
        fidelities.append(noise.process_fidelity)
    assert alarms <= 3  # four or more has a chance of 1.6% at the stated level
    for tables in angles, rates:
        gaps, errors = (np.concatenate([t[name] for t in tables]) for name in ("value", "stderr"))
        assert 0.92 < coverage(gaps, errors) < 0.98
    scores = [(f.value - planted.process_fidelity) / f.stderr for f in fidelities]
    assert 7 < np.sum(np.square(scores)) < 40  # the central 99% of χ² with 20 degrees


def test_tiny_runs_without_any_error_are_not_misfits():
    """Most outcomes are then impossible, and vary far less than their weights allow for."""
    layer, planted = cz_layer(2, infidelity=0)
    pvalues = [measure(layer, planted, 200, 8, seed=s).gates().fit_pvalue[0] for s in range(20)]
    assert np.sum(np.less(pvalues, 0.05)) <= 3  # four or more has a chance of 1.6%


def test_joint_outcomes_sharpen_a_rotation_between_gates():
    """Each gate's outcomes alone give 3.5 mrad; the scan of pairs gives 2.8."""
    layer, planted = cz_layer(4)
    planted.add_rotation("ZZ", [1, 2], 0.04).add_readout_error(0.01)
    runs = [measure(layer, planted, 6144, 256, (0, 1, 1), seed=seed) for seed in range(4)]
    rows = [term(noise.errors(), "coherent", "ZZ", (1, 2)) for noise in runs]
    assert_standard_normal([(row.value - 0.04) / row.stderr for row in rows])
    assert np.mean([row.stderr for row in rows]) < 0.0032


def test_gates_give_infidelity_and_coherent_share():
    layer, planted = cz_layer(3, infidelity=0.01)
    planted.add_rotation("ZZ", [0, 1], 0.2)
    gates = measure(layer, planted, 3000, 128, physical_qubits=[41, 42, 7]).gates()
    assert list(gates.physical_qubits) == [(41, 42), (7,)]
    row, infidelity = gates.iloc[0], 1 - planted.process_fidelity
    assert abs(row.infidelity - infidelity) < 4 * row.infidelity_stderr < 0.003
    assert abs(row.coherent_share - np.sin(0.1) ** 2 / infidelity) < 4 * row.coherent_share_stderr
    assert row.coherent_share_stderr < 0.05
    assert np.isnan(gates.coherent_share[1])


@pytest.mark.slow
def test_the_fidelity_at_full_width_counts_a_shared_error_once():
    layer, planted = cz_layer(60, infidelity=0.005)
    planted.add_pauli_error("XXX", [1, 20, 50], 0.1).add_readout_error(0.05)
    noise = measure(layer, planted, 2000, 64)
    with pytest.warns(UserWarning, match="too large"):
        noise.chi("I" * 60, "I" * 60)
    fidelity = noise.process_fidelity
    assert within(fidelity, planted.process_fidelity)
    assert fidelity.stderr < 0.04
    assert "product of block fidelities" in fidelity.method


def test_many_weak_correlations_are_not_missed_by_the_fidelity():
    planted = PlantedNoise(30)
    pairs = [(a, b) for a in range(30) for b in range(a)]
    for pair in pairs:
        planted.add_pauli_error("XZ", pair, 2e-4)
    fidelity = measure(QuantumCircuit(30), planted, 2000, 16, (1,)).process_fidelity
    assert within(fidelity, (1 - 2e-4) ** len(pairs))
    assert fidelity.stderr < 0.01


def test_an_estimate_can_be_sent_to_another_process():
    flip = Kraus([np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * Pauli("X").to_matrix()])
    noise = measure(QuantumCircuit(1), PlantedNoise(1).add_channel(SuperOp(flip), [0]), 300, 16)
    table = noise.errors()
    assert pickle.loads(pickle.dumps(noise)).errors().equals(table)


@pytest.mark.parametrize(("pauli", "qubits"), [("XY", (1, 5)), ("XXX", (4, 5, 6))])
def test_a_joint_flip_is_found_from_few_settings_with_many_shots(pauli, qubits):
    layer, planted = cz_layer(7, 2, infidelity=0)
    planted.add_pauli_error(pauli, qubits, 0.02)
    noise = measure(layer, planted, 200 * len(qubits), 512, (1,), degree=len(qubits))
    assert_terms(noise, {("pauli", pauli, qubits): 0.02})
