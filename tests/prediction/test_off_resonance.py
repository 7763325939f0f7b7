"""Predictions of a swap, a leak and drift, against the transmons' density matrices and shots."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit

from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from benchmarks.prediction import kicked, parity
from qiskit_lowdeg import DeviceNoise, estimate_noise
from tests.circuits.cases import circuit_of

pytestmark = pytest.mark.slow

SIZE = {"num_settings": 2048, "shots": 64, "interleave": "mixed"}
SIZE |= {"repetitions": (0, 1, 4, 16, 32), "twirled_repetitions": (16, 64, 64)}
PAIR = circuit_of(3, ("cz", 1, 2))


@cache
def swapping(free_running=False):
    """A strong swap, measured with the layer's qubits in another order than the device's."""
    errors = {"swap": 0.05, "gate_depolarising": 1e-3, "misread_0": 2e-3, "misread_1": 2e-3}
    device = Device(3, 2, ideal=True, free_running=free_running, **errors)
    layers = circuit_of(2, ("cz", 0, 1)), circuit_of(2, ("sx", [0, 1]))
    layers += circuit_of(2, ("delay", 100, [0, 1])), circuit_of(2, ("rz", np.pi, 0), ("x", 1))
    on = {"physical_qubits": [2, 1], **SIZE}
    return device, DeviceNoise(measure(x, device, seed=i, **on) for i, x in enumerate(layers))


def random_steps(count=12):
    circuit = QuantumCircuit(3)
    for angles in np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 2, 2)):
        circuit.compose(kicked([PAIR], [1, 2], angles, 1), inplace=True)
    return circuit


def misses(device, noise, circuit):
    """Return the misses of three observables in standard errors, and the predictions."""
    observables = [parity(qubits, 3) for qubits in ([1], [2], [1, 2])]
    means, errors = device.mean(circuit, observables, 200_000)
    found = [noise.predict(circuit, observable) for observable in observables]
    values, stderr = np.array([(x.value, x.stderr) for x in found]).T
    return (values - means) / np.hypot(stderr, errors), values, stderr


def test_a_swap_is_predicted_at_first_order_only_if_its_phase_starts_anew():
    (anew, value, stderr), (running, other, its_stderr) = (
        misses(*swapping(free_running), random_steps()) for free_running in (False, True)
    )
    assert np.abs([anew, running]).max() < 4
    assert np.abs((value - other) / np.hypot(stderr, its_stderr)).max() > 4


def test_the_shifts_name_the_swap_and_add_up():
    circuit, noise = circuit_of(3, ("x", 1), *[("cz", 1, 2)] * 10), swapping()[1]
    table, mean = noise.explain(circuit, "IZI"), noise.predict(circuit, "IZI")
    assert table.iloc[0][["during", "qubits", "cause"]].tolist() == ["cz", (1, 2), "swap"]
    assert table["shift"].sum() == pytest.approx(mean.value + 1, rel=0.1)


def test_a_gate_that_could_run_later_has_its_swap_in_the_error_bar():
    fixed = random_steps()
    loose = circuit_of(3, ("delay", 4000, 0, "ns"))
    for item in fixed.data:
        if item.name != "barrier":
            loose.append(item)
    (_, _, narrow), (scores, _, wide) = (misses(*swapping(), x) for x in (fixed, loose))
    assert np.abs(scores).max() < 4 and np.linalg.norm(wide) > 3 * np.linalg.norm(narrow)


@pytest.mark.parametrize("free_running", [False, True])
def test_a_swap_spares_the_ground_state(free_running):
    circuit = circuit_of(3, *[("cz", 1, 2)] * 60)
    scores, values, _ = misses(*swapping(free_running), circuit)
    # Depolarising leaves a ⟨Z⟩ of 0.93. As Pauli errors the swap would take 60 × 0.05² = 0.15 more.
    assert np.abs(scores).max() < 4 and np.abs(values[:2] - 0.93).max() < 0.15 / 2


def test_frequencies_that_drifted_during_the_run_widen_the_error_bar():
    device = Device(3, 0, ideal=True, drift={1: 1e4}, t1=1e-4, t2=1e-4)
    noise = measure(circuit_of(3, ("delay", 100, range(3))), device, 60, interleave="z")
    drift = device.chip.drift_at(np.linspace(2, device.clock, 400))[1].reshape(4, -1).mean(1).std()
    noise = DeviceNoise([noise, measure(circuit_of(3, ("sx", range(3))), device, **SIZE)])
    ramsey = circuit_of(3, ("sx", range(3)), ("delay", 500, range(3)))
    steady, drifting = (noise.predict(ramsey, x).method for x in ("IIX", "IXI"))
    # After 2 µs, ⟨X⟩ is the angle that the frequency has added up.
    size = float(drifting.split(" from drift")[0].split()[-1])
    assert "drift" not in steady and size == pytest.approx(2 * np.pi * drift * 2e-6, rel=0.5)


@pytest.mark.parametrize("swap", [0, 0.05])
def test_without_the_gates_times_a_swap_counts_in_the_error_bar_if_it_is_resolved(swap):
    device = Device(3, 0, ideal=True, swap=swap, gate_depolarising=3e-3)
    estimates = []
    for layer in PAIR, circuit_of(3, ("sx", [1, 2])):
        snapshots = measure(layer, device, **SIZE).snapshots
        snapshots.metadata.pop("layer_times", None)
        estimates.append(estimate_noise(layer, snapshots))
    noise, circuit = DeviceNoise(estimates), random_steps()
    scores, _, stderr = misses(device, noise, circuit)
    assert np.abs(scores).max() < 4 and (stderr.max() > 0.03) == bool(swap)
    assert ("could add" in noise.predict(circuit, parity([1], 3)).method) != bool(swap)
