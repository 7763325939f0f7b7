"""When each instruction of a circuit acts.

Every instruction starts as soon as it can, and acts at once in the middle of its time. Detuning, ZZ
and decay go on throughout. A reset is a measurement, and then an X if that gave 1.
"""

from typing import Any, NamedTuple

from qiskit.utils import apply_prefix

DT = 4e-9
#: In samples of ``DT``.
DURATIONS = {"rz": 0, "id": 8, "sx": 8, "x": 8, "cz": 17, "rzz": 17}
DURATIONS |= {"measure": 550, "measure_2": 400, "reset": 558, "reset_2": 408}


class Action(NamedTuple):
    time: float
    name: str
    qubits: tuple[int, ...]
    angle: Any = 0.0
    clbit: int = -1


def schedule(circuit, chip) -> tuple[list[Action], float]:
    """Return a circuit's actions in the order of time, and its duration in seconds."""
    if circuit.num_qubits > chip.num_qubits:
        raise ValueError(f"The device has {chip.num_qubits} qubits, not {circuit.num_qubits}.")
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    clock, actions = [0] * chip.num_qubits, []
    for item in circuit.data:
        name, qubits = item.name, tuple([index[qubit] for qubit in item.qubits])
        start = max([clock[q] for q in qubits])
        if name == "barrier":
            length = 0
        elif name == "delay":
            length, unit = item.params[0], item.operation.unit
            length = length if unit == "dt" else round(apply_prefix(length, unit) / DT)
        elif name not in DURATIONS:
            raise ValueError(f"The device has no instruction '{name}'; transpile the circuit.")
        elif len(qubits) == 2 and tuple(sorted(qubits)) not in chip.couplers:
            raise ValueError(f"The device has no coupler {qubits}.")
        else:
            length = DURATIONS[name]
            middle = (start + length / 2) * DT
            if name.startswith("reset"):
                pulse = DURATIONS["x"] * DT / 2
                actions.append(Action(middle - pulse, "measure", qubits))
                actions.append(Action((start + length) * DT - pulse, "x_if_1", qubits))
            elif name.startswith("measure"):
                actions.append(Action(middle, "measure", qubits, clbit=index[item.clbits[0]]))
            elif name != "id":
                actions.append(Action(middle, name, qubits, *item.params))
        for qubit in qubits:
            clock[qubit] = start + length
    return sorted(actions, key=lambda action: action.time), max(clock) * DT
