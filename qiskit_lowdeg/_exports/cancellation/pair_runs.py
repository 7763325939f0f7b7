"""Successive gates on one pair, whose two-qubit errors the one-qubit gates among them can undo.

Every pulse stays where it is, so a schedule and the pulses' own measured errors stay valid. Only
the Z rotations between the pulses change, and the angles of pulses that have any. Neighbouring runs
share the pulses between them; each refit keeps the product of all that it touches.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._device.layer import DeviceLayer, SparsePauli
from qiskit_lowdeg._exports.cancellation.edits import Edits
from qiskit_lowdeg._exports.cancellation.occurrences import Occurrence
from qiskit_lowdeg._exports.cancellation.refit import EXACT, LEAST_GAIN, FixedGate, Turn, refit
from qiskit_lowdeg._exports.cancellation.rotations import LayerRotations, Rotation
from qiskit_lowdeg._exports.cancellation.timeline import Node, Timeline
from qiskit_lowdeg._paulis import LETTERS, matrices

#: A longer run is refitted in parts, since each gate doubles the number of echoes to try. A part
#: holds two rotations, and the last may hold three.
_PART, _LAST_PART = 4, 6
#: The pulses with angles: in order of time, the axis of each and its index among the parameters.
_ANGLES = {"rx": [("X", 0)], "ry": [("Y", 0)], "u": [("Z", 2), ("Y", 0), ("Z", 1)]}


class RefittedGate(NamedTuple):
    """What a refit did for one gate.

    Attributes:
        rotations: The gate's rotations that it took on.
        exact: Whether it undid all that it took on.
        remainder: The Paulis and angles that stand for its whole run's error, just after the gate.
    """

    rotations: list[Rotation]
    exact: bool
    remainder: list[tuple[SparsePauli, float]]


class _FreeAngle(NamedTuple):
    """An angle as the refit sees it, and what writes a new value into the circuit."""

    turn: Turn
    set: Callable[[float], None]


def refit_pair_runs(
    timeline: Timeline,
    edits: Edits,
    occurrences: Sequence[Occurrence],
    rotations: Mapping[DeviceLayer, LayerRotations],
) -> dict[Node, RefittedGate]:
    """Undo what the runs' own one-qubit gates can, and return the gates that this concerns."""
    return _PairRuns(timeline, edits, occurrences, rotations).refit()


