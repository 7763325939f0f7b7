"""The truth about one use of a layer, against the formula for each error alone."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset

from benchmarks._transmons import Device

TIME = 68e-9


def truth(**sizes):
    layer = QuantumCircuit(3)
    layer.cz(0, 1)
    return Device(ideal=True, **sizes).truth(layer)


@pytest.mark.parametrize(
    ("sizes", "gate", "idle"),
    [
        ({}, 0, 0),
        ({"gate_depolarising": 0.01}, 0.01, 0),
        ({"leakage": 4e-3}, 1e-3, 0),
        ({"swap": 0.05}, 0.05**2 / 2, 0),
        ({"gate_zz_noise": 0.02}, 1e-4, 0),
        ({"t1": 1e-4, "t2": 5e-5}, 2 * TIME * 12500, TIME * 12500),
        ({"slow_noise": {2: 2e4}}, 0, (np.pi * 2e4 * TIME) ** 2),
        ({"memory_noise": {2: 2e4}, "memory_time": TIME}, 0, (np.pi * 2e4 * TIME) ** 2 * 2 / np.e),
        ({"zz": {(1, 2): 1e5}}, (np.pi * 1e5 * TIME / 2) ** 2, (np.pi * 1e5 * TIME / 2) ** 2),
    ],
)
def test_infidelities(sizes, gate, idle):
    found = truth(**sizes)
    assert found.blocks == [(0, 1), (2,)]
    infidelities = [found.infidelity(block) for block in found.blocks]
    assert infidelities == pytest.approx([gate, idle], rel=3e-3, abs=1e-12)
    whole = gate if "zz" in sizes else gate + idle
    assert 1 - found.fidelity == pytest.approx(whole, rel=3e-3, abs=1e-12)


def test_angles():
    found = truth(
        detuning={0: 1e4, 2: -3e4}, zz=2e4, gate_z={(0, 1): 0.01}, gate_zz=0.02, swap=0.05
    )
    turn = 2 * np.pi * 1e4 * TIME
    z = [found.angle("Z", [q]) for q in range(3)]
    assert z == pytest.approx([turn + 0.01, 0, -3 * turn], abs=5e-5)
    zz = [found.angle("ZZ", pair) for pair in ((0, 1), (1, 2), (0, 2))]
    assert zz == pytest.approx([turn + 0.02, turn, 0], abs=5e-5)
    assert found.angle("XX", (0, 1)) == pytest.approx(0, abs=1e-5)
    assert found.angle("IZ", (2, 0)) == pytest.approx(z[0], abs=5e-5)


def test_drift_counts_with_its_mean_over_the_time_that_was_used():
    device, layer = Device(1, ideal=True, drift=1e4), QuantumCircuit(1)
    layer.delay(17, 0)
    device.clock = 10.0
    mean = device.chip.drift_at(np.linspace(0, 10, 1000)).mean()
    assert device.truth(layer).angle("Z", [0]) == pytest.approx(2 * np.pi * mean * TIME, abs=1e-5)
    assert device.chip.drift_at(np.arange(0, 5000, 0.37)).std() == pytest.approx(1e4, rel=0.05)


def test_leakage_and_its_return():
    found = truth(leakage=4e-3, t1=1e-4, t2=1e-4)
    assert found.leakage == pytest.approx([0, 1e-3, 0], rel=3e-3)
    assert found.return_rate[1] == pytest.approx(2e-3 + 2 * TIME / 1e-4, rel=5e-3)
    assert np.trace(found.chi((0, 1))).real == pytest.approx(1 - found.leakage[1])


def test_pulses():
    found = truth(pulse_depolarising=1e-4, sx_over_rotation=0.01)
    assert found.pulse_infidelity([2]) == pytest.approx(2e-4 + (0.01 * np.pi / 2) ** 2 / 2, 1e-3)
    layer = QuantumCircuit(2)
    layer.sx(0)
    spilt = Device(2, ideal=True, spill=0.03).truth(layer)
    assert spilt.infidelity([1]) == pytest.approx(0.03**2 / 4, 1e-3)
    assert spilt.angle("X", [1]) == pytest.approx(0, abs=1e-5)


def test_a_measurement_and_its_victims():
    sizes = {"misread_0": 0.01, "misread_1": 0.02, "measure_flip": 0.003, "zz": {(0, 1): 4e3}}
    sizes |= {"measure_turn": {(0, 2): 0.05}, "measure_dephasing": {(0, 2): 0.002}}
    device = Device(ideal=True, t1={0: 4e-4}, **sizes)
    layer = QuantumCircuit(3, 1)
    layer.append(MidCircuitMeasure(), [0], [0])
    found = device.truth(layer)
    expected = {"misread_0": 0.01, "misread_1": 0.02, "flip_0": 0.003, "flip_1": 0.007}
    assert found.measurement(0) == pytest.approx(
        expected | {"reset_error": np.nan}, rel=0.01, nan_ok=True
    )
    assert found.angle("ZZ", (0, 1)) == pytest.approx(np.pi * 4e3 * 1.6e-6, rel=0.01)
    assert found.angle("Z", [2]) == pytest.approx(0.05)
    assert found.infidelity([2]) == pytest.approx(0.002 + 0.05**2 / 4, rel=0.002)
    assert found.readout_error == pytest.approx([0.015 + 1.1 / 400 / 2, 0.015, 0.015], rel=0.005)
    layer = QuantumCircuit(3)
    layer.append(MidCircuitReset(), [1])
    assert device.truth(layer).measurement(1)["reset_error"] == pytest.approx(0.018, rel=0.01)
