"""Planted errors, their fit, and exact density matrices of the same errors."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RYGate, RZGate, RZXGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, SuperOp, pauli_basis
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, pauli_error

from qiskit_lowdeg import DeviceNoise, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.circuits.cases import circuit_of

#: The device qubit of each qubit below. The order differs, and so does that of the CX.
PHYSICAL, WIDTH = (4, 1, 2), 5
MISREAD = np.array([[0.01, 0.05], [0.02, 0.03], [0.04, 0.01]])
#: Each layer's gates, its duration, and the errors that follow it.
LAYERS = {
    "cx": (
        [("cx", 1, 0)],
        100e-9,
        [
            (RZXGate(0.05), [0, 1]),
            (depolarizing_error(0.004, 2), [0, 1]),
            (RZGate(0.04), [2]),
            (RZZGate(0.03), [1, 2]),
        ],
    ),
    "cz": (
        [("cz", 1, 2)],
        100e-9,
        [
            (RYGate(-0.03), [2]),
            (amplitude_damping_error(0.006), [1]),
            (pauli_error([("XZ", 0.01), ("II", 0.99)]), [0, 2]),
        ],
    ),
    "sx": ([("sx", range(3))], 30e-9, [(RXGate(0.02), [0]), (RXGate(-0.03), [2])]),
    "wait": (
        [],
        400e-9,
        [(RZGate(0.06), [0]), (RZZGate(0.05), [0, 1]), (amplitude_damping_error(0.01), [2])],
    ),
}
#: The deviation of qubit 0's Z angle in a wait, from shot to shot.
SLOW = 0.03


@cache
def measured(seed=0, names=tuple(LAYERS), slow=False) -> DeviceNoise:
    estimates = []
    for index, name in enumerate(names):
        gates, seconds, errors = LAYERS[name]
        layer, planted = circuit_of(3, *gates), PlantedNoise(3)
        for error, qubits in errors:
            planted.add_channel(SuperOp(error), qubits)
        for qubit, chances in enumerate(MISREAD):
            planted.add_readout_error(*chances, qubits=[qubit])
        if slow and name == "wait":
            planted.add_slow_noise(SLOW, [0])
        key, depths = 10 * seed + index, (0, 1, 1, 1, 2, 4, 8, 16, 32)
        settings = draw_settings(layer, 2700, repetitions=depths, interleave="z", seed=key)
        data = simulate(layer, planted, settings, 160, seed=key)
        known = {"duration": seconds, "coupling_map": [] if name == "sx" else [(0, 1), (1, 2)]}
        estimates.append(estimate_noise(layer, data, physical_qubits=PHYSICAL, **known))
    return DeviceNoise(estimates)


def on_device(circuit):
    return QuantumCircuit(WIDTH).compose(circuit, PHYSICAL)


def placed(observable):
    return SparsePauliOp(observable).apply_layout(list(PHYSICAL), WIDTH)


def circuit_from(names, angles):
    """Return layers by name between barriers, each after a Z rotation of every qubit."""
    circuit = QuantumCircuit(3)
    for name, turns in zip(names, angles, strict=True):
        for qubit, angle in enumerate(turns):
            circuit.rz(angle, qubit)
        circuit.compose(
            circuit_of(3, *(LAYERS[name][0] or [("delay", 400, range(3), "ns")])), inplace=True
        )
        circuit.barrier()
    return on_device(circuit)


def exact_state(names, angles, twirled=False, slow_angle=0.0, start=()):
    """Return the state after those layers. The ZZ of waiting goes on during pulses."""
    state = DensityMatrix.from_label("000")
    for gate, qubits in start:
        state = state.evolve(gate, qubits)
    for name, turns in zip(names, angles, strict=True):
        gates, seconds, errors = LAYERS[name]
        for qubit, angle in enumerate(turns):
            state = state.evolve(RZGate(angle), [qubit])
        beside = QuantumCircuit(3)
        if not twirled:
            beside.rz(slow_angle * seconds / 800e-9, 0)
            beside.rzz(0.05 * seconds / 800e-9 * (name == "sx"), 0, 1)
        state = state.evolve(beside).evolve(Operator(circuit_of(3, *gates))).evolve(beside)
        for error, qubits in () if twirled and name == "sx" else errors:
            state = state.evolve(_twirl(error) if twirled else SuperOp(error), qubits)
    return state


def _twirl(error):
    channel = SuperOp(error)
    paulis = [SuperOp(Operator(x)) for x in pauli_basis(channel.num_qubits)]
    return sum((x @ channel @ x for x in paulis[1:]), channel) / len(paulis)


def read(state, observable, twirled=False):
    """Return the mean that the detectors give, after a noisy sx wherever X or Y is measured."""
    total = 0.0
    for pauli, weight in SparsePauliOp(observable).to_list():
        turned, values = state, np.ones(1)
        for qubit, letter in enumerate(pauli[::-1]):
            if letter in "XY":
                change = circuit_of(1, ("rz", np.pi / 2 * (letter == "X"), 0), ("sx", 0))
                turned = turned.evolve(change, [qubit])
                for error, qubits in () if twirled else LAYERS["sx"][2]:
                    turned = turned.evolve(error, qubits) if qubits == [qubit] else turned
            wrong = np.full(2, MISREAD[qubit].mean()) if twirled else MISREAD[qubit]
            values = np.kron((1 - 2 * wrong) * [1, -1] if letter != "I" else [1, 1], values)
        total += weight.real * turned.probabilities() @ values
    return total
