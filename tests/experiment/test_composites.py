"""Batch, parallel and nested experiments."""

import copy
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import SamplerV2

from qiskit_lowdeg import LowDegreeNoiseTomography
from qiskit_lowdeg._experiment.independence import _share_random_numbers
from qiskit_lowdeg._experiment.program import Program
from tests.experiment.helpers import (
    ASYMMETRIC,
    StoredJob,
    aer_with,
    assert_close,
    chi_of,
    experiment_on,
    fake,
    layer_of,
    noise_of,
    snapshots_of,
)

TURN = Operator(RZGate(0.4))
DECAY = amplitude_damping_error(0.2)
TRUTH = {(3, 1): chi_of(ASYMMETRIC), (0,): chi_of(TURN), (2,): chi_of(DECAY.to_quantumchannel())}


def backend(**options):
    return aer_with({"cx": ASYMMETRIC, "h": TURN, "id": DECAY}, **options)


def parts():
    return [
        experiment_on(layer_of(2, ("cx", 0, 1)), None, [3, 1], num_settings=400),
        experiment_on(layer_of(1, ("h", 0)), None, [0], num_settings=200),
        experiment_on(layer_of(1, ("id", 0)), None, [2], num_settings=160),
    ]


def estimates(data):
    found = [artifact.data for artifact in data.block_for_results().artifacts()]
    return {noise.physical_qubits: noise for noise in found if hasattr(noise, "physical_qubits")}


COMPOSITES = {
    "batch": lambda a, b, c: BatchExperiment([a, b, c]),
    "parallel": lambda a, b, c: ParallelExperiment([a, b, c]),
    "parallel_in_batch": lambda a, b, c: BatchExperiment([b, ParallelExperiment([c, a])]),
    "batch_in_parallel": lambda a, b, c: ParallelExperiment([BatchExperiment([b, c]), a]),
}


@pytest.mark.parametrize("backend_run", [False, True])
@pytest.mark.parametrize("shape", COMPOSITES)
def test_composites_give_right_answers(shape, backend_run):
    if backend_run:
        route = {"backend": backend(seed_simulator=1), "backend_run": True}
    else:
        route = {"sampler": AerSampler.from_backend(backend(), seed=1)}
    found = estimates(COMPOSITES[shape](*parts()).run(shots=32, **route))
    assert found.keys() == TRUTH.keys()
    for qubits, noise in found.items():
        assert_close(noise.marginal(range(len(qubits))), TRUTH[qubits], 0.06)
        assert set(noise.snapshots.shots) == {32}


def test_separate_jobs_give_the_very_shots_of_a_lone_run():
    a, b, c = parts()
    inner = BatchExperiment([b, c])
    outer = BatchExperiment([inner, a], backend(seed_simulator=1))
    for batch in inner, outer:
        batch.set_experiment_options(separate_jobs=True)
    found = estimates(outer.run(shots=32))
    for part in parts():
        lone = snapshots_of(part, backend=backend(), shots=32, seed_simulator=1)
        np.testing.assert_array_equal(found[part.physical_qubits].snapshots.outcomes, lone.outcomes)


def test_beside_t1_on_a_fake_device():
    device = fake("FakeManilaV2")
    t1 = T1([4], np.linspace(1e-6, 400e-6, 40))
    t1.analysis.set_options(plot=False)
    ours = experiment_on(layer_of(2, ("cx", 0, 1)), num_settings=300, repetitions=(0, 1, 8))
    ours.analysis.set_options(slow_noise=False)
    data = ParallelExperiment([t1, ours], device).run(
        sampler=AerSampler.from_backend(device, seed=1), shots=128
    )
    noise = estimates(data)[0, 1]
    assert_close(noise.process_fidelity, 1 - 5 / 4 * device.target["cx"][0, 1].error, 0.002)
    decay = data.analysis_results("T1", dataframe=True).value.iloc[0]
    assert abs(decay.n - device.target.qubit_properties[4].t1) < 4 * decay.s


def small(num_settings=60):
    return experiment_on(layer_of(1, ("id", 0)), num_settings=num_settings, repetitions=(1,))


def test_the_default_sampler_and_its_default_shots_are_announced_and_right():
    with pytest.warns(UserWarning, match="overridden"), pytest.warns(UserWarning, match="no shots"):
        noise = noise_of(BatchExperiment([small()], backend()).run())
    assert set(noise.snapshots.shots) == {4096}
    assert_close(noise.process_fidelity, TRUTH[2,][0, 0].real, 0.03, sigmas=6)


@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_a_shared_seed_is_refused_before_running(composite):
    with pytest.raises(ValueError, match="seed_simulator to every circuit"):
        composite([small()], backend()).run(shots=8, seed_simulator=1)


@pytest.mark.parametrize(
    ("method", "shots"), [("automatic", 64), ("statevector", 16), ("automatic", 1)]
)
def test_a_sampler_that_reuses_its_seed_is_found_out(method, shots):
    sampler = SamplerV2(backend(method=method), options={"simulator": {"seed_simulator": 1}})
    batch = BatchExperiment([small(200 if shots == 1 else 60)])
    with pytest.warns(UserWarning, match="same random numbers"):
        assert not estimates(batch.run(sampler=sampler, shots=shots))


