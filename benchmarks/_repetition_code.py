"""A repetition code on a line of five qubits, its detectors, and a model from reported errors."""

import numpy as np
import stim
from qiskit import QuantumCircuit

DATA, ANCILLAS = (0, 2, 4), (1, 3)


def _hadamard(circuit, qubits):
    for qubit in qubits:
        circuit.rz(np.pi / 2, qubit)
        circuit.sx(qubit)
        circuit.rz(np.pi / 2, qubit)


def repetition_code(target, rounds, *, basis="Z", reset=False, decouple=True, state=(0, 0, 0)):
    """Return a memory experiment in the device's instructions. The data qubits are read last."""
    circuit = QuantumCircuit(5, 2 * rounds + 3)
    names = ["measure_2", "reset_2"][: 1 + reset]
    length = round(sum(target[name][1,].duration for name in names) / target.dt)
    quarter = (length - 2 * round(target["x"][0,].duration / target.dt)) // 4
    turned = DATA if basis == "X" else ()
    for qubit in np.compress(state, DATA).tolist():
        circuit.x(qubit)
    _hadamard(circuit, turned)
    circuit.barrier()
    for index in range(rounds):
        _hadamard(circuit, ANCILLAS + turned)
        for side in -1, 1:
            circuit.barrier()
            circuit.cz(ANCILLAS, np.add(ANCILLAS, side).tolist())
        circuit.barrier()
        _hadamard(circuit, ANCILLAS + turned)
        circuit.barrier()
        for place, qubit in enumerate(ANCILLAS):
            circuit.append(target.operation_from_name("measure_2"), [qubit], [2 * index + place])
            if reset:
                circuit.append(target.operation_from_name("reset_2"), [qubit])
        for step, quarters in enumerate((1, 2, 1) if decouple else ()):
            if step:
                circuit.x(DATA)
            circuit.delay(quarters * quarter, DATA)
        circuit.barrier()
    _hadamard(circuit, turned)
    circuit.barrier()
    circuit.measure(DATA, range(2 * rounds, 2 * rounds + 3))
    return circuit


def with_detectors(circuit: stim.Circuit, reset: bool) -> stim.Circuit:
    """Append the detectors and the logical observable. Without a reset, an ancilla adds up."""
    circuit, total = circuit.copy(), circuit.num_measurements
    rounds = (total - 3) // 2

    def syndrome(index, place):
        if index == rounds:
            return {2 * rounds + place, 2 * rounds + place + 1}
        return {2 * i + place for i in (index, index - 1)[: 2 - reset] if i >= 0}

    for index in range(rounds + 1):
        for place in 0, 1:
            records = syndrome(index, place) ^ syndrome(index - 1, place)
            circuit.append("DETECTOR", [stim.target_rec(r - total) for r in sorted(records)])
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    return circuit


def from_reported_errors(circuit: QuantumCircuit, target) -> stim.Circuit:
    """Return the usual model: depolarised gates, misread records, and T1 and T2 while waiting."""
    result, clock = stim.Circuit(), np.zeros(circuit.num_qubits)

    def relax(qubit, seconds):
        times = target.qubit_properties[qubit]
        flip = seconds / times.t1 / 4
        for letter, chance in zip("XYZ", (flip, flip, seconds / times.t2 / 2 - flip), strict=True):
            result.append(f"{letter}_ERROR", [qubit], max(chance, 0))

    for item in circuit.data:
        name, qubits = item.name, [circuit.find_bit(qubit).index for qubit in item.qubits]
        start = clock[qubits].max()
        for qubit in qubits:
            relax(qubit, start - clock[qubit])
        clock[qubits] = start
        if name == "rz":
            result.append(["I", "S", "Z", "S_DAG"][round(item.params[0] / np.pi * 2) % 4], qubits)
        elif name == "delay":
            relax(qubits[0], item.params[0] * target.dt)
            clock[qubits] += item.params[0] * target.dt
        elif name != "barrier":
            reported = target[name][tuple(qubits)]
            clock[qubits] += reported.duration
            if name.startswith("measure"):
                # The reported error holds the decay before the record, and the other half follows.
                result.append("M", qubits, reported.error)
                relax(qubits[0], reported.duration / 2)
            elif name.startswith("reset"):  # it is a measurement, and an X if that gave 1
                result.append("R", qubits)
                result.append("X_ERROR", qubits, target["measure_2"][tuple(qubits)].error)
            else:
                result.append({"sx": "SQRT_X", "x": "X", "cz": "CZ"}[name], qubits)
                chance = reported.error * (1 + 0.5 ** len(qubits))
                result.append(f"DEPOLARIZE{len(qubits)}", qubits, chance)
    return result
