import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.analysis.cases import assert_terms, coverage, cz_layer, measure
from tests.exact import within


def test_without_calibration_the_result_says_what_it_includes():
    layer, planted = cz_layer(2)
    noise = measure(layer, planted.add_readout_error(0.02), 1000, 64, (1,))
    assert noise.process_fidelity.value < 0.95
    assert "includes preparation and readout" in noise.process_fidelity.method
    assert any("preparation and readout" in text for text in noise.warnings)


def test_asymmetric_readout_in_data_without_random_signs():
    layer, planted = cz_layer(3, infidelity=0)
    planted.add_rotation("Y", [1], 0.1).add_readout_error(0.01, 0.09)
    drawn = draw_settings(layer, 4000, design="uniform", seed=1)
    plain = Settings(drawn.prep_basis, drawn.prep_sign, drawn.meas_basis, drawn.repetitions)
    noise = estimate_noise(layer, simulate(layer, planted, plain, 128, seed=2))
    assert_terms(noise, {("coherent", "Y", (1,)): 0.1})
    assert within(noise.marginal([2, 1]), planted.marginal([2, 1]))
    assert within(noise.chi("III", "ZII"), 0)


@pytest.mark.parametrize("signs", [True, False])
@pytest.mark.slow
def test_the_calibrations_own_noise_is_in_the_error_bars(signs):
    """Only one setting in eight calibrates, so its noise is most of the error."""
    layer, planted = cz_layer(1)
    planted.add_readout_error(0.02, 0.08)
    gaps, errors = [], []
    for seed in range(150):
        drawn = draw_settings(layer, 800, repetitions=(0, *[1] * 7), design="uniform", seed=seed)
        if not signs:
            drawn = Settings(drawn.prep_basis, drawn.prep_sign, drawn.meas_basis, drawn.repetitions)
        noise = estimate_noise(layer, simulate(layer, planted, drawn, 32, seed=1000 + seed))
        whole, shift, single = noise.chi("I", "I"), noise.chi("I", "Z"), noise.marginal([0])
        gaps.append([whole.value - 1, shift.value, single.value[0, 0] - 1, single.value[0, 3]])
        errors.append([whole.stderr, shift.stderr, single.stderr[0, 0], single.stderr[0, 3]])
    assert 0.92 < coverage(np.real(gaps), np.real(errors)) < 0.98
    assert np.all(np.abs(np.std(np.real(gaps) / np.real(errors), axis=0) - 1) < 0.25)


def test_two_calibration_circuits_with_many_shots_suffice():
    layer, planted = cz_layer(2)
    planted.add_readout_error(0.02, 0.06)
    calibration = Settings([[2, 2]] * 2, [[0, 0], [1, 1]], [[2, 2]] * 2, 0)
    runs = [simulate(layer, planted, calibration, 50_000, seed=1)]
    drawn = draw_settings(layer, 2000, repetitions=1, design="uniform", seed=2)
    plain = Settings(drawn.prep_basis, drawn.prep_sign, drawn.meas_basis)
    runs.append(simulate(layer, planted, plain, 64, seed=3))
    fidelity = estimate_noise(layer, Snapshots.concatenate(runs)).process_fidelity
    assert within(fidelity, 0.995)
    assert fidelity.stderr < 0.005


@pytest.mark.parametrize("qubits", [[1, 2], [0, 1]])
def test_correlated_readout_is_not_layer_noise(qubits):
    layer, planted = cz_layer(3, infidelity=0)
    planted.add_readout_error(0.01).add_correlated_readout_error(qubits, 0.02)
    noise = measure(layer, planted, 4000, 128)
    assert_terms(noise, {})
    assert within(noise.process_fidelity, 1)
    assert within(noise.chi("III", "III"), 1)
    assert within(noise.marginal([2, 1]), planted.marginal([2, 1]))
    assert any(f"correlated on qubits {qubits}" in text for text in noise.warnings)


def test_preparation_error_makes_no_false_rates_unless_it_is_stated_wrongly():
    layer, planted = cz_layer(2, infidelity=0)
    planted.add_preparation_error(0.02).add_readout_error(0.01)
    unaware = measure(layer, planted, 4000, 256)
    assert_terms(unaware, {})
    assert within(unaware.process_fidelity, 1)
    table = unaware.qubits()
    assert np.all(np.abs(table.preparation_error - 0.02) < 4 * table.preparation_error_stderr)
    assert table.preparation_error_stderr.max() < 0.003
    assert_terms(measure(layer, planted, 4000, 256, preparation_error=0.02), {})
    misled = measure(layer, planted, 4000, 256, preparation_error=0)
    assert any("preparation_error" in text for text in misled.warnings)


def test_an_unreadable_qubit_is_named_and_spares_the_rest():
    layer, planted = cz_layer(4)
    planted.add_readout_error([0.01, 0.01, 0.01, 0.49])
    noise = measure(layer, planted, 1000, 64)
    assert within(noise.marginal([0, 1]), planted.marginal([0, 1]))
    assert "qubit 3" in noise.process_fidelity.warning


def test_calibration_in_the_wrong_basis_is_refused():
    drawn = draw_settings(QuantumCircuit(1), 200, design="uniform", seed=1)
    meas = np.where(drawn.repetitions[:, None], drawn.meas_basis, (drawn.prep_basis + 1) % 3)
    settings = Settings(drawn.prep_basis, drawn.prep_sign, meas, drawn.repetitions)
    with pytest.raises(ValueError, match="measures qubit 0 in the basis"):
        estimate_noise(QuantumCircuit(1), simulate(QuantumCircuit(1), PlantedNoise(1), settings, 4))


def test_three_detectors_that_err_together_spare_the_fidelity():
    layer, planted = cz_layer(6)
    planted.add_readout_error(0.01).add_correlated_readout_error([0, 2, 4], 0.01)
    noise = measure(layer, planted, 4000, 128)
    assert within(noise.process_fidelity, planted.process_fidelity)
    assert noise.marginal([0, 2]).warning is None
    assert "come together" in noise.marginal([0, 2, 4]).warning
    with pytest.warns(UserWarning, match=r"qubits \[0, 2, 4\] come together"):
        noise.chi("I" * 6, "I" * 6)


def test_two_gates_whose_detectors_all_err_together():
    layer, planted = cz_layer(4)
    planted.add_readout_error(0.01).add_correlated_readout_error([0, 1, 2, 3], 0.01)
    fidelity = measure(layer, planted, 4000, 128).process_fidelity
    assert within(fidelity, planted.process_fidelity)
    assert "come together" in fidelity.warning


def test_calibration_that_was_not_interleaved_is_doubted():
    runs = [
        simulate(
            cz_layer(4)[0],
            cz_layer(4)[1].add_readout_error(error),
            1500,
            128,
            repetitions=depth,
            seed=depth,
        )
        for depth, error in ((0, 0.016), (1, 0.01))
    ]
    noise = estimate_noise(cz_layer(4)[0], Snapshots.concatenate(runs))
    assert any("not interleaved in time" in text for text in noise.warnings)
    assert "outside the range" in noise.process_fidelity.warning
