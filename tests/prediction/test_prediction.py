"""Predictions against density matrices of the planted errors, and against simulated transmons."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp, Statevector
from qiskit.synthesis import OneQubitEulerDecomposer

from benchmarks import prediction as benchmark
from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from qiskit_lowdeg import DeviceNoise, estimate_noise
from qiskit_lowdeg._prediction import prediction
from tests.circuits.cases import circuit_of
from tests.device.cases import LAYERS as CZ_LAYERS
from tests.device.cases import transmons
from tests.prediction.cases import (
    PHYSICAL,
    SLOW,
    circuit_from,
    exact_state,
    measured,
    on_device,
    placed,
    read,
)

STEP = ["sx", "cx", "sx", "cz", "wait"]
OBSERVABLES = ["IIZ", "IZI", "ZII", "ZZI", "IXY", "XIX", "YZX"]


def angles_for(names, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (len(names), 3))


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(placed(observable)).real


def test_the_mean_is_that_of_the_planted_errors_and_far_from_the_ideal_one():
    names = STEP * 4
    angles = angles_for(names)
    circuit, state = circuit_from(names, angles), exact_state(names, angles)
    energy = SparsePauliOp(["III", "IZZ", "XXI", "IYY"], [2.0, 1.0, -0.5, 0.3])
    distances = []
    for observable in [*OBSERVABLES, energy]:
        mean, exact = measured().predict(circuit, placed(observable)), read(state, observable)
        assert mean.value == pytest.approx(exact, abs=4 * mean.stderr)
        assert mean.stderr < 0.01 and mean.warning.startswith("Without a mixed run")
        distances.append(abs(ideal(circuit, observable) - exact))
    assert np.median(distances) > 0.04


def test_a_twirl_turns_every_error_into_flips_and_evens_the_readout():
    names = ["sx", "cx", "sx", "cz"] * 6
    angles = angles_for(names, 1)
    circuit, state = circuit_from(names, angles), exact_state(names, angles, twirled=True)
    for observable in OBSERVABLES:
        mean = measured().predict(circuit, placed(observable), twirled=True)
        assert mean.value == pytest.approx(read(state, observable, True), abs=4 * mean.stderr)
        assert mean.stderr < 0.01 and "pulses were not measured" in mean.warning


@pytest.mark.slow
@pytest.mark.parametrize("echo", [False, True])
def test_slow_noise_adds_up_over_the_whole_circuit_and_an_echo_undoes_it(echo):
    names = ["sx", *["wait"] * 15, *["sx"] * 2 * echo, *["wait"] * 15]
    angles = np.zeros((len(names), 3))
    angles[1:, 0] = -0.06 * (np.array(names[1:]) == "wait")  # follow the detuning
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    circuit, noise = circuit_from(names, angles), measured(names=("sx", "wait"), slow=True)
    for observable in "IYY", "IXX":
        means = [read(exact_state(names, angles, slow_angle=SLOW * x), observable) for x in nodes]
        mean = noise.predict(circuit, placed(observable))
        assert mean.value == pytest.approx(weights @ means / weights.sum(), abs=4 * mean.stderr)
        assert mean.stderr < 0.03
        if observable == "IYY":
            assert (abs(means[4] - mean.value) < 0.1) == echo


def test_a_qubit_waits_where_it_is_left_and_a_neighbour_at_rest_shifts_it():
    marked = circuit_of(3, ("sx", 0), ("delay", 4000, 0, "ns"))
    left = circuit_of(3, ("sx", 0), ("delay", 4030, 2, "ns"))
    for circuit in marked, left:
        mean = measured().predict(on_device(circuit), placed("IIX"))
        assert mean.value == pytest.approx(0.04 + 0.94 * np.sin(10 * 0.11), abs=0.02)


def test_the_shifts_name_the_worst_error_and_add_up():
    names = ["sx", "cx", "cx", "cx", "cx", "sx"]
    angles = angles_for(names, 2)
    circuit, observable = circuit_from(names, angles), "ZII"
    table = measured().explain(circuit, placed(observable))
    loss = measured().predict(circuit, placed(observable)).value - ideal(circuit, observable)
    assert table["shift"].sum() == pytest.approx(loss, abs=0.003)
    worst = table.head(4)[["during", "qubits", "cause"]].to_numpy().tolist()
    assert ["waiting", (2,), "coherent"] in worst and ["readout", (2,), "incoherent"] in worst


@pytest.mark.parametrize("observable", ["IIIZI", {"IIIZI": 1.0}, SparseObservable("IIIZI")])
def test_an_empty_circuit_shows_the_readout(observable):
    mean = measured().predict(QuantumCircuit(5), observable)
    assert mean.value == pytest.approx(1 - 2 * 0.02, abs=4 * mean.stderr)
    assert measured().predict(QuantumCircuit(5), SparsePauliOp("IIIII", 3.0)).value == 3


@pytest.mark.parametrize(
    ("gates", "observable", "cause"),
    [
        ([("cx", 4, 1)], "IIIZI", r"cx on \[4, 1\] was not measured"),
        ([("x", 2)], "IIIZI", r"x on \[2\] was not measured"),
        ([("rz", Parameter("t"), 1)], "IIIZI", r"unbound parameters \(t\)"),
        ([("measure_all",)], "IIIZI", "remove_final_measurements"),
        ([("delay", 8, 1)], "IIIZI", "in seconds"),
        ([], "IIIIZ", r"qubits \[0\], which were not measured"),
        ([], "ZI", "apply_layout"),
        ([], "iIIIZI", "not Hermitian"),
        ([], "five", "must be a SparsePauliOp"),
        ([], ["IIIZI", "IIZII"], "one observable at a time"),
    ],
)
def test_mistakes_are_named(gates, observable, cause):
    with pytest.raises(ValueError, match=cause):
        measured().predict(circuit_of(5, *gates), observable)


def test_a_truncated_mean_carries_its_error_and_a_hopeless_one_is_refused(monkeypatch):
    names = STEP * 6
    circuit, observable = circuit_from(names, angles_for(names)), placed("IZI")
    exact = measured().predict(circuit, observable)
    monkeypatch.setattr(prediction, "_MOST_EXACT_WORK", 0)
    fine = measured().predict(circuit, observable)
    assert fine.value == pytest.approx(exact.value, abs=2e-4)
    assert fine.stderr == pytest.approx(exact.stderr, rel=0.05)
    monkeypatch.setattr(prediction, "_NEGLIGIBLE", 0.09)
    coarse = measured().predict(circuit, observable)
    assert exact.stderr < coarse.stderr and "truncation" in coarse.method
    assert coarse.value == pytest.approx(exact.value, abs=coarse.stderr)
    assert float(coarse.method.split("bounded by ")[1]) > abs(coarse.value - exact.value) > 0
    assert "bounded" not in exact.method
    monkeypatch.setattr(prediction, "_MOST_TRUNCATED_WORK", 100)
    with pytest.raises(ValueError, match="out of reach"):
        measured().predict(circuit, observable)


def test_without_durations_a_gate_keeps_the_errors_measured_beside_it():
    timed = measured().estimates[0]
    untimed = estimate_noise(timed.layer, timed.snapshots, physical_qubits=PHYSICAL)
    circuit = on_device(circuit_of(3, ("sx", 2), *[("cx", 1, 0)] * 10))
    with pytest.raises(ValueError, match=r"sx on \[2\]"):
        DeviceNoise(untimed).predict(circuit, placed("XII"))
    pulses = measured().estimates[2]
    pulses = estimate_noise(
        pulses.layer, pulses.snapshots, physical_qubits=PHYSICAL, coupling_map=[]
    )
    mean = DeviceNoise([untimed, pulses]).predict(circuit, placed("XII"))
    state = exact_state(["cx"] * 10, np.zeros((10, 3)), start=[(RXGate(np.pi / 2 - 0.03), [2])])
    assert mean.value == pytest.approx(read(state, "XII"), abs=4 * mean.stderr)
    assert mean.value > 0.5 and mean.stderr < 0.02


def test_a_neighbours_state_changes_the_readout():
    device = Device(3, 0, ideal=True, readout_crosstalk={(2, 1): 0.04}, misread_1=0.01)
    size = {"num_settings": 1200, "shots": 64, "physical_qubits": [2, 0, 1]}
    noise = DeviceNoise(measure(circuit_of(3, ("x", range(3))), device, **size))
    for excited in [], [1], [2], [0, 1, 2]:
        circuit = circuit_of(3, *[("x", qubit) for qubit in excited])
        for label in "ZII", "IZI", "ZZI":
            mean, (seen, error) = noise.predict(circuit, label), device.mean(circuit, label)
            assert mean.value == pytest.approx(seen, abs=4 * np.hypot(mean.stderr, error))
            assert excited or mean.stderr < 0.04 / 4


@pytest.mark.slow
def test_a_twirled_stabiliser_on_transmons_is_foretold():
    (device, noise), rng, layers = transmons(), np.random.default_rng(0), CZ_LAYERS * 12
    means = []
    for _ in range(100):
        circuit, before = QuantumCircuit(3), [Operator.from_label("H")] * 3
        for layer in [*layers, None]:
            frame = Pauli("".join(rng.choice(list("IXYZ"), 3)))
            for qubit in range(3):
                change = Operator.from_label("I" if layer else "H") @ before[qubit]
                theta, phi, lam = OneQubitEulerDecomposer().angles(
                    (Operator(frame[qubit]) @ change).data
                )
                circuit.compose(
                    circuit_of(
                        1,
                        ("rz", lam, 0),
                        ("sx", 0),
                        ("rz", theta + np.pi, 0),
                        ("sx", 0),
                        ("rz", phi + np.pi, 0),
                    ),
                    [qubit],
                    inplace=True,
                )
            if layer:
                circuit.barrier()
                circuit.compose(layer, inplace=True)
                circuit.barrier()
                after = frame.evolve(layer, frame="s")
                before = [Operator(after[qubit]) for qubit in range(3)]
        means.append((-1) ** frame.x.sum() * device.mean(circuit, "ZZZ", 300)[0])
    plain = circuit_of(3, ("h", range(3)), *[("cz", 0, 1), ("cz", 1, 2)] * 12)
    mean = noise.predict(plain, "XXX", twirled=True)
    assert mean.stderr < 0.02 and mean.value < 0.85 and mean.warning is None
    error = np.hypot(mean.stderr, np.std(means) / np.sqrt(len(means)))
    assert mean.value == pytest.approx(np.mean(means), abs=4 * error)


@pytest.mark.slow
def test_the_error_bars_cover():
    names, scores = ["sx", "cz"] * 8, []
    for seed in range(1, 11):
        angles, noise = angles_for(names, seed), measured(seed, ("cz", "sx", "wait"))
        circuit, state = circuit_from(names, angles), exact_state(names, angles)
        for observable in OBSERVABLES[:4]:
            mean = noise.predict(circuit, placed(observable))
            scores.append((mean.value - read(state, observable)) / mean.stderr)
    # Forty scores, of which perhaps twenty are independent: their RMS is 1 ± 0.16.
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("free_running", [False, True])
def test_transmons_are_foretold_within_the_error_bars(free_running):
    misses = benchmark.compare(Device(3, 0, free_running=free_running), 0, 150)[1]
    miss, stderr, of_shots, reported = np.moveaxis(misses, 2, 0)
    assert np.abs(miss / np.hypot(stderr, of_shots)).max() < 4
    assert max(benchmark.rms(miss), benchmark.rms(stderr)) < benchmark.rms(reported) / 2
