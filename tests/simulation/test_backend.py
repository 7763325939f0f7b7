"""Noise built from a backend's reported properties."""

import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeManilaV2
from qiskit_ibm_runtime.models import BackendProperties

from qiskit_lowdeg import Settings
from qiskit_lowdeg.simulation import PlantedNoise, simulate

PHYSICAL = [3, 2, 1]


@pytest.fixture(scope="module")
def manila():
    return FakeManilaV2()


@pytest.fixture
def layer():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    return circuit


def test_gates_have_their_reported_error_and_idle_qubits_relax(manila, layer):
    noise = PlantedNoise.from_backend(layer, manila, PHYSICAL, zz_angles=0)
    gate, idle = manila.target["cx"][3, 2], manila.target.qubit_properties[1]
    assert 1 - noise.marginal([0, 1])[0, 0] == pytest.approx(gate.error * 5 / 4)
    relaxation = thermal_relaxation_error(idle.t1, idle.t2, gate.duration).to_quantumchannel()
    assert noise.marginal([2])[0, 0] == pytest.approx(process_fidelity(relaxation))


def test_zz_is_the_reported_frequency_times_the_duration(manila):
    idle = QuantumCircuit(3)
    idle.delay(200, 0, unit="ns")
    noise = PlantedNoise.from_backend(idle, manila, PHYSICAL)
    reported = {entry.name: entry.value * 1e9 for entry in manila.properties().general}
    for pair, name in [([0, 1], "zz_23"), ([1, 2], "zz_12")]:
        chi = noise.marginal(pair)
        angle = 2 * np.arctan(chi[0, 15].imag / chi[0, 0].real)
        assert angle == pytest.approx(np.pi * reported[name] * 200e-9, rel=0.01)
    assert abs(noise.marginal([0, 2])[0, 15].imag) < 1e-6


def test_calibration_gives_the_reported_readout_with_a_preparation_error(manila, layer):
    listed = manila.properties().to_dict()
    for qubit in listed["qubits"]:
        qubit.append(qubit[0] | {"name": "init_error", "unit": "", "value": 0.004})
    backend = copy.copy(manila)
    backend.properties = lambda: BackendProperties.from_dict(listed)
    noise, shots = PlantedNoise.from_backend(layer, backend, PHYSICAL), 400_000
    assert noise._polarisation == pytest.approx(1 - 2 * 0.004)
    settings = Settings([[2] * 3] * 2, [[0] * 3, [1] * 3], [[2] * 3] * 2, 0)
    data = simulate(layer, noise, settings, shots, seed=1)
    for bit, name in enumerate(["prob_meas1_prep0", "prob_meas0_prep1"]):
        chances = np.array([manila.properties().qubit_property(q, name)[0] for q in PHYSICAL])
        errors = (data.outcomes[bit] != bit).mean(axis=0) - chances
        assert np.all(np.abs(errors) < 4 * np.sqrt(chances / shots))


def test_what_backends_do_not_report(manila):
    def build(**options):
        return PlantedNoise.from_backend(QuantumCircuit(2), manila.target, **options)

    noise = build(slow_noise=[0.2, 0], leakage=[0, 0.1])
    assert noise.marginal([0])[3, 3] == pytest.approx((1 - np.exp(-0.02)) / 2)
    assert np.trace(noise.marginal([1])) == pytest.approx(0.95)
    assert build(z_angles=[0, 0.3]).chi("II", "ZI") == pytest.approx(0.5j * np.sin(0.3))
    drawn = [build(z_angles=0.1, zz_angles=0.1, seed=seed).process_fidelity for seed in (1, 1, 2)]
    assert drawn[0] == drawn[1] != drawn[2]


def test_a_whole_heron_can_be_rehearsed():
    backend, layer, busy = FakeAachen(), QuantumCircuit(156), set()
    for pair, properties in backend.target["cz"].items():
        if properties.error < 0.02 and busy.isdisjoint(pair):
            layer.cz(*pair)
            busy.update(pair)
    noise = PlantedNoise.from_backend(layer, backend, slow_noise=3e-3, leakage=2e-4)
    errors = [backend.target["cz"][tuple(map(layer.qubits.index, g.qubits))].error for g in layer]
    gates_alone = np.prod(1 - 1.25 * np.array(errors))
    assert 0.8 * gates_alone < noise.process_fidelity < gates_alone
    assert simulate(layer, noise, 20, 4, repetitions=(0, 1, 8), seed=1).num_qubits == 156


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "manila"}, "must be a backend"),
        ({"physical_qubits": [0, 2, 4]}, "no gate on physical qubits"),
        ({"physical_qubits": [0, 1]}, "physical_qubits has 2"),
        ({"leakage": 2}, "leakage"),
        ({"slow_noise": -1}, "slow_noise"),
        ({"zz_angles": [0.1]}, "2 real angles"),
        ({"duration": -1e-7}, "duration"),
    ],
)
def test_bad_input(manila, layer, change, message):
    with pytest.raises(ValueError, match=message):
        PlantedNoise.from_backend(layer, **{"backend": manila} | change)
