"""Changes to a circuit that insert a rotation and add no pulse."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target
from scipy import linalg

from qiskit_lowdeg._circuits.steps import Step
from qiskit_lowdeg._device.layer import SparsePauli
from qiskit_lowdeg._exports.cancellation.timeline import DIAGONAL, Node, Timeline
from qiskit_lowdeg._paulis import LETTERS, matrices

#: The angles of ``rzz`` that IBM's devices run, which their targets need not declare.
_NATIVE_RZZ = (0.0, math.pi / 2)
#: The two-qubit gates that are rotations, with the letter on each of their qubits.
ROTATION_GATES = {"rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}


class Edits:
    """The corrections to one circuit. Every angle θ stands for exp(-iθP/2).

    Attributes:
        global_phase: What the rewritten one-qubit gates add to the circuit's.
    """

    def __init__(self, timeline: Timeline, target: Target | None = None) -> None:
        self._timeline, self._target = timeline, target
        self._replaced: dict[Node, list[Any]] = {}
        self._z_angles: dict[tuple[int, int], float] = defaultdict(float)
        self._rotation_axes = {frozenset(_axis(node).items()) for node in timeline.nodes}
        self.global_phase = 0.0

    def operations(self, node: Node) -> list[Any]:
        """Return what now stands in a node's place."""
        return self._replaced.get(node, [node.step.operation])

    def replace(self, node: Node, operation: Any) -> None:
        """Put another operation in a node's place."""
        self._replaced[node] = [operation]

    def steps(self) -> Iterator[Step]:
        """Yield the corrected circuit."""
        for node in self._timeline.nodes:
            for qubit, position in node.positions.items():
                if position == 0:
                    yield from self._rz(qubit, 0)
            for operation in self.operations(node):
                yield node.step._replace(operation=operation)
            for qubit, position in node.positions.items():
                yield from self._rz(qubit, position + 1)
        for qubit, wire in self._timeline.wires.items():
            if not wire:
                yield from self._rz(qubit, 0)

    def _rz(self, qubit: int, gap: int) -> Iterator[Step]:
        if angle := self._z_angles.get((qubit, gap)):
            yield Step(RZGate(angle), (qubit,))

    def add_z(self, qubit: int, gap: int, angle: float) -> None:
        """Insert a Z rotation, which is a change of frame."""
        self._z_angles[qubit, gap] += angle

    def z_angle(self, qubit: int, gaps: range) -> float:
        """Return the whole Z rotation across gaps that only waits and ``rz`` gates separate."""
        gates = [gate for node in self._frames(qubit, gaps) for gate in self.operations(node)]
        inserted = sum(self._z_angles.get((qubit, gap), 0.0) for gap in gaps)
        return inserted + sum(float(gate.params[0]) for gate in gates)

    def set_z(self, qubit: int, gaps: range, angle: float) -> None:
        """Replace that rotation with one ``rz``."""
        self._replaced |= {node: [] for node in self._frames(qubit, gaps)}
        self._z_angles.update({(qubit, gap): 0.0 for gap in gaps})
        self.add_z(qubit, gaps[0], angle)

    def _frames(self, qubit: int, gaps: range) -> list[Node]:
        return [n for n in self._timeline.wires[qubit][gaps[0] : gaps[-1]] if not n.step.is_wait]

    def set_angle(self, node: Node, angle: Any, index: int = 0) -> None:
        """Change one angle of a gate."""
        gate = self.operations(node)[0]
        angles = list(gate.params)
        if gate.name == "u" and index:  # its Z rotations come with a global phase
            self.global_phase += (angles[index] - angle) / 2
        angles[index] = angle
        self.replace(node, gate.base_class(*angles, label=gate.label))

    def _add_angle(self, node: Node, angle: float) -> None:
        self.set_angle(node, self.operations(node)[0].params[0] + angle)

    def fold_into_gate(self, pauli: SparsePauli, gaps: Mapping[int, int], angle: float) -> bool:
        """Add a two-qubit rotation to a gate about the same axis that it can reach, if any."""
        if frozenset(pauli.items()) not in self._rotation_axes:
            return False
        for direction in -1, 1:
            node, other = (self._nearest_gate(pauli, q, gaps[q], direction) for q in pauli)
            if node is not None and node is other:
                before = self.operations(node)[0].params[0]
                # An angle that is unbound, or that the device cannot run, has yet to be transpiled.
                native = isinstance(before, (int, float)) and self._allowed(node, before)
                if not native or self._allowed(node, before + angle):
                    self._add_angle(node, angle)
                    return True
        return False

    def _nearest_gate(
        self, pauli: SparsePauli, qubit: int, gap: int, direction: int
    ) -> Node | None:
        """Return the first gate about a Pauli, if its letter on one qubit can be commuted there."""
        for node in self._timeline.walk(qubit, gap, direction):
            if _axis(node) == pauli:
                return node
            if not node.commutes(qubit, pauli[qubit]):
                break
        return None

    def _allowed(self, node: Node, angle: float) -> bool:
        """Return whether the device can run a two-qubit gate with this angle."""
        name, target = node.step.operation.name, self._target
        if target is not None and name in target:
            if not target.instruction_supported(name, parameters=[angle]):
                return False
            if target.gate_has_angle_bounds(name):
                return target.supported_angle_bound(name, [angle])
        return name != "rzz" or _NATIVE_RZZ[0] <= angle <= _NATIVE_RZZ[1]

    def fold_rotation(self, qubit: int, gap: int, angles: Mapping[str, float]) -> bool:
        """Merge a one-qubit rotation with the nearest one-qubit gates, if no pulse is added."""
        generator = sum(angle * matrices(1)[LETTERS.index(p)] for p, angle in angles.items())
        rotation = linalg.expm(-0.5j * generator)
        return any(
            self._fold_along_axis(qubit, gap, direction, angles)
            or self._rewrite(qubit, gap, direction, rotation)
            for direction in (1, -1)
        )

    def _fold_along_axis(
        self, qubit: int, gap: int, direction: int, angles: Mapping[str, float]
    ) -> bool:
        """Add to the angle of an adjacent rotation about the same axis, which may be unbound."""
        nodes = self._timeline.walk(qubit, gap, direction)
        node = next((n for n in nodes if not n.step.is_wait), None)
        if node is None or len(angles) != 1:
            return False
        ((letter, angle),) = angles.items()
        if [gate.name for gate in self.operations(node)] != [f"r{letter.lower()}"]:
            return False
        self._add_angle(node, angle)
        return True

    def _rewrite(self, qubit: int, gap: int, direction: int, rotation: np.ndarray) -> bool:
        for run in self._runs(qubit, gap, direction):
            gates = [gate for node in run for gate in self.operations(node)]
            unitary = np.eye(2)
            for gate in gates:
                unitary = Operator(gate).data @ unitary
            if not _pulses(gates):  # changes of frame only: carry the rotation through them
                frame = unitary if direction == 1 else unitary.conj().T
                rotation = frame @ rotation @ frame.conj().T
                continue
            merged = unitary @ rotation if direction == 1 else rotation @ unitary
            circuit = OneQubitEulerDecomposer(_basis(gates))(merged)
            rewritten = [instruction.operation for instruction in circuit.data]
            if len(_pulses(rewritten)) > len(_pulses(gates)):
                return False
            self._replaced |= {node: [] for node in run} | {run[0]: rewritten}
            self.global_phase += circuit.global_phase
            return True
        return False

    def _runs(self, qubit: int, gap: int, direction: int) -> Iterator[list[Node]]:
        """Yield the unbroken runs of one-qubit gates that only waits separate from a gap.

        Measured gates and labelled ones end the search: their noise belongs to them as they are.
        """
        run: list[Node] = []
        for node in self._timeline.walk(qubit, gap, direction):
            if node.step.is_wait:
                if run:
                    yield run[::direction]
                run = []
            elif len(node.positions) == 1 and node.editable and node.matrix is not None:
                run.append(node)
            else:
                break
        if run:
            yield run[::direction]


def _axis(node: Node) -> SparsePauli:
    """Return the Pauli about which a two-qubit gate rotates; it is empty for any other gate."""
    letters = ROTATION_GATES.get(node.step.operation.name, "")
    return dict(zip(node.step.qubits, letters, strict=False))


def _pulses(gates: Sequence[Any]) -> list[str]:
    return [gate.name for gate in gates if gate.name not in DIAGONAL]


def _basis(gates: Sequence[Any]) -> str:
    """Return the Euler basis that keeps a transpiled circuit in its device's gates."""
    names = set(_pulses(gates))
    if names <= {"sx", "x"}:
        return "ZSXX" if "x" in names else "ZSX"
    return "ZXZ" if names <= {"sx", "x", "rx"} else "U"
