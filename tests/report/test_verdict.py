import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import depolarizing_error

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._report.reported import device_seconds, gates_beside_reported
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn
from tests.results.reported_device import DURATION, GATE, IDLE, REPORTED, calibrated, gate


def assessed(noise):
    return judge(work_out(noise, {"layer": "layer"}))


def test_the_backends_errors_are_in_our_convention_and_the_worse_gate_is_first():
    table = gates_beside_reported(calibrated()._results)
    assert list(table.qubits) == [(2, 3), (0, 1), (4,)]
    assert list(table.worse) == [True, False, False]
    expected = [1 - process_fidelity(error.to_quantumchannel()) for error in (GATE, GATE, IDLE)]
    assert list(table.reported) == pytest.approx(expected)


def test_the_verdict_names_the_cause_and_the_gate():
    verdict = assessed(calibrated())
    assert verdict.level == "good" and verdict.causes == ["rest"]
    assert "1 of 3 gates" in verdict.findings[-1]
    assert "cz on physical qubits 13, 12." in verdict.steps[0]
    assert any("crosstalk" in step and "qubits 12, 20," in step for step in verdict.steps)


def test_gates_that_are_as_reported_are_not_called_worse():
    # Of 20 tests, each run has a false alarm with a chance of 0.5%; at 2σ each it would be 37%.
    layer = layer_of(20, *(("x", qubit) for qubit in range(20)))
    planted = PlantedNoise(20)
    for qubit in range(20):
        planted.add_channel(depolarizing_error(0.02, 1), [qubit])
    for seed in range(3):
        noise = learn(layer, planted, 600, 32, seed=seed, degree=1, preparation_error=0)
        noise.snapshots.metadata["backend"] = {"gates": [gate([q], 0.01) for q in range(20)]}
        table = gates_beside_reported(noise._results)
        assert table.reported.to_numpy() == pytest.approx(0.015)
        assert (table.infidelity > table.reported).any() and not table.worse.any()


def test_a_short_gate_is_expected_to_decay_while_it_waits_for_the_layer():
    noise = learn(layer_of(1, ("x", 0)), PlantedNoise(1), 200, 8, duration=2 * DURATION)
    figures = {"gates": [gate([0], 0.002)], "qubits": [{"t1": 20e-6, "t2": 15e-6}]}
    noise.snapshots.metadata["backend"] = figures
    expected = 1 - 0.997 * process_fidelity(IDLE.to_quantumchannel())
    assert gates_beside_reported(noise._results).reported[0] == pytest.approx(expected)


def test_readout_error_does_not_make_a_gate_worse():
    planted = PlantedNoise(1).add_readout_error(0.05)
    noise = learn(layer_of(1, ("x", 0)), planted, 300, repetitions=(1,))
    noise.snapshots.metadata["backend"] = {"gates": [gate([0], 1e-4)]}
    assert not gates_beside_reported(noise._results).worse.any()
    verdict = assessed(noise)
    assert verdict.level == "caution" and "with calibration" in verdict.steps[-1]


def test_only_a_gate_that_may_be_out_of_tune_is_to_be_recalibrated():
    planted = PlantedNoise(2).add_channel(GATE, [0, 1])
    noise = learn(layer_of(2, ("cz", 0, 1)), planted, 1000, 64, preparation_error=0)
    for error, advised in (None, True), (REPORTED, False), (REPORTED / 3, True):
        noise.snapshots.metadata["backend"] = {"gates": [gate([0, 1], error)]}
        verdict = assessed(noise)
        assert verdict.causes[0] == "rest"
        assert ("recalibrate" in " ".join(verdict.steps).lower()) == advised


def test_causes_that_cost_the_same_are_not_ranked():
    planted = PlantedNoise(2).add_pauli_error("Z", [0], 0.01).add_rotation("Z", [1], 0.2)
    verdict = assessed(learn(QuantumCircuit(2), planted, preparation_error=0))
    assert {"dephasing", "rotations"} <= set(verdict.causes)
    assert "cannot rank" in verdict.findings[0]


def test_nothing_is_concluded_from_a_dry_run_or_the_wrong_layer():
    data = learn(layer_of(2, ("cx", 0, 1)), PlantedNoise(2), 400, 16).snapshots
    wrong = assessed(estimate_noise(layer_of(2, ("h", 0), ("x", 1)), data))
    data.metadata["dry_run"] = True
    dry = assessed(estimate_noise(layer_of(2, ("cx", 0, 1)), data))
    for verdict in wrong, dry:
        assert verdict.level == "bad" and verdict.trust.startswith("No.") and not verdict.findings


@pytest.mark.parametrize(
    "backend",
    [
        "name",
        {"gates": 3, "qubits": [None], "seconds": "long"},
        {"gates": [gate([0], None), gate([0], 0.01)], "qubits": [{"t1": 0, "t2": -1}]},
        {"gates": [gate(0, 0.01), gate([7], 0.01), {}], "seconds": -1},
    ],
)
def test_figures_that_make_no_sense_count_as_not_reported(backend):
    noise = learn(layer_of(1, ("x", 0)), PlantedNoise(1), 200, 8, duration=DURATION)
    noise.snapshots.metadata["backend"] = backend
    assert np.isnan(gates_beside_reported(noise._results).reported[0])
    assert device_seconds(noise._results) is None
    assert "reported" not in str(noise)


def test_crosstalk_that_no_coupler_explains_is_pointed_out():
    planted = PlantedNoise(4).add_rotation("ZZ", [0, 2], 0.3).add_rotation("ZZ", [0, 3], 0.2)
    line = [(0, 1), (1, 2), (2, 3)]
    noise = learn(layer_of(4, ("cz", 0, 1)), planted, 600, 64, coupling_map=line)
    everywhere, distant = assessed(noise).findings[-2:]
    assert "crosstalk in 2 places" in everywhere
    assert distant.startswith("In 1 place it joins") and distant.endswith("on qubits 0, 3.")


def test_no_rotation_is_read_from_a_dead_qubit():
    planted = PlantedNoise(3).add_pauli_error("X", [2], 0.5).add_readout_error(0.01)
    verdict = assessed(learn(layer_of(3, ("cz", 0, 1)), planted, 300, 16))
    assert verdict.trust.startswith("In part") and not verdict.findings
    assert "Repair or leave out idle on qubit 2." in verdict.steps
    assert not any("rotation" in step for step in verdict.steps)


def test_a_handful_of_shots_is_not_trusted():
    verdict = assessed(learn(layer_of(3, ("cz", 0, 1)), PlantedNoise(3), 40, 1))
    assert verdict.level == "bad" and "more settings" in verdict.steps[0]
