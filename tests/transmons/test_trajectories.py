"""The trajectories against density matrices, and against formulas for what those leave out."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.circuit import MidCircuitMeasure, MidCircuitReset
from scipy import stats

from benchmarks._transmons import Device
from benchmarks._transmons.dense import Evolution

#: Errors so large that a wrong sign, phase or order shows in a few thousand shots.
COHERENT = {"zz": {(0, 1): 9e5, (1, 2): -5e5, (0, 2): 3e5}, "detuning": [4e5, -7e5, 2e5]}
COHERENT |= {"gate_z": {(0, 1): 0.3, (1, 0): -0.2, (2, 1): 0.4}, "gate_zz": 0.25, "swap": 0.3}
COHERENT |= {"leakage": 0.15, "sx_over_rotation": 0.1, "x_over_rotation": -0.07, "spill": 0.2}
DECAY = {"t1": [2e-6, 3e-6, 4e-6], "t2": [3e-6, 2e-6, 5e-6], "zz": 6e5, "detuning": 3e5}
DEPOLARISING = {"gate_depolarising": 0.1, "pulse_depolarising": 0.03, "zz": 6e5}
READOUT = {"misread_0": 0.03, "misread_1": 0.08, "measure_flip": 0.06, "readout_crosstalk": 0.1}
READOUT |= {"measure_turn": {(1, 0): 0.5, (0, 2): -0.8}, "measure_dephasing": 0.07, "zz": 1e5}
READOUT |= {"leakage": 0.2, "preparation": 0.1}


def random_circuit(rng, width, steps, middle=False):
    circuit = QuantumCircuit(width, width + middle)
    for step in range(steps):
        for q in range(width):
            circuit.sx(q) if rng.random() < 0.8 else circuit.x(q)
            circuit.rz(rng.uniform(-3, 3), q)
            circuit.delay(int(rng.integers(20)), q)
        pair = rng.permutation([q := step % (width - 1), q + 1]).tolist()
        circuit.cz(*pair) if step % 3 else circuit.rzz(rng.uniform(0, 1.5), *pair)
        if middle and step == 1:
            circuit.append(MidCircuitMeasure(), [1], [width])
        if middle and step == 2:
            circuit.append(MidCircuitReset(), [0])
    circuit.sx(range(width))
    circuit.barrier()
    circuit.measure(range(width), range(width))
    return circuit


def dense_chances(chip, circuit):
    start = np.ones(1)
    for levels, error in zip(chip.levels, chip.preparation, strict=True):
        start = np.kron(start, [1 - error, error, 0][:levels])
    chances = np.zeros(2**circuit.num_clbits)
    for record, state in Evolution(chip, circuit)([np.diag(start)]).items():
        chances[record @ 2 ** np.arange(len(record))] = np.trace(state[0]).real
    return chances


@pytest.mark.parametrize(
    ("sizes", "width", "middle"),
    [
        (COHERENT, 3, False),
        (COHERENT | {"detuning": 3e5}, 4, False),
        (DECAY, 3, False),
        (DECAY | {"leakage": 0.3}, 3, False),
        (DEPOLARISING, 3, False),
        (READOUT, 3, True),
    ],
)
def test_shots_follow_the_density_matrix(sizes, width, middle):
    device, rng = Device(width, ideal=True, **sizes), np.random.default_rng(0)
    circuits = [random_circuit(rng, width, 5, middle) for _ in range(2)]
    for circuit, bits in zip(circuits, device.run(circuits, 40_000), strict=True):
        expected = len(bits) * dense_chances(device.chip, circuit)
        counts = np.bincount(bits @ 2 ** np.arange(bits.shape[1]), minlength=len(expected))
        assert stats.chisquare(counts, expected).pvalue > 1e-4


def test_an_ideal_device_gives_qiskits_means():
    circuit = random_circuit(np.random.default_rng(1), 3, 4).remove_final_measurements(False)
    observables = ["XYZ", "IZI", SparsePauliOp(["YIX", "IZZ", "III"], [0.5, -2, 1])]
    means, errors = Device(ideal=True).mean(circuit, observables, 20_000)
    exact = [Statevector(circuit).expectation_value(SparsePauliOp(o)).real for o in observables]
    assert np.all(np.abs(means - exact) < 4 * errors)
    assert errors.max() < 0.016


def ramsey(samples, angle=0.0):
    """Return a circuit whose mean of Z is -cos(angle + the phase that qubit 0 has gained)."""
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.delay(samples - 8, 0)
    circuit.rz(angle, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    return circuit


def test_a_template_takes_an_array_of_values_and_expressions():
    values = np.linspace(0, 3, 6).reshape(2, 3, 1)
    free = Parameter("a")
    pubs = [(ramsey(10, free), values), (ramsey(10, 2 * free + 1), values)]
    plain, doubled = Device(1, ideal=True).run(pubs, 4000)
    assert 2 * plain.mean(axis=2) - 1 == pytest.approx(np.cos(values), abs=4 / 4000**0.5)
    assert 2 * doubled.mean(axis=2) - 1 == pytest.approx(np.cos(2 * values + 1), abs=4 / 4000**0.5)


def test_slow_noise_dephases_as_a_gaussian():
    [bits] = Device(1, ideal=True, slow_noise=2e4).run([ramsey(2500)], 40_000)
    assert 2 * bits.mean() - 1 == pytest.approx(np.exp(-((2 * np.pi * 0.2) ** 2) / 2), abs=0.02)


def test_noise_with_a_memory_dephases_as_its_correlation_says():
    device = Device(1, ideal=True, memory_noise=5e3, memory_time=2e-6)
    [bits] = device.run([ramsey(2500)], 200_000)
    variance = 2 * (2 * np.pi * 5e3 * 2e-6) ** 2 * (np.exp(-5) + 5 - 1)
    # Four standard errors are 10%, and the next order in the variance is 2%.
    assert 1 - bits.mean() == pytest.approx(variance / 4, rel=0.12)


def test_a_gates_zz_differs_between_shots_but_not_within_one():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    for _ in range(10):
        circuit.cz(0, 1)
    mean, error = Device(2, ideal=True, gate_zz_noise=0.1).mean(circuit, "IY", 20_000)
    assert mean == pytest.approx(-np.exp(-0.5), abs=4 * error)


def test_time_runs_along_the_shots_and_on_through_the_next_job():
    device = Device(1, ideal=True, drift=2e4)
    for _ in range(2):
        start = device.clock + 2
        records = np.array(device.run([ramsey(2500, -np.pi / 2)] * 20, 1000))[..., 0]
        assert device.clock - start == pytest.approx(20_000 * (250 + 12.232) * 1e-6)
        drift = device.chip.drift_at(np.linspace(start, device.clock, 1000))[0]
        expected = np.sin(2 * np.pi * drift * 1e-5).reshape(20, 50).mean(axis=1)
        seen = 2 * records.reshape(20, 20, 50).mean(axis=(0, 2)) - 1
        assert seen == pytest.approx(expected, abs=4 / 1000**0.5)
        assert np.ptp(expected) > 0.4


def test_a_failed_reset_leaves_the_state_of_the_circuit_before():
    idle, flip = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    flip.x(0)
    for circuit in idle, flip:
        circuit.measure(0, 0)
    flipped, kept = Device(1, ideal=True, reset_failure=0.3).run([flip, idle], 20_000)
    assert not kept[~flipped].any()
    assert kept[flipped].mean() == pytest.approx(0.3, abs=0.014)
    assert flipped[1:][kept[:-1]].mean() == pytest.approx(0.7, abs=0.025)


def test_to_set_one_size_changes_no_other():
    plain, changed = Device(seed=4).chip, Device(seed=4, leakage={(2, 1): 0.01}).chip
    assert changed.leakage[1, 2] == 0.01
    assert changed.leakage[0, 1] == plain.leakage[0, 1]
    assert np.array_equal(changed.swap, plain.swap)


def test_what_the_device_lacks_is_refused():
    with pytest.raises(ValueError, match="no sizes"):
        Device(leak=0.1)
    with pytest.raises(ValueError, match="belongs to a coupler"):
        Device(leakage={1: 0.1})
    for name, qubits, message in ("h", [0], "no instruction 'h'"), ("cz", [0, 2], "no coupler"):
        circuit = QuantumCircuit(3)
        getattr(circuit, name)(*qubits)
        with pytest.raises(ValueError, match=message):
            Device().run([circuit], 1)