class _PairRuns:
    def __init__(
        self,
        timeline: Timeline,
        edits: Edits,
        occurrences: Sequence[Occurrence],
        rotations: Mapping[DeviceLayer, LayerRotations],
    ) -> None:
        self._timeline, self._edits = timeline, edits
        #: The gates that were measured as one with their neighbours, so nothing may come between.
        self._joined: set[Node] = set()
        #: The side and the rotations of each measured gate that a refit can allow for.
        self._errors: dict[Node, tuple[str, list[Rotation]]] = {}
        self._refitted: dict[Node, RefittedGate] = {}
        by_support = {layer: _by_support(layer, found.sound) for layer, found in rotations.items()}
        for occurrence in occurrences:
            layer = occurrence.layer
            self._joined.update(
                node for nodes in occurrence.nodes.values() if len(nodes) > 1 for node in nodes
            )
            doubtful = {q for r in rotations[layer].flagged for q in r.physical_qubits}
            for node, *_ in occurrence.nodes.values():
                qubits = frozenset(node.positions)
                # A gate with an angle takes its own over-rotation.
                fixed = node.matrix is not None and not getattr(node.step.operation, "params", None)
                if fixed and node not in self._joined and not qubits & doubtful:
                    self._errors[node] = layer.site, by_support[layer].get(qubits, [])

    def refit(self) -> dict[Node, RefittedGate]:
        for run in self._runs():
            while run:
                size = _PART if len(run) > _LAST_PART else _LAST_PART
                part, run = run[:size], run[size:]
                if len(part) > 1 and any(self._errors[node][1] for node in part):
                    self._refit(part)
        return self._refitted

    def _runs(self) -> Iterator[list[Node]]:
        """Yield the measured gates on each pair that only known one-qubit gates separate."""
        seen: set[Node] = set()
        for node in self._timeline.nodes:
            if len(node.positions) == 2 and node in self._errors and node not in seen:
                run = [node]
                while True:
                    first, second = (self._next_gate(run[-1], qubit) for qubit in node.positions)
                    if first is None or first is not second or first not in self._errors:
                        break
                    run.append(first)
                seen.update(run)
                yield run

    def _next_gate(self, node: Node, qubit: int) -> Node | None:
        wire = self._timeline.wires[qubit]
        end = self._reach(qubit, node.positions[qubit] + 1, 1)
        return wire[end] if end < len(wire) else None

    def _reach(self, qubit: int, gap: int, direction: int) -> int:
        """Return the farthest gap that only waits and known one-qubit gates separate from one."""
        for node in self._timeline.walk(qubit, gap, direction):
            if not node.step.is_wait and (
                len(node.positions) > 1 or node in self._joined or node.matrix is None
            ):
                break
            gap += direction
        return gap

    def _refit(self, run: list[Node]) -> None:
        pair = run[0].step.qubits
        parts = list(self._parts(run, pair))
        found = refit([self._fixed(p, pair) if isinstance(p, Node) else p.turn for p in parts])
        nodes = [p for p in parts if isinstance(p, Node) and p not in self._refitted]
        errors = {node: self._errors[node][1] for node in nodes if node in self._errors}
        # The errors may cancel each other already, as after an earlier run has passed on a flip.
        separate = sum(r.angle**2 / 4 for rotations in errors.values() for r in rotations)
        if found.after > (1 - LEAST_GAIN) * max(found.before, separate):
            return
        if found.after < found.before:
            free = (part for part in parts if isinstance(part, _FreeAngle))
            for part, angle in zip(free, found.angles, strict=True):
                part.set(float(angle))
            self._edits.global_phase += found.phase
        remainder = [
            ({q: LETTERS[k] for i, q in enumerate(pair) if (k := index // 4**i % 4)}, angle)
            for index, angle in enumerate(found.remainder)
            if index and found.after > EXACT
        ]
        last = [node for node in run if errors[node]][-1]
        for node, rotations in errors.items():
            own = remainder if node is last else []
            self._refitted[node] = RefittedGate(rotations, not remainder, own)

    def _parts(self, run: list[Node], pair: tuple[int, ...]) -> Iterator[Node | _FreeAngle]:
        """Yield, in order of time, the gates that stay and the angles that may change."""
        for place, qubit in enumerate(pair):
            end = run[0].positions[qubit]
            yield from self._one_qubit_parts(qubit, place, self._reach(qubit, end, -1))
        for node in run:
            yield node
            for place, qubit in enumerate(pair):
                yield from self._one_qubit_parts(qubit, place, node.positions[qubit] + 1)
        for place, qubit in enumerate(pair):
            end = self._reach(qubit, run[-1].positions[qubit] + 1, 1)
            if path := self._path_of_flip(qubit, end):
                flip = Turn(4**place, 0.0, tunable=False)
                yield _FreeAngle(flip, partial(self._flip, qubit, path))

    def _one_qubit_parts(self, qubit: int, place: int, start: int) -> Iterator[Node | _FreeAngle]:
        """Yield the pulses that follow a gap, with a Z rotation on each side of each."""
        edits, end = self._edits, self._reach(qubit, start, 1)

        def z_rotation(gaps: range) -> _FreeAngle:
            turn = Turn(3 * 4**place, edits.z_angle(qubit, gaps))
            return _FreeAngle(turn, partial(edits.set_z, qubit, gaps))

        for node in self._timeline.wires[qubit][start:end]:
            if _is_frame_or_wait(node):
                continue
            yield z_rotation(range(start, node.positions[qubit] + 1))
            start = node.positions[qubit] + 1
            if node.step.operation.name in _ANGLES and node.editable:
                for letter, index in _ANGLES[node.step.operation.name]:
                    angle = float(edits.operations(node)[0].params[index])
                    turn = Turn(LETTERS.index(letter) * 4**place, angle)
                    yield _FreeAngle(turn, partial(edits.set_angle, node, index=index))
            else:
                yield node
        yield z_rotation(range(start, end + 1))

    def _fixed(self, node: Node, pair: tuple[int, ...]) -> FixedGate:
        """Return a gate as matrices on a pair, whose first qubit is the least significant."""
        ideal, qubits = np.asarray(node.matrix), node.step.qubits
        if len(qubits) == 1:
            ideal = np.kron(np.eye(2), ideal)
        if qubits[0] != pair[0]:
            ideal = ideal.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
        site, rotations = self._errors.get(node, ("after", []))
        if not rotations:
            return FixedGate(ideal, ideal)
        generator = np.zeros((4, 4), complex)
        for letters, support, angle in rotations:
            factors = zip(letters, support, strict=True)
            index = sum(LETTERS.index(letter) * 4 ** pair.index(q) for letter, q in factors)
            generator += angle * matrices(2)[index]
        if site == "before":
            generator = ideal @ generator @ ideal.conj().T
        sizes = np.abs(np.einsum("pij,ji->p", matrices(2), generator))
        axis = int(sizes.argmax()) if len(qubits) == 2 else 0
        return FixedGate(
            ideal, linalg.expm(-0.5j * generator) @ ideal, axis, node in self._refitted
        )

    def _path_of_flip(self, qubit: int, gap: int) -> list[Node]:
        """Return the gates that an X at a gap meets, up to a pulse that takes it up; none if none.

        An echo leaves such an X. A qubit that has no pulse between two runs passes it on.
        """
        path = []
        for node in self._timeline.walk(qubit, gap, 1):
            if _is_frame_or_wait(node):
                continue
            name = node.step.operation.name
            path.append(node)
            if node in self._joined or node.matrix is None:
                break
            if name == "sx" or (name == "rx" and node.editable):
                return path
            if name not in ("cz", "x"):
                break
        return []

    def _flip(self, qubit: int, path: list[Node], angle: float) -> None:
        """Insert Rx(±π) just before a path, by carrying it to the pulse at the path's end."""
        if abs(angle) < math.pi / 2:
            return
        edits = self._edits
        for node, following in pairwise(path):
            gaps = range(node.positions[qubit] + 1, following.positions[qubit] + 1)
            edits.set_z(qubit, gaps, -edits.z_angle(qubit, gaps))
            for partner in node.positions.keys() - {qubit}:  # a CZ turns X into XZ; Z is i Rz(π)
                edits.add_z(partner, node.positions[partner] + 1, math.pi)
                edits.global_phase += math.pi / 2
        pulse = path[-1]
        if pulse.step.operation.name == "rx":
            before = edits.operations(pulse)[0].params[0]
            shift = -math.copysign(math.pi, before)  # towards the shorter pulse
            edits.set_angle(pulse, before + shift)
            edits.global_phase += (shift - angle) / 2
        else:  # sx Rx(π) = Rz(π) sx Rz(π), and likewise for -π
            edits.add_z(qubit, pulse.positions[qubit], math.pi)
            edits.add_z(qubit, pulse.positions[qubit] + 1, angle)


def _is_frame_or_wait(node: Node) -> bool:
    is_frame = node.step.operation.name == "rz" and node.editable and node.matrix is not None
    return is_frame or node.step.is_wait


def _by_support(
    layer: DeviceLayer, rotations: Sequence[Rotation]
) -> dict[frozenset[int], list[Rotation]]:
    """Return the rotations on each set of qubits, but none that an ``rz`` alone can undo."""
    found = defaultdict(list)
    for rotation in rotations:
        pauli = dict(zip(rotation.physical_qubits, rotation.pauli, strict=True))
        moved, _ = layer.across(pauli) or (pauli, 1)
        if rotation.angle and "Z" not in (rotation.pauli, "".join(moved.values())):
            found[frozenset(rotation.physical_qubits)].append(rotation)
    return found
