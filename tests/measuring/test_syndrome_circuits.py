"""From a syndrome circuit to its layers, and back to a noisy circuit for stim."""

from functools import cache
from itertools import product

import numpy as np
import pymatching
import pytest
import stim
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Clifford, random_clifford

from benchmarks._repetition_code import repetition_code
from benchmarks._transmons import Device
from qiskit_lowdeg import DeviceNoise, LowDegreeNoiseTomography, distinct_layers
from qiskit_lowdeg._experiment.circuit_tomography import needed_layers
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._paulis import unitary_ptm
from qiskit_lowdeg._prediction.stim_circuit import _stim_gates
from tests.measuring import cases

pytestmark = pytest.mark.filterwarnings("ignore:.*(Layers? [0-9]|never measured)")


def names(layer):
    return [block.name for block in split_layer(layer)]


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_round_is_its_gates_and_one_layer_that_measures(scheduled):
    backend = Device(6, ideal=True).backend
    code = QuantumCircuit(5, 9)
    code.reset(range(5))
    code.compose(repetition_code(backend.target, 3, reset=True), inplace=True)
    if scheduled:  # this pads the unused qubit, and reorders the instructions
        options = {"optimization_level": 0, "initial_layout": range(5), "scheduling_method": "alap"}
        code = transpile(code, backend, **options)
    layers, qubits = needed_layers(code, backend)
    assert list(layers) == ["layer 1", "layer 2", "layer 3", "pulses", "waiting"]
    assert qubits == (0, 1, 2, 3, 4) and not layers["layer 1"].metadata["lowdeg_notes"]
    assert names(layers["layer 3"])[:5] == ["decoupled", "measure_2 reset_2"] * 2 + ["decoupled"]
    assert [layer.count_ops() for layer in distinct_layers(code)] == [{"cz": 2}] * 2


def test_a_measurement_without_barriers_is_named():
    circuit = QuantumCircuit(2, 1)
    circuit.cz(0, 1)
    circuit.measure(1, 0)
    circuit.cz(0, 1)
    (note,) = needed_layers(circuit, None).layers["layer 1"].metadata["lowdeg_notes"]
    assert "measure on [1] are in no layer" in note


@pytest.mark.parametrize("width", [1, 2])
def test_cliffords_reach_stim_as_they_are(width):
    for seed in range(6):
        gate = random_clifford(width, seed)
        ptm = np.rint(unitary_ptm(gate.to_matrix())).astype(np.int8)
        padded = stim.Circuit(f"I {width - 1}") + _stim_gates(ptm.tobytes())
        matrix = padded.to_tableau().to_unitary_matrix(endian="little")
        assert Clifford.from_matrix(matrix.astype(complex)) == gate


@cache
def planted_device():
    """The planted layer that measures, and a layer of waiting that calibrates its qubits."""
    waiting = cases.PlantedNoise(3).add_readout_error(*cases.MISREAD)
    waiting.add_preparation_error(cases.PREPARATION)
    return DeviceNoise([cases.estimate("measure"), cases.run(QuantumCircuit(3), waiting, 7)])


def rounds_of(count):
    circuit = QuantumCircuit(3, count + 1)
    for index in range(count):
        circuit.id([0, 2])
        circuit.barrier()
        circuit.measure(1, index)
        circuit.barrier()
    circuit.measure(0, count)
    return circuit


def test_the_records_of_a_random_bit_change_as_planted():
    model = planted_device().to_stim(rounds_of(8))
    assert model.num_measurements == 9
    records = model.compile_sampler(seed=1).sample(400_000)
    flip, misread = cases.FLIP + cases.DECAY / 2, np.mean(cases.MISREAD)
    for gap in 1, 7:
        expected = (1 - (1 - 2 * misread) ** 2 * (1 - 2 * flip) ** gap) / 2
        # The chances of a misread and of a flip are each measured to about 2e-4.
        assert np.mean(records[:, 0] != records[:, gap]) == pytest.approx(
            expected, abs=8e-4 * gap**0.5
        )
    assert records[:, 8].mean() == pytest.approx(misread + cases.PREPARATION, abs=3e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.rz(0.3, 2), r"only Clifford gates, and rz\(0.3\) on \[2\] is none"),
        (lambda c: c.cz(1, 2), r"cz on \[1, 2\] was not measured"),
        (lambda c: (c.barrier(), c.reset(1), c.barrier()), r"reset on \[1\] was not measured"),
        (lambda c: c.reset(0), "in no layer that can be measured"),
        (lambda c: c.if_test((0, 1), QuantumCircuit(1), [2], []), "no control flow"),
    ],
)
def test_what_stim_cannot_be_given_is_named(spoil, message):
    circuit = rounds_of(1)
    circuit.data.pop()
    if "no layer" in message:
        circuit.measure(1, 1)
        circuit.measure([0, 2], [0, 1])
    spoil(circuit)
    with pytest.raises(ValueError, match=message):
        planted_device().to_stim(circuit)


@pytest.mark.slow
def test_a_parity_check_on_transmons_is_predicted_and_decoded():
    device, rounds = Device(3, 2), 6

    def check(state):
        circuit = QuantumCircuit(3, rounds + 2)
        for qubit in np.compress(state, [0, 2]).tolist():
            circuit.x(qubit)
        for index in range(rounds):
            circuit.h(1)
            circuit.cz(1, [0, 2])
            circuit.h(1)
            circuit.barrier()
            circuit.measure(1, index)
            circuit.reset(1)
            circuit.barrier()
        circuit.measure([0, 2], [rounds, rounds + 1])
        return transpile(circuit, device.backend, initial_layout=range(3), optimization_level=0)

    circuits = [check(state) for state in product((0, 1), repeat=2)]
    experiment = LowDegreeNoiseTomography.for_circuit(circuits[-1], device.backend, 120, seed=1)
    data = experiment.run(sampler=device.sampler).block_for_results()
    model = data.artifacts("device_noise").data.to_stim(circuits[0])
    pairs = [*([i, i + 1] for i in range(rounds - 1)), [rounds - 1, rounds, rounds + 1]]
    for records in pairs:
        model.append("DETECTOR", [stim.target_rec(i - rounds - 2) for i in records])
    model.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    bits = np.concatenate(device.run(circuits, 10_000))
    events = np.column_stack([bits[:, records].sum(axis=1) % 2 for records in pairs])
    predicted = model.compile_detector_sampler(seed=1).sample(400_000).mean(axis=0)
    assert np.sqrt(np.mean((predicted / events.mean(axis=0) - 1) ** 2)) < 0.1
    decoder = pymatching.Matching.from_detector_error_model(
        model.detector_error_model(decompose_errors=True)
    )
    assert decoder.decode_batch(events).shape == (40_000, 1)
