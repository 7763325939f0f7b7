import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import DeviceNoise, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.circuits.cases import circuit_of, learn
from tests.device.cases import LAYERS, WAIT, transmons

CZ = circuit_of(2, ("cz", 0, 1))


@pytest.fixture(scope="module")
def estimate():
    planted = PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.2).add_readout_error(0.01)
    return learn(CZ, planted, 600, repetitions=(0, 1, 4), physical_qubits=[7, 3])


@pytest.mark.slow
def test_the_table_of_qubits_matches_the_transmons():
    device, noise = transmons()
    table, chip, truth = noise.qubits(), device.chip, device.truth(WAIT)
    # Half of the decay during a measurement comes before its record.
    decay = device.backend.target["measure"][0,].duration / 2 / chip.t1
    expected = {
        "preparation_error": chip.preparation,
        "readout_error_0": chip.misread_0,
        "readout_error_1": chip.misread_1 + decay,
        "pulse_error": [truth.pulse_infidelity((qubit,)) / 2 for qubit in range(3)],
        "t1": chip.t1,
        "t2": chip.t2,
        "detuning": chip.detuning,
    }
    for name, true in expected.items():
        assert np.all(np.abs(table[name] - true) < 3.5 * table[f"{name}_stderr"]), name
    assert table.preparation_error[1] > 3.5 * table.preparation_error_stderr[1]
    assert (table.pulse_error_stderr / table.pulse_error).max() < 0.1
    for pair in (0, 1), (1, 2):
        zz = noise._model.zz[pair]
        assert abs(zz.value - np.pi * chip.zz[pair]) < 3.5 * zz.stderr < zz.value
    assert not [text for text in noise.warnings if "not measured" in text]


def test_the_budget_adds_up_to_each_layers_infidelity():
    device, noise = transmons()
    totals = noise.error_budget().groupby("layer").infidelity.sum()
    for number, layer in enumerate([*LAYERS, WAIT], start=1):
        error = noise.estimates[number - 1].process_fidelity.stderr
        assert totals[number] == pytest.approx(1 - device.truth(layer).fidelity, abs=3.5 * error)


def test_what_no_run_measured_is_named(estimate):
    noise = DeviceNoise(estimate)
    pulses, waiting = noise.warnings[-2:]
    assert "pulses were not measured on qubits 3, 7" in pulses and "waiting" in waiting
    assert noise.qubits().pulse_error.isna().all()
    assert noise.gates()[["layer", "qubits"]].values.tolist() == [[1, (7, 3)]]
    for text in str(noise), noise._repr_html_():
        assert "1 layer on 2 qubits" in text and "cz on [7, 3]" in text and "ZZ" in text
    uncalibrated = DeviceNoise(learn(CZ, PlantedNoise(2), 600, repetitions=(1,)))
    assert "readout were not measured on qubits 0, 1" in " ".join(str(uncalibrated).split())


def test_it_survives_json_and_pickle(estimate):
    noise = DeviceNoise([estimate, estimate_noise(CZ, estimate.snapshots)])
    text = json.dumps(noise, cls=ExperimentEncoder)
    for copy in json.loads(text, cls=ExperimentDecoder), pickle.loads(pickle.dumps(noise)):
        assert copy.qubits().equals(noise.qubits())
    with pytest.raises(ValueError, match="newer"):
        DeviceNoise.__json_decode__({"version": 99})


def test_it_loads_the_directories_of_an_earlier_release(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "circuit-run-version1"
    whole, second = DeviceNoise.load(str(sample)), DeviceNoise.load(sample / "layer-2")
    assert len(whole.estimates) == 2
    assert whole.estimates[1].gates().equals(second.estimates[0].gates())
    stored = json.loads((sample / "layer-2" / "run.json").read_text())
    assert second.qubits().qubit.tolist() == sorted(stored["physical_qubits"])
    assert DeviceNoise.load(sample, site="before").estimates[0].site == "before"
    for path in tmp_path, tmp_path / "absent", sample / "circuit.json":
        with pytest.raises(ValueError, match="not the directory of a run"):
            DeviceNoise.load(path)


def test_unsuitable_estimates_are_refused(estimate):
    again = estimate_noise(CZ, estimate.snapshots, physical_qubits=[3, 7])
    for estimates, message in [
        ([], "empty"),
        (None, "got a NoneType"),
        ([CZ], "got a QuantumCircuit"),
        ([estimate, again], "Two estimates"),
        (estimate_noise(CZ, estimate.snapshots, site="gate"), "site='gate'"),
    ]:
        with pytest.raises(ValueError, match=message):
            DeviceNoise(estimates)
    assert DeviceNoise([estimate, estimate]).estimates == (estimate,)
