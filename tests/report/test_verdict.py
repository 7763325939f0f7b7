import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import depolarizing_error

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._report.reported import device_seconds, gates_beside_reported
from qiskit_lowdeg._report.verdict import longer_run
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn, significant
from tests.results.reported_device import DURATION, GATE, IDLE, calibrated, gate


def assessed(noise):
    return work_out(noise, {"layer": "layer"}).assessment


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
    assert "cz on physical qubits 13, 12 (layer qubits 2, 3)." in verdict.steps[0]
    assert any(
        "crosstalk" in step and "qubits 12, 20 (layer qubits 3, 4)" in step
        for step in verdict.steps
    )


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


def test_the_promised_seconds_resolve_what_a_short_run_could_not():
    layer, error = layer_of(1, ("x", 0)), 0.002
    planted = PlantedNoise(1).add_channel(depolarizing_error(2 * error, 1), [0])
    planted.add_readout_error(0.03)
    short = learn(layer, planted, 400, 16)
    short.snapshots.metadata["backend"] = {"gates": [gate([0], error)], "seconds": 2.0}
    results = work_out(short, {})
    assert results.assessment.findings[0].startswith("Nothing was resolved")
    factor = longer_run(short._results, results.budget, results.ranked_gates).factor
    for text in results.assessment.steps[0], " ".join(str(short).split()):
        assert float(re.search(r"About (\S+) seconds", text)[1]) == pytest.approx(2 * factor, 0.05)
    # The promise is a score of 2.58 + 1 for the reported infidelity.
    longer = learn(layer, planted, round(400 * factor), 16, seed=2)
    assert 1.5 * error / longer.process_fidelity.stderr == pytest.approx(3.58, rel=0.25)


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


def test_a_longer_run_aims_at_what_is_already_known_to_be_there():
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.04).add_readout_error(0.01)
    noise = learn(QuantumCircuit(1), planted, 400, 32, repetitions=(0, 1, 4))
    noise.snapshots.metadata["backend"] = {"gates": [gate([0], 1e-7)]}
    (step,) = [step for step in assessed(noise).steps if "would resolve" in step]
    percent = re.search(r"infidelity of (\S+) %, which the significant terms", step)[1]
    angle = significant(noise)["coherent", "Z", (0,)].value
    assert float(percent) == pytest.approx(100 * angle**2 / 4, rel=0.05)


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