@pytest.mark.parametrize("backend_run", [False, True])
def test_jobs_that_share_a_seed_are_found_out(backend_run):
    batch = BatchExperiment([parts()[1]], backend(seed_simulator=1))
    batch.set_experiment_options(max_circuits=100)
    sampler = None if backend_run else AerSampler.from_backend(backend(), seed=1)
    with pytest.warns(UserWarning, match="same random numbers"):
        assert not estimates(batch.run(sampler=sampler, backend_run=backend_run, shots=64))


def test_shots_that_aer_overlaps_are_left_out_or_refused():
    batch = BatchExperiment([small()], backend())
    noise = noise_of(batch.run(sampler=AerSampler.from_backend(backend(), seed=1), shots=2200))
    assert set(noise.snapshots.shots) == {2113}
    assert any("2113" in warning for warning in noise.warnings)
    with pytest.warns(UserWarning, match="Use fewer shots"):
        assert not estimates(batch.run(backend_run=True, shots=2200))


@pytest.mark.parametrize(("shots", "width"), [(1, 1), (1, 20), (2, 1), (3, 2), (64, 4)])
def test_independent_shots_are_not_taken_for_shared_ones(shots, width):
    rng = np.random.default_rng(1)
    for _ in range(40):
        chances = rng.choice([0.01, 0.45, 0.9], size=(300, 1, width))  # asymmetric readout
        bits = rng.random((300, shots, width)) < chances
        assert not _share_random_numbers(list(np.packbits(bits, -1, bitorder="little")), width)


def test_parallel_components_with_one_seed_draw_different_settings():
    left, right = (experiment_on(layer_of(1), None, [q], num_settings=40) for q in (0, 1))
    assert left.circuits() != right.circuits()
    assert len(ParallelExperiment([left, right]).circuits()) == 40


def test_a_composites_other_jobs_are_analysed_after_one_fails():
    batch = BatchExperiment([small(120)], backend(seed_simulator=1))
    batch.set_experiment_options(separate_jobs=True)
    batch.component_experiment(0).set_experiment_options(max_circuits=60)
    data = ExperimentData(experiment=batch)
    data.add_jobs([batch.run(shots=64, analysis=None).jobs()[1], StoredJob(None)])
    noise = estimates(batch.analysis.run(data.block_for_results()))[0,]
    assert "60 of 120 settings are missing" in noise.warnings[0]


def test_a_composite_survives_json():
    batch = BatchExperiment([experiment_on(layer_of(1, ("h", 0)), num_settings=4, seed=None)])
    rebuilt = json.loads(json.dumps(batch, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert rebuilt.circuits() == batch.circuits()


def test_a_twirling_sampler_is_refused_in_a_batch_of_separate_jobs():
    sampler = SamplerV2(AerSimulator())
    sampler.options.twirling.enable_gates = True
    batch = BatchExperiment([LowDegreeNoiseTomography(QuantumCircuit(1), num_settings=8)])
    batch.set_experiment_options(separate_jobs=True)
    with pytest.raises(ValueError, match=r"twirling\.enable_gates"):
        batch.run(sampler=sampler, shots=4)


def test_separate_jobs_bind_no_circuit_and_keep_their_shots_packed(monkeypatch):
    backend, layer = AerSimulator(seed_simulator=1), layer_of(2, ("cx", 0, 1))
    experiment = experiment_on(layer, backend, num_settings=60)
    batch = BatchExperiment([experiment], backend)
    batch.set_experiment_options(separate_jobs=True)
    monkeypatch.setattr(Program, "__getitem__", lambda *_: pytest.fail("A circuit was bound."))
    data = batch.run(shots=64, analysis=None).block_for_results()
    assert not any("memory" in entry for entry in data.data())
    assert data.jobs()[0].result()[0].data.c.num_shots == 64
    restored = ExperimentData(experiment=batch)
    restored.add_data(
        json.loads(json.dumps(data.data(), cls=ExperimentEncoder), cls=ExperimentDecoder)
    )
    assert noise_of(batch.analysis.run(restored)).snapshots == snapshots_of(experiment)


@pytest.mark.parametrize("use", [lambda circuit: circuit, copy.copy, copy.deepcopy])
def test_a_circuit_that_a_composite_takes_is_an_ordinary_one_once_it_is_used(use):
    experiment = experiment_on(layer_of(2, ("cx", 0, 1)), AerSimulator(), num_settings=4)
    program = experiment._transpiled_circuits()
    for row, circuit in enumerate(program):
        circuit.metadata = {"inner": circuit.metadata}
        if row % 2:
            circuit.name = "mine"
        circuit = use(circuit)
        assert circuit == program[row] and type(circuit) is QuantumCircuit
        assert circuit.metadata == {"inner": program[row].metadata}
        assert (circuit.name == "mine") == row % 2
