"""A layer that measures, on Aer, on fake devices, on transmons and through the service."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeManilaV2

from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from qiskit_lowdeg import LowDegreeNoiseTomography, Snapshots
from qiskit_lowdeg._cli import jobs, main
from qiskit_lowdeg._experiment.jobs import MAX_RESULT_BITS
from qiskit_lowdeg._experiment.results import read_snapshots
from tests.measuring.cases import angle, layer_of, pulls
from tests.transmons.stand_in import TransmonService


def fast_layer(width=3, qubits=(1,)):
    layer = QuantumCircuit(width, len(qubits))
    for bit, qubit in enumerate(qubits):
        layer.append(MidCircuitMeasure(), [qubit], [bit])
    return layer


def assert_records_are_the_prepared_bits(data, measured):
    assert list(data.records) == measured
    for qubit in measured:
        for row in np.flatnonzero(data.settings.kinds != "twirled"):
            assert (data.records[qubit][row] == data.prep_sign[row, qubit]).all()
        for row in np.flatnonzero(data.settings.kinds == "twirled"):
            flips = np.isin(data.settings.frames(row)[:-1, qubit], [1, 2])
            bits = np.cumsum([data.prep_sign[row, qubit], *flips]) % 2
            assert (data.records[qubit][row] == bits).all()


def small(layer, backend, qubits=None):
    size = {"repetitions": (0, 1, 5), "twirled_repetitions": (3,), "num_settings": 15}
    return LowDegreeNoiseTomography(layer, backend, qubits, interleave="mixed", seed=1, **size)


@pytest.mark.parametrize("route", ["own", "backend_run", "batch", "parallel"])
def test_every_record_reaches_its_place(route):
    backend, layer = AerSimulator(), fast_layer(3, [2, 0])
    experiment = small(layer, backend)
    if route in ("batch", "parallel"):
        other = small(layer_of("measure", 2), backend, [3, 4])
        kind = BatchExperiment if route == "batch" else ParallelExperiment
        experiment = kind([experiment, other], backend)
    options = {"backend_run": True} if route == "backend_run" else {}
    data = experiment.run(analysis=None, shots=3, **options).block_for_results()
    if route in ("batch", "parallel"):
        data = experiment.analysis._component_experiment_data(data)[0]
    assert_records_are_the_prepared_bits(read_snapshots(data)[0], [0, 2])


def test_errors_that_aer_plants_are_found():
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.05, 0.95]]), [1])
    noise.add_quantum_error(pauli_error([("X", 0.03), ("I", 0.97)]), "measure", [1])
    layer, backend = fast_layer(2), AerSimulator(noise_model=noise)
    experiment = LowDegreeNoiseTomography(
        layer, backend, num_settings=300, repetitions=(0, 1, 4), seed=1
    )
    experiment = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    experiment.analysis.set_options(plot=False)
    data = experiment.run(backend, shots=32, seed_simulator=1).block_for_results()
    row = data.artifacts("noise_estimate").data.measurements().iloc[0]
    truth = {"misread_0": 0.02 * 0.97, "misread_1": 0.05 * 0.97, "flip_0": 0.03, "flip_1": 0.03}
    assert np.abs(pulls(row, truth)).max() < 3.5 and row.flip_0_stderr < 0.004


def test_a_backend_refuses_by_name_what_it_lacks():
    with pytest.raises(
        ValueError, match=r"no 'measure_2' on physical qubit 1. It has \['measure'\]"
    ):
        LowDegreeNoiseTomography(fast_layer(), FakeManilaV2())
    layer = layer_of("measure")
    with layer.if_test((0, 1)):
        layer.x(0)
    with pytest.raises(ValueError, match="control flow"):
        LowDegreeNoiseTomography(layer, FakeManilaV2())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The backend reports that preparation")
def test_a_fake_device_rehearses_its_fast_measurement():
    backend, layer = FakeBoston(), fast_layer(156, [4])
    experiment = LowDegreeNoiseTomography(
        layer, backend, [3, 4], num_settings=400, repetitions=(0, 1, 8, 8), seed=1
    )
    experiment.analysis.set_options(plot=False)
    data = experiment.run(shots=64, seed_simulator=1).block_for_results()
    row = data.artifacts("noise_estimate").data.measurements().iloc[0]
    decay = backend.target["measure_2"][4,].duration / backend.target.qubit_properties[4].t1
    assert row.physical_qubit == 4 and abs(pulls(row, {"flip_1": decay})) < 3.5
    assert row.flip_1 > 4 * row.flip_1_stderr

    wide = fast_layer(156, range(0, 156, 2))
    info = LowDegreeNoiseTomography(wide, backend, num_settings=3000, repetitions=(0, 1, 64))
    info = info.job_info(shots=2000)
    per_job = info["Maximum number of circuits per job"] * 2000 * 78 * 65 / 3
    assert info["Total number of jobs"] > 1 and per_job <= MAX_RESULT_BITS


@pytest.mark.slow
def test_a_budget_on_transmons():
    device, layer = Device(3, seed=1), fast_layer()
    noise = measure(layer, device, 30)
    truth = device.truth(layer)
    errors = {name: x for name, x in truth.measurement(1).items() if name != "reset_error"}
    assert np.abs(pulls(noise.measurements().iloc[0], errors)).max() < 3.5
    for row in noise.gates().to_dict("records"):
        assert abs(pulls(row, {"infidelity": truth.infidelity(row["qubits"])})) < 3.5
    for pauli, qubits in ("Z", (0,)), ("Z", (2,)), ("ZZ", (0, 1)), ("ZZ", (1, 2)):
        found = angle(noise, pauli, qubits)
        assert found.value == pytest.approx(truth.angle(pauli, qubits), abs=3.5 * found.stderr)


def test_the_command_line_runs_it_through_the_service(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jobs, "POLL_SECONDS", 0)
    monkeypatch.setattr("qiskit_lowdeg.plots._standard.standard_figures", lambda *_: {})
    TransmonService(Device(3, ideal=True, misread_1=0.05)).install(monkeypatch, tmp_path)
    (tmp_path / "layer.qasm").write_text("OPENQASM 3.0; bit c; c = measure $1; id $2;")
    size = "--repetitions 0,1,4 --settings 300 --shots 16 --settings-per-job 200 --seed 1"
    assert main(f"run layer.qasm --backend ibm_transmons {size} --yes".split()) == 0
    assert "Measurements and resets" in capsys.readouterr().out
    (row,) = json.loads((tmp_path / "layer-run/result.json").read_text())["measurements"]
    assert row["physical_qubit"] == 1 and abs(pulls(row, {"misread_1": 0.05})) < 3.5
    assert Snapshots.load("layer-run/snapshots.npz").records[0][299].shape == (16, 4)
