"""The circuits of a run: a template for each depth, and the angles that make it a setting.

A twirl is the exception. An angle cannot switch a pulse off, so a template would need two pulses
for every Pauli. Each twirled setting is a circuit instead, with one pulse for X or Y and none for I
or Z.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Measure, ParameterVector

from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._experiment.placement import NativeLayer
from qiskit_lowdeg._experiment.pulses import ANGLES, Z_ANGLE, with_angles
from qiskit_lowdeg._internals import append_unchecked
from qiskit_lowdeg._snapshots.settings import Settings

_Z = 3


class Circuits:
    """Builds the circuits of some settings.

    Args:
        layer: The layer and the gates around it.
        settings: The settings.
        columns: Only these of the layer's qubits, which no gate may join to the others. The
            circuits then have no barriers.

    Attributes:
        steps: Every instruction that the circuits can hold, but barriers.
    """

    def __init__(
        self, layer: NativeLayer, settings: Settings, columns: Sequence[int] | None = None
    ) -> None:
        self.layer, self.settings = layer, settings
        self.columns = list(range(len(layer.qubits)) if columns is None else columns)
        qubits = tuple(layer.qubits[column] for column in self.columns)
        self.steps: list[NativeStep] = []
        self._registers = QuantumRegister(layer.width, "q"), ClassicalRegister(len(qubits), "c")
        # A circuit sorts its parameters by name, so the Z frames' come after the others.
        angles = ParameterVector("a", len(ANGLES) * len(qubits))
        z_angles = ParameterVector("z", len(qubits))
        prepare: list[NativeStep] = []
        measure: list[NativeStep] = []
        self._frames = []
        for index, column in enumerate(self.columns):
            free = dict(zip(ANGLES, angles[len(ANGLES) * index :], strict=False))
            free[Z_ANGLE] = z_angles[index]
            prepare += with_angles(layer.pulses.prepare[column], free)
            measure += with_angles(layer.pulses.measure[column], free)
            choices = layer.pulses.frames[column]
            self._frames.append([self._placed(with_angles(steps, free)) for steps in choices])
        gates, self._fence = layer.steps, self._placed([(Barrier(len(qubits)), qubits)])
        if columns is not None:
            gates = [s for s in gates if s[1][0] in qubits and not isinstance(s[0], Barrier)]
            self._fence = []
        self._start = self._placed(prepare) + self._fence
        self._repetition = self._placed(gates) + self._fence
        self._end = self._placed(measure) + self._fence
        for qubit, bit in zip(qubits, self._registers[1], strict=True):
            self._end += self._placed([(Measure(), (qubit,))], [bit])
        self._templates: dict[int, QuantumCircuit] = {}

    def _placed(
        self, steps: list[NativeStep], bits: Sequence[Any] = ()
    ) -> list[CircuitInstruction]:
        self.steps += [step for step in steps if not isinstance(step[0], Barrier)]
        wires = self._registers[0]
        return [CircuitInstruction(gate, [wires[q] for q in on], bits) for gate, on in steps]

    def _assemble(self, choices: Iterable[Sequence[int]]) -> QuantumCircuit:
        """Return a circuit with free angles, given which frame follows each layer on each qubit."""
        circuit = QuantumCircuit(*self._registers, name="lowdeg")
        append_unchecked(circuit, self._start)
        for chosen in choices:
            append_unchecked(circuit, self._repetition)
            if self.layer.interleave:
                paulis = zip(self._frames, chosen, strict=True)
                append_unchecked(circuit, [step for frames, i in paulis for step in frames[i]])
                append_unchecked(circuit, self._fence)
        append_unchecked(circuit, self._end)
        return circuit

    @property
    def templated(self) -> bool:
        """Whether the settings of one depth differ only in angles."""
        return self.layer.interleave != "twirl"

    def depth(self, rows: np.ndarray) -> int:
        """Return the repetitions that the rows share."""
        return int(self.settings.repetitions[rows[0]])

    def template(self, depth: int) -> QuantumCircuit:
        """Return the circuit with ``depth`` layers and free angles. Do not change it."""
        if depth not in self._templates:
            self._templates[depth] = self._assemble([[0] * len(self.columns)] * depth)
        return self._templates[depth]

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the free angles of rows of one depth, with shape (rows, parameters)."""
        drawn, (prepare, measure) = self.settings, self.layer.pulses.angles
        cells = np.ix_(rows, np.array(self.columns))
        before = prepare[drawn.prep_basis[cells], drawn.prep_sign[cells]]
        after = measure[drawn.meas_basis[cells], drawn.meas_sign[cells]]
        values = np.concatenate([before, after], axis=-1).reshape(len(rows), -1)
        if self.layer.interleave != "z" or not self.depth(rows):
            return values
        frames = np.array([drawn.frames(row)[0, self.columns] for row in rows])
        return np.hstack([values, np.pi * (frames == _Z)])

    def bound(self, row: int) -> QuantumCircuit:
        """Return a fresh circuit for one setting."""
        rows = np.array([row])
        if self.templated:
            circuit = self.template(self.depth(rows)).copy()
        else:
            circuit = self._assemble(self.settings.frames(row)[:, self.columns].tolist())
        circuit.assign_parameters(self.values(rows)[0], inplace=True)
        circuit.name = f"lowdeg_{row}"
        return circuit


class Program(Sequence):
    """A run's settings as a sequence of bound circuits, each made when it is asked for.

    Composite experiments iterate over it. An experiment that submits its jobs takes :meth:`pub`.
    """

    def __init__(self, layer: NativeLayer, settings: Settings, checksum: str) -> None:
        self.layer = layer
        self.settings = settings
        self.checksum = checksum
        self.circuits = Circuits(layer, settings)

    def metadata(self, rows: np.ndarray) -> dict[str, Any]:
        """Return what tells the analysis which settings a result holds."""
        return {"checksum": self.checksum, "settings": rows.tolist()}

    def pub(self, rows: np.ndarray, metadata: dict[str, Any]) -> tuple[QuantumCircuit, Any]:
        """Return a fresh circuit and its values, for rows of one depth or one twirled row."""
        if self.circuits.templated:
            circuit = self.circuits.template(self.circuits.depth(rows)).copy()
            values = self.circuits.values(rows)
        else:
            [row] = rows
            circuit, values = self.circuits.bound(row), None
        circuit.metadata = metadata
        return circuit, values

    def __len__(self) -> int:
        return self.settings.num_settings

    def __iter__(self) -> Iterator[QuantumCircuit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        circuit = self.circuits.bound(row)
        circuit.metadata = self.metadata(np.array([row]))
        return circuit
