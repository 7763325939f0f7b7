"""The ways to the simulated transmons: their sampler, their backend, and the real client."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset

from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from qiskit_lowdeg import LowDegreeNoiseTomography
from tests.transmons.stand_in import TransmonService

SIZE = {"num_settings": 300, "repetitions": (0, 1, 4)}


def cz():
    layer = QuantumCircuit(2)
    layer.cz(0, 1)
    return layer


def test_the_backend_reports_a_heron():
    device = Device(seed=1)
    target = device.backend.target
    assert target.dt == pytest.approx(4e-9)
    assert device.backend.configuration().default_rep_delay == pytest.approx(250e-6)
    assert set(target["rzz"]) == set(target["cz"]) == {(0, 1), (1, 0), (1, 2), (2, 1)}
    assert target["cz"][0, 1].duration == pytest.approx(68e-9)
    assert target["measure_2"][0,].duration == pytest.approx(1.6e-6)
    assert target["reset_2"][0,].duration == pytest.approx(1.632e-6)
    assert target.qubit_properties[2].t1 == pytest.approx(device.chip.t1[2])
    truth = device.truth(cz())
    assert target["cz"][0, 1].error == pytest.approx(0.8 * truth.infidelity((0, 1)), rel=0.05)


def test_every_route_keeps_the_registers_apart(monkeypatch, tmp_path):
    middle, end = ClassicalRegister(1, "middle"), ClassicalRegister(2, "end")
    circuit = QuantumCircuit(QuantumRegister(2, "q"), middle, end)
    circuit.x([0, 1])
    circuit.append(MidCircuitMeasure(), [0], middle)
    circuit.append(MidCircuitReset(), [0])
    circuit.measure([0, 1], end)
    device = Device(2, ideal=True)
    assert device.backend.run(circuit, shots=5).result().get_counts() == {"10 1": 5}
    service = TransmonService(device).install(monkeypatch, tmp_path)
    for sampler in device.sampler, SamplerV2(service.backend()):
        data = sampler.run([circuit], shots=5).result()[0].data
        assert (data.middle.get_counts(), data.end.get_counts()) == ({"1": 5}, {"10": 5})


def test_the_real_client_gets_the_same_shots_as_the_direct_sampler(monkeypatch, tmp_path):
    device = Device(2, gate_zz=0.1)
    direct = measure(cz(), device, shots=32, **SIZE)
    service = TransmonService(Device(2, gate_zz=0.1)).install(monkeypatch, tmp_path)
    experiment = LowDegreeNoiseTomography(cz(), service.backend(), seed=0, **SIZE)
    experiment.analysis.set_options(plot=False)
    served = experiment.run(shots=32).block_for_results().artifacts("noise_estimate").data
    assert np.array_equal(served.errors().value, direct.errors().value)
    found = direct.errors().query("kind == 'coherent' and pauli == 'ZZ'").iloc[0]
    true = device.truth(cz()).angle("ZZ", (0, 1))
    assert found.value == pytest.approx(true, abs=4 * found.stderr)
    assert found.stderr < 0.015
    assert device.clock == pytest.approx(2 + 300 * 32 * 252.4e-6, rel=1e-3)


@pytest.mark.slow
def test_the_simulator_knows_nothing_of_the_package_that_it_tests():
    code = "import sys, benchmarks._transmons; sys.exit('qiskit_lowdeg' in sys.modules)"
    assert not subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2]
    ).returncode
