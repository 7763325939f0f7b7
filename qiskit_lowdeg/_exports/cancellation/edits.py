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
from scipy import linalg

from qiskit_lowdeg._circuits.steps import Step, matrix_of
from qiskit_lowdeg._exports.cancellation.timeline import DIAGONAL, Node, Timeline
from qiskit_lowdeg._paulis import LETTERS, matrices

#: The angles of ``rzz`` that IBM's devices run.
_NATIVE_RZZ = (0.0, math.pi / 2)


class Edits:
    """The corrections to one circuit. Every angle θ stands for exp(-iθP/2).

    Attributes:
        global_phase: What the rewritten one-qubit gates add to the circuit's.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._replaced: dict[Node, list[Any]] = {}
        self._z_angles: dict[tuple[int, int], float] = defaultdict(float)
        self._rzz_pairs = {
            frozenset(node.positions)
            for node in timeline.nodes
            if node.step.operation.name == "rzz"
        }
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

    def fold_zz(self, gaps: Mapping[int, int], angle: float) -> bool:
        """Add a ZZ rotation to an ``rzz`` on that pair which it can reach, if there is one."""
        if frozenset(gaps) not in self._rzz_pairs:
            return False
        lowest, highest = _NATIVE_RZZ
        for direction in -1, 1:
            node, other = (self._nearest_rzz(gaps, qubit, direction) for qubit in gaps)
            if node is not None and node is other:
                before = self.operations(node)[0].params[0]
                native = isinstance(before, (int, float)) and lowest <= before <= highest
                if not native or lowest <= before + angle <= highest:
                    self._add_angle(node, angle)
                    return True
        return False

    def _nearest_rzz(self, gaps: Mapping[int, int], qubit: int, direction: int) -> Node | None:
        """Return the first ``rzz`` on a pair, if a Z on one of its qubits can be commuted there."""
        for node in self._walk(qubit, gaps[qubit], direction):
            if node.step.operation.name == "rzz" and node.positions.keys() == gaps.keys():
                return node
            if not node.commutes(qubit, "Z"):
                break
        return None

    def _add_angle(self, node: Node, angle: float) -> None:
        gate = self.operations(node)[0]
        self.replace(node, gate.base_class(gate.params[0] + angle, label=gate.label))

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
        node = next((n for n in self._walk(qubit, gap, direction) if not n.step.is_wait), None)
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
        for node in self._walk(qubit, gap, direction):
            step = node.step
            if step.is_wait:
                if run:
                    yield run[::direction]
                run = []
            elif (
                step.is_gate
                and len(step.qubits) == 1
                and not (node.measured or getattr(step.operation, "label", None))
                and matrix_of(step.operation) is not None
            ):
                run.append(node)
            else:
                break
        if run:
            yield run[::direction]

    def _walk(self, qubit: int, gap: int, direction: int) -> Iterator[Node]:
        wire = self._timeline.wires[qubit]
        positions = range(gap, len(wire)) if direction == 1 else range(gap - 1, -1, -1)
        return (wire[position] for position in positions)


def _pulses(gates: Sequence[Any]) -> list[str]:
    return [gate.name for gate in gates if gate.name not in DIAGONAL]


def _basis(gates: Sequence[Any]) -> str:
    """Return the Euler basis that keeps a transpiled circuit in its device's gates."""
    names = set(_pulses(gates))
    if names <= {"sx", "x"}:
        return "ZSXX" if "x" in names else "ZSX"
    return "ZXZ" if names <= {"sx", "x", "rx"} else "U"
