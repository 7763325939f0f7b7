"""One experiment for all that a circuit needs."""

import json
import re
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Operator, Pauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import BatchExperiment, ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import DeviceNoise, LowDegreeNoiseTomography, covering_layers, distinct_layers
from qiskit_lowdeg._experiment.circuit_tomography import needed_layers
from tests.experiment.helpers import aer_with, fake, layer_of
from tests.service.stand_in import Service

for_circuit = LowDegreeNoiseTomography.for_circuit
CHAIN = layer_of(5, ("sx", 2), ("x", 3), ("cx", 2, 3), ("cx", 3, 4), ("rz", Parameter("t"), 4))
SHALLOW = {"repetitions": (0, 1), "seed": 1}


def gates(layer):
    return [(x.name, *(layer.find_bit(q).index for q in x.qubits)) for x in layer.data]


@pytest.fixture
def service(monkeypatch, tmp_path):
    return Service().install(monkeypatch, tmp_path)


def test_a_circuit_needs_its_layers_pulses_and_waiting_on_the_qubits_that_it_uses():
    layers, qubits = needed_layers(CHAIN, fake("FakeManilaV2"))
    assert qubits == (2, 3, 4)
    assert {name: gates(layer) for name, layer in layers.items()} == {
        "layer 1": [("cx", 2, 3)],
        "layer 2": [("cx", 3, 4)],
        "pulses 1": [("sx", 2), ("sx", 3), ("sx", 4)],
        "pulses 2": [("x", 3)],
        "waiting": [("delay", 2), ("delay", 3), ("delay", 4)],
    }


def test_the_tiny_layers_of_a_routed_circuit_are_packed_and_the_user_is_told():
    circuit = QuantumCircuit(5)
    for a, b in [*pairwise(range(5)), (0, 1), (2, 3), (1, 2)]:
        circuit.cx(a, b)
    own = distinct_layers(circuit)
    with pytest.warns(UserWarning, match=f"{len(own)} different layers are measured as 2.*beside"):
        experiment = for_circuit(circuit, fake("FakeManilaV2"), 30, **SHALLOW)
    packed = sorted(gates(layer._layer) for layer in experiment.component_experiment()[:2])
    assert packed == [[("cx", 0, 1), ("cx", 2, 3)], [("cx", 1, 2), ("cx", 3, 4)]]
    kept = list(needed_layers(own, fake("FakeManilaV2")).layers.values())
    assert list(map(gates, kept[: len(own)])) == list(map(gates, own))


@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (1, 2), (0, 2)]])
def test_packing_keeps_each_angle_of_a_coupler_once(pairs):
    circuit = layer_of(5, ("cz", 3, 4), ("barrier",))
    for angle in 0.1, 0.2, 0.1:
        for pair in pairs:
            circuit.rzz(angle, *pair)
    layers = [x for name, x in needed_layers(circuit, None).layers.items() if "layer" in name]
    assert len(layers) == 2 * len(pairs) and {layer.depth() for layer in layers} == {1}
    assert sum(layer.count_ops().get("rzz", 0) for layer in layers) == 2 * len(pairs)


def test_covering_layers_give_a_whole_device_or_a_part():
    backend = fake("FakeManilaV2")
    layers, qubits = needed_layers(covering_layers(backend, qubits=[1, 2, 3]), backend)
    assert qubits == (1, 2, 3)
    counts = [dict(layer.count_ops()) for layer in layers.values()]
    assert counts == [{"cx": 1}, {"cx": 1}, {"sx": 3}, {"x": 3}, {"delay": 3}]


def test_the_time_that_a_refusal_names_is_enough_and_is_kept():
    backend = fake("FakeManilaV2")
    with pytest.raises(ValueError, match="all 5 layers") as refusal:
        for_circuit(CHAIN, backend, 3, **SHALLOW)
    needed = int(re.search(r"need (\d+) s", str(refusal.value))[1])
    with pytest.raises(ValueError, match=f"need {needed} s"):
        for_circuit(CHAIN, backend, needed - 1, **SHALLOW)
    for seconds in needed, 100:
        info = for_circuit(CHAIN, backend, seconds, **SHALLOW).job_info()
        assert 0.97 * seconds < info["Estimated device seconds"] <= seconds


