"""Runs that lost shots, tables from other tools, and counts from real devices."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Kraus

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.analysis.cases import DEPTHS, cz_layer, measure, term
from tests.exact import within
from tests.hardware_data import hardware_file


def test_one_lost_shot_changes_nothing():
    layer, planted = cz_layer(3)
    whole = measure(layer, planted.add_readout_error(0.01), 700, 128, DEPTHS)
    outcomes = list(whole.snapshots.outcomes)
    outcomes[5] = outcomes[5][1:]
    settings = whole.snapshots.settings
    lossy = estimate_noise(layer, Snapshots.from_settings(settings, outcomes, attempted=128))
    before, after = whole.process_fidelity, lossy.process_fidelity
    assert abs(after.value - before.value) < before.stderr / 10
    assert after.stderr == pytest.approx(before.stderr, rel=0.05)


@pytest.mark.parametrize("depths", [(0, 1), (0, 1, 2, 4, 8)])
def test_shots_that_the_readout_discards_are_not_charged_to_a_perfect_gate(depths):
    layer, planted = cz_layer(2, infidelity=0)
    clean = measure(layer, planted, 1000, 128, depths).snapshots
    kept = np.random.default_rng(1).binomial(128, 0.8, clean.num_settings)
    outcomes = [shots[:count] for shots, count in zip(clean.outcomes, kept, strict=True)]
    noise = estimate_noise(layer, Snapshots.from_settings(clean.settings, outcomes, attempted=128))
    assert within(noise.process_fidelity, 1, 3.5) and within(noise.average_gate_fidelity, 1, 3.5)
    assert noise.average_gate_fidelity.stderr < 0.005


def test_shots_that_the_layer_loses_count_once_at_every_depth():
    layer, planted = cz_layer(2)
    planted.add_channel(Kraus([np.sqrt(0.99) * np.eye(2)]), [0]).add_readout_error(0.01)
    noise = measure(layer, planted, 1400, 128, DEPTHS)
    assert within(noise.process_fidelity, 0.99 * 0.995, 3.5)
    assert within(noise.average_gate_fidelity, 0.99 * (4 * 0.995 + 1) / 5, 3.5)
    assert noise.process_fidelity.stderr < 1e-3


@pytest.mark.parametrize("depths", [(0, 1), DEPTHS])
def test_gates_and_marginal_agree_under_a_large_preparation_error(depths):
    layer, planted = cz_layer(3)
    planted.add_preparation_error(0.02).add_readout_error(0.01)
    noise = measure(layer, planted, 1400, 128, depths)
    for row in noise.gates().itertuples():
        chi = noise.marginal(row.qubits)
        assert 1 - chi.value[0, 0].real == pytest.approx(row.infidelity, abs=1e-12)
        assert chi.stderr[0, 0].real == pytest.approx(row.infidelity_stderr)
        assert abs(row.infidelity - 0.005 * (row.gate == "cz")) < 3.5 * row.infidelity_stderr


@pytest.mark.parametrize("depths", [(0, 1, 1), DEPTHS])
def test_a_small_runs_fidelity_is_as_precise_as_its_blocks(depths):
    layer, planted = cz_layer(8, 3)
    noise = measure(layer, planted.add_readout_error(0.01), 700, 32, depths)
    assert noise.process_fidelity.stderr < 1.3 * np.linalg.norm(noise.gates().infidelity_stderr)


def listed_on_one_qubit(depths):
    """Return every setting at every depth, each under both signs of the readout."""
    rows = np.array(list(product(range(3), range(2), range(3), range(2), depths)))
    return Settings(*rows.T[:3, :, None], rows[:, 4], meas_sign=rows[:, 3:4])


@pytest.mark.parametrize(("angles", "flag"), [((0.11, -0.05), "misfit"), ((0.03, 0.03), "")])
def test_a_listed_design_shows_a_frequency_that_jumps(angles, flag):
    layer, settings = QuantumCircuit(1), listed_on_one_qubit(DEPTHS)
    halves = [
        simulate(layer, PlantedNoise(1).add_rotation("Z", [0], angle), settings, 500, seed=seed)
        for seed, angle in enumerate(angles)
    ]
    outcomes = np.concatenate([half.outcomes for half in halves], axis=1)
    outcomes = np.random.default_rng(2).permutation(outcomes, axis=1)
    noise = estimate_noise(layer, Snapshots.from_settings(settings, outcomes))
    assert ("misfit" in noise.gates().flag[0]) == bool(flag)
    assert bool(noise.warnings) == bool(flag)
    assert not any("settings have" in text for text in noise.warnings)


def test_a_depth_of_8192_is_fitted():
    depths = (0, 1, 8, 64, 512, 2048, 8192)
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.003).add_pauli_error("Z", [0], 2e-5)
    snapshots = simulate(QuantumCircuit(1), planted, listed_on_one_qubit(depths), 200, seed=1)
    row = term(estimate_noise(QuantumCircuit(1), snapshots).errors(), "coherent", "Z", (0,))
    assert abs(row.value - 0.003) < 4 * row.stderr < 4 * 3 / 8192 / np.sqrt(200 * 8)
    assert not row.flag


@pytest.mark.parametrize("rows", [18, 300])
def test_qubits_that_all_got_the_same_settings_are_refused(rows):
    one = listed_on_one_qubit([1]) if rows == 18 else draw_settings(QuantumCircuit(1), rows, seed=1)
    arrays = (np.tile(x, 7) for x in (one.prep_basis, one.prep_sign, one.meas_basis))
    snapshots = simulate(QuantumCircuit(7), PlantedNoise(7), Settings(*arrays), 64, seed=2)
    with pytest.raises(ValueError, match="7 qubits got the same settings"):
        estimate_noise(QuantumCircuit(7), snapshots)


@pytest.mark.parametrize("order", ["along the shots", "between the jobs", "sorted counts"])
def test_a_jump_in_time_is_drift_where_the_data_have_an_order(order):
    layer = QuantumCircuit(2)
    settings = draw_settings(layer, 600, seed=1)
    early, late = (
        simulate(layer, PlantedNoise(2).add_rotation("Z", [0], angle), settings, 64, seed=seed)
        for seed, angle in enumerate([0, 0.4])
    )
    if order == "between the jobs":
        snapshots = Snapshots.concatenate([early, late])
    else:
        outcomes = np.concatenate([early.outcomes, late.outcomes], axis=1)
        if order == "sorted counts":
            outcomes = np.array([shots[np.lexsort(shots.T)] for shots in outcomes])
        snapshots = Snapshots.from_settings(settings, outcomes)
    flags = estimate_noise(layer, snapshots).gates().flag
    assert ["drift" in flag for flag in flags] == [order != "sorted counts", False]


@pytest.mark.parametrize("reverse", [False, True])
def test_outcomes_in_the_opposite_bit_order_are_noticed(reverse):
    layer, planted = cz_layer(3)
    given = measure(layer, planted.add_readout_error(0.02), 600, 32).snapshots
    outcomes = given.outcomes[:, :, ::-1] if reverse else given.outcomes
    noise = estimate_noise(layer, Snapshots.from_settings(given.settings, outcomes))
    assert any("bit_order='reversed'" in text for text in noise.warnings) == reverse
    assert (noise.process_fidelity.warning is not None) == reverse


def test_no_single_channel_fits_the_counts_of_a_real_idle_qubit():
    snapshots = Snapshots.from_csv(hardware_file("idle_ibm_counts.csv"))
    noise = estimate_noise(QuantumCircuit(1), snapshots)
    assert noise.gates().flag[0] == "misfit"
    assert noise.process_fidelity.warning
    assert noise.process_fidelity.value == pytest.approx(0.9854, abs=0.003)


@pytest.mark.slow
def test_three_real_qubits_have_the_fidelity_of_a_maximum_likelihood_fit():
    layer = qasm2.load(
        hardware_file("belem_3q/layer.qasm"), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    )
    snapshots = Snapshots.from_csv(hardware_file("belem_3q/counts.csv"))
    fidelity = estimate_noise(layer, snapshots).process_fidelity
    assert abs(fidelity.value - 0.648) < 2 * fidelity.stderr < 0.01


@pytest.mark.slow
def test_many_shots_on_few_settings_reach_the_precision_of_least_squares():
    snapshots = Snapshots.from_csv(hardware_file("eddqc_4q/counts.csv"))
    noise = estimate_noise(QuantumCircuit(4), snapshots, site="gate")
    for qubit, expected in enumerate([0.5381, 0.3413, 0.2559, 0.3245]):
        chi = noise.marginal([qubit])
        assert chi.value[0, 0].real == pytest.approx(expected, abs=3 * 0.0003)
        assert chi.stderr[0, 0].real < 2 * 0.0003
