"""The circuits of a run: one template for each depth, and the angles that make it a setting."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Measure, ParameterVector
from qiskit.circuit.library import RZGate, SXGate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend

from qiskit_lowdeg._data.settings import Settings
from qiskit_lowdeg._experiment import aer
from qiskit_lowdeg._experiment.backends import check_qubits, coupled_pairs, device_target
from qiskit_lowdeg._experiment.native import Step, for_aer, for_device, steps_of, translate
from qiskit_lowdeg._experiment.schedule import pad

# Indexed by basis and sign, in quarter turns. sx rz(a) sx rz(b) takes |0> to the state, and
# rz(a) sx rz(b) sx takes the state to |0>. Every setting thus plays the same pulses.
_PREPARE = np.array([[[1, 0], [1, 2]], [[1, 1], [1, -1]], [[2, 0], [0, 0]]]) * (np.pi / 2)
_MEASURE = np.array([[[0, 1], [2, 1]], [[-1, 1], [1, 1]], [[0, 2], [0, 0]]]) * (np.pi / 2)
ANGLES_PER_QUBIT = 4


@dataclass
class NativeLayer:
    """The layer as it will run.

    Attributes:
        steps: Its instructions, on physical qubits.
        qubits: The physical qubit of each of the layer's qubits.
        width: The number of qubits in a submitted circuit.
        seconds: Its duration, or 0 if that is not known.
        notes: What the user should hear before it runs.
        target: What the preparations and measurements must fit.
        shielded: Gates of the preparations and measurements that are labelled, so that the noise
            which Aer attaches to the layer's gates of that name passes them by.
    """

    steps: list[Step]
    qubits: tuple[int, ...]
    width: int
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    target: Target | None = None
    shielded: frozenset[str] = frozenset()

    def template(self, depth: int, columns: Sequence[int] | None = None) -> QuantumCircuit:
        """Return the circuit with ``depth`` layers and free angles.

        With ``columns``, it holds only those of the layer's qubits, which no gate may join to the
        others, and it has no barriers.
        """
        qubits = self.qubits if columns is None else tuple(self.qubits[i] for i in columns)
        circuit = QuantumCircuit(
            QuantumRegister(self.width, "q"), ClassicalRegister(len(qubits), "c"), name="lowdeg"
        )
        wires = circuit.qubits
        angles = ParameterVector("a", ANGLES_PER_QUBIT * len(qubits))
        sx = SXGate(label="basis_change" if "sx" in self.shielded else None)
        label = "basis_change" if "rz" in self.shielded else None
        before: list[Step] = []
        after: list[Step] = []
        for index, qubit in enumerate(qubits):
            a, b, c, d = (RZGate(angle, label=label) for angle in angles[4 * index : 4 * index + 4])
            before += self._native([sx, a, sx, b], qubit)
            after += self._native([c, sx, d, sx], qubit)
        if columns is None:
            fence, layer = [(Barrier(len(qubits)), qubits)], self.steps
        else:
            fence = []
            layer = [s for s in self.steps if s[1][0] in qubits and not isinstance(s[0], Barrier)]
        for steps, times in (before + fence, 1), (layer + fence, depth), (after + fence, 1):
            placed = [CircuitInstruction(gate, [wires[q] for q in on]) for gate, on in steps]
            for instruction in placed * times:
                circuit._append(instruction)
        for qubit, bit in zip(qubits, circuit.clbits, strict=True):
            circuit._append(CircuitInstruction(Measure(), [wires[qubit]], [bit]))
        return circuit

    def _native(self, gates: list[Any], qubit: int) -> list[Step]:
        target, on = self.target, (qubit,)
        if target is None or all(target.instruction_supported(name, on) for name in ("rz", "sx")):
            return [(gate, on) for gate in gates]
        return [step for gate in gates for step in translate(gate, on, target)]


def place(
    layer: QuantumCircuit, qubits: tuple[int, ...], backend: Any, options: Mapping[str, Any]
) -> NativeLayer:
    """Put a layer on physical qubits, in the instructions of the backend if there is one.

    Raises:
        ValueError: If it cannot run there as it is, without routing.
    """
    steps = list(steps_of(layer, qubits))
    if backend is None:
        return NativeLayer(steps, qubits, max(qubits) + 1)
    target = device_target(backend)
    if target is None:
        _check_coupled(steps, backend)
        basis, noisy = aer.gates_of_method(backend, options), aer.noisy_names(backend, options)
        steps = [new for step in steps for new in for_aer(step, basis, noisy)]
        names = frozenset(gate.label or gate.name for gate, _ in steps)
        notes = aer.foreign_gates(backend, options, steps)
        return NativeLayer(steps, qubits, max(qubits) + 1, notes=notes, shielded=names & noisy)
    notes = check_qubits(target, qubits)
    native: list[Step] = []
    changes = defaultdict(list)
    for gate, on in steps:
        new = for_device((gate, on), target, keep_labels=isinstance(backend, AerBackend))
        native += new
        if (names_now := [part.name for part, _ in new]) != [gate.name] or (
            gate.name == "rzz" and new[0][0].params != gate.params
        ):
            changes[gate.name, " ".join(names_now) or "nothing"].append(list(on))
    for (old, new_names), places in changes.items():
        notes.append(
            f"'{old}' on physical qubits {', '.join(map(str, places))} is not native there, and "
            f"runs as: {new_names}."
        )
    native, seconds = pad(native, qubits, target)
    return NativeLayer(native, qubits, target.num_qubits or max(qubits) + 1, seconds, notes, target)


def _check_coupled(steps: list[Step], backend: BackendV2) -> None:
    edges = coupled_pairs(backend)
    for gate, on in steps if edges else ():
        if len(on) == 2 and not isinstance(gate, Barrier) and sorted(on) not in (edges or ()):
            raise ValueError(
                f"Cannot run '{gate.name}' on physical qubits {list(on)}: they are not coupled. "
                "The layer is never routed; choose other physical_qubits."
            )


class Program(Sequence):
    """A run's settings as a sequence of bound circuits, each made when it is asked for.

    Composite experiments iterate over it. A run of its own takes :meth:`pub` instead.
    """

    def __init__(self, layer: NativeLayer, settings: Settings, checksum: str) -> None:
        self.layer = layer
        self.settings = settings
        self.checksum = checksum
        self._templates: dict[int, QuantumCircuit] = {}

    def depth(self, rows: np.ndarray) -> int:
        """Return the repetitions that the rows share."""
        return int(self.settings.repetitions[rows[0]])

    def angles(self, rows: np.ndarray) -> np.ndarray:
        """Return the templates' angles, with shape (rows, qubits, 4)."""
        drawn = self.settings
        prepare = _PREPARE[drawn.prep_basis[rows], drawn.prep_sign[rows]]
        measure = _MEASURE[drawn.meas_basis[rows], drawn.meas_sign[rows]]
        return np.concatenate([prepare, measure], axis=-1)

    def metadata(self, rows: np.ndarray) -> dict[str, Any]:
        """Return what tells the analysis which settings a result holds."""
        return {"checksum": self.checksum, "settings": rows.tolist()}

    def pub(self, rows: np.ndarray, metadata: dict[str, Any]) -> tuple[QuantumCircuit, np.ndarray]:
        """Return a fresh template and its values, for rows of one depth."""
        circuit = self._template(self.depth(rows)).copy()
        circuit.metadata = metadata
        return circuit, self.angles(rows).reshape(len(rows), -1)

    def _template(self, depth: int) -> QuantumCircuit:
        if depth not in self._templates:
            self._templates[depth] = self.layer.template(depth)
        return self._templates[depth]

    def __len__(self) -> int:
        return self.settings.num_settings

    def __iter__(self) -> Iterator[QuantumCircuit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        rows = np.array([range(len(self))[index]])
        circuit = self._template(self.depth(rows)).assign_parameters(self.angles(rows).ravel())
        circuit.name = f"lowdeg_{rows[0]}"
        circuit.metadata = self.metadata(rows)
        return circuit