@pytest.mark.parametrize(
    ("circuit", "options", "cause"),
    [
        (QuantumCircuit(2), {}, "acts on no qubit"),
        ([], {}, "a circuit or a list of layers"),
        (["cx"], {}, "must be a QuantumCircuit"),
        (layer_of(5, ("cx", 0, 2)), {}, "layer 1: Cannot run"),
        (CHAIN, {"num_settings": 100}, "leave out num_settings"),
        (CHAIN, {"physical_qubits": [2, 3]}, r"leaves out \[4\]"),
    ],
)
def test_mistakes_are_named(circuit, options, cause):
    with pytest.raises(ValueError, match=cause):
        for_circuit(circuit, fake("FakeManilaV2"), 60, **options)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_stored_experiment_sends_the_quoted_shots_with_its_caps(service, dry_run):
    service.status_of = lambda name: "Cancelled"
    made = for_circuit(CHAIN, service.backend(), 30, **SHALLOW)
    experiment = json.loads(json.dumps(made, cls=ExperimentEncoder), cls=ExperimentDecoder)
    experiment.backend = service.backend()
    pairs = zip(made.component_experiment(), experiment.component_experiment(), strict=True)
    assert all(old._checksum() == new._checksum() for old, new in pairs)
    experiment.run(analysis=None, dry_run=dry_run, max_execution_time=100).block_for_results()
    jobs, info = service.jobs.values(), made.job_info()
    assert len(jobs) == info["Total number of jobs"] == 5
    assert sum(job.executions for job in jobs) == info["Total number of shots"]
    backend = "mock_manila" if dry_run else "ibm_manila"
    assert {(job.request["backend"], job.request["cost"]) for job in jobs} == {(backend, 100)}


@pytest.mark.parametrize(
    "how", ["alone", "separate jobs", pytest.param("batch", marks=pytest.mark.slow)]
)
def test_the_artifact_joins_the_layers(how):
    backend = aer_with({"cz": Operator(RZZGate(0.2))})
    circuit = transpile(layer_of(2, ("h", 0), ("cz", 0, 1)), basis_gates=["cz", "sx", "rz"])
    experiment = for_circuit(circuit, backend, 6, shots=8, **SHALLOW)
    if how == "alone":
        data = experiment.run(seed_simulator=1)
    else:
        batch = BatchExperiment([experiment], backend)
        batch.set_experiment_options(separate_jobs=how == "separate jobs")
        data = batch.run(shots=8)
    noise = data.block_for_results().artifacts("device_noise").data
    assert isinstance(noise, DeviceNoise) and len(noise.estimates) == 2
    errors = noise.estimates[0].errors().query("kind == 'coherent' and pauli == 'ZZ'")
    assert errors.value.item() == pytest.approx(0.2, abs=5 * errors.stderr.item())
    assert sum(x.snapshots.num_settings for x in noise.estimates) == next(
        iter(experiment.job_info().values())
    )


def test_a_batch_of_separate_jobs_keeps_the_budget():
    backend = aer_with({"cz": Operator(RZZGate(0.2))})
    experiment = for_circuit(layer_of(2, ("cz", 0, 1)), backend, 6, shots=9, **SHALLOW)
    batch = BatchExperiment([experiment], backend)
    batch.set_experiment_options(separate_jobs=True)
    with pytest.warns(UserWarning, match="pass shots=9"):
        noise = batch.run().block_for_results().artifacts("device_noise").data
    assert {shots for x in noise.estimates for shots in x.snapshots.shots} == {9}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_on_a_plain_aer_the_pulses_keep_their_noise_and_the_export_invents_no_rotation():
    model = NoiseModel(["cz", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(depolarizing_error(1e-3, 1), ["sx", "x"])
    backend, circuit = AerSimulator(noise_model=model), layer_of(2, ("x", 0), ("cz", 0, 1))
    data = for_circuit(circuit, backend, 30, seed=1).run(seed_simulator=1).block_for_results()
    noise = data.artifacts("device_noise").data
    pulses = noise.qubits()
    assert np.all(np.abs(pulses.pulse_error - 0.75e-3) < 4 * pulses.pulse_error_stderr)
    assert pulses.pulse_error_stderr.max() < 1e-4
    echo = layer_of(2, ("sx", 0), *[("x", 0), ("rz", np.pi, 0)] * 20)
    echo.save_expectation_value(Pauli("X"), [0])
    exported = AerSimulator(method="density_matrix", noise_model=noise.to_noise_model())
    assert abs(exported.run(echo).result().data()["expectation_value"]) < 0.05
