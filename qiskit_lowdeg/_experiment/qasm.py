"""A run's circuits as OpenQASM text.

Qiskit writes only the layer's own gates, and only once. Each template of the program becomes a text
with gaps for its angles, so that no circuit is built for a single setting.
"""

from __future__ import annotations

import re
from dataclasses import replace
from functools import cache

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError

from qiskit_lowdeg._experiment.placement import NativeLayer
from qiskit_lowdeg._experiment.program import Program
from qiskit_lowdeg._layer import is_classical
from qiskit_lowdeg._snapshots.settings import Settings

_QUARTER_TURNS = {-1: "-pi/2", 0: "0", 1: "pi/2", 2: "pi"}
_REGISTER = {2: "qreg q[{}];\n", 3: "qubit[{}] q;\n"}
_BITS = {2: "creg c[{}];\n", 3: "bit[{}] c;\n"}
_MEASURE = {2: "measure {on} -> c[{bit}];\n", 3: "c[{bit}] = measure {on};\n"}


class QasmWriter:
    """Writes the circuit of any row. The waits of a twirl are left out.

    Attributes:
        version: 2 if OpenQASM 2 can express the layer, and else 3.
    """

    def __init__(
        self, layer: NativeLayer, settings: Settings, checksum: str, barriers: bool
    ) -> None:
        self.version, head, self._layer = _layer_text(layer, barriers)
        self._head = head + _BITS[self.version].format(len(layer.qubits))
        self._barriers = barriers
        whole = Instruction("layer", len(layer.qubits), 0, [])
        self.program = Program(replace(layer, steps=[(whole, layer.qubits)]), settings, checksum)
        self._template = cache(self._template_text)
        numbers, first = np.unique(self.program.templates, return_index=True)
        self._example = dict(zip(numbers.tolist(), first.tolist(), strict=True))

    def size(self) -> int:
        """Return about how many bytes all the circuits have."""
        numbers, counts = np.unique(self.program.templates, return_counts=True)
        return int(counts @ [len(self._template(number)) for number in numbers.tolist()])

    def text(self, row: int) -> str:
        """Return the circuit of a row."""
        turns = np.rint(self.program.circuits.values(np.array([row]))[0] / (np.pi / 2))
        angles = map(_QUARTER_TURNS.__getitem__, turns.astype(int).tolist())
        return self._head + self._template(int(self.program.templates[row])).format(*angles)

    def _template_text(self, number: int) -> str:
        circuit = self.program.circuits.template(self._example[number])
        gaps = {angle: index for index, angle in enumerate(circuit.parameters)}
        wires = {qubit: f"q[{index}]" for index, qubit in enumerate(circuit.qubits)}
        # The first qelib1.inc has no sx, and every reader knows rx.
        fixed = {
            "sx": "rx(pi/2) {on};\n",
            "delay": "",
            "barrier": "barrier {on};\n" * self._barriers,
        }
        lines = []
        for item in circuit.data:
            on = ",".join(map(wires.__getitem__, item.qubits))
            if item.name == "layer":
                lines.append(self._layer.replace("{", "{{").replace("}", "}}"))
            elif item.name == "measure":
                bit = circuit.find_bit(item.clbits[0]).index
                lines.append(_MEASURE[self.version].format(on=on, bit=bit))
            elif item.name == "rz":
                lines.append(f"rz({{{gaps[item.params[0]]}}}) {on};\n")
            else:
                lines.append(fixed[item.name].format(on=on))
        return "".join(lines)


def _layer_text(layer: NativeLayer, barriers: bool) -> tuple[int, str, str]:
    """Return the version, the lines up to the quantum register, and the layer's statements."""
    circuit = QuantumCircuit(layer.width)
    for gate, on in layer.steps:
        if is_classical(gate):
            raise ValueError("A layer that measures or resets cannot be exported.")
        if barriers or gate.name != "barrier":
            circuit.append(gate, on)
    cause = ""
    for version, dumps in (2, qasm2.dumps), (3, qasm3.dumps):
        try:
            text = dumps(circuit).rstrip() + "\n"
        except QiskitError as error:
            cause = error.message
            continue
        # Qiskit declares what OpenQASM 2 lacks, such as a delay, as a gate without a meaning.
        if not re.search("^opaque ", text, re.MULTILINE):
            head, register, body = text.partition(_REGISTER[version].format(layer.width))
            return version, head + register, body
    raise ValueError(f"The layer cannot be written as OpenQASM: {cause}")
