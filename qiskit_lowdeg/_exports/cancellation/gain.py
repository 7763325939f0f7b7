"""The infidelity that small rotations cause in a whole circuit.

Carried through the ideal gates to one place, the rotations add up to one, exp(-i Σ θ_P P / 2),
whose process infidelity is Σ θ_P² / 4 to leading order. The gates spread each Pauli over ever more
qubits. A part that has grown wide or small is no longer followed: it keeps its θ², but is taken not
to interfere with later rotations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._device.layer import SparsePauli
from qiskit_lowdeg._exports.cancellation.timeline import Node, Timeline
from qiskit_lowdeg._paulis import LETTERS, unitary_ptm

#: The most qubits on which a Pauli is followed.
_WIDEST = 4
#: A part is not followed below this share of the largest single angle.
_SMALLEST = 0.03


class PlacedRotation(NamedTuple):
    """A rotation, with the gap at which it acts on each qubit, if that is known."""

    pauli: SparsePauli
    angle: float
    gaps: dict[int, int] | None


class PredictedGain(NamedTuple):
    """The process infidelity that the measured rotations cause, without and with the pass."""

    before: float
    after: float


def infidelity(parts: Iterable[tuple[Timeline, Sequence[PlacedRotation]]]) -> float:
    """Return the infidelity of a circuit's parts, whose rotations are taken not to interfere."""
    return abs(math.expm1(-sum(_squared_angle(*part) for part in parts if part[1]) / 4))


def _squared_angle(timeline: Timeline, rotations: Sequence[PlacedRotation]) -> float:
    total = _RotationSum(_SMALLEST * max(abs(rotation.angle) for rotation in rotations))
    in_time = sorted(timeline.nodes, key=lambda node: node.time)
    order = {node: index for index, node in enumerate(in_time)}
    following: dict[int, list[PlacedRotation]] = defaultdict(list)
    for rotation in rotations:
        if rotation.gaps is None:
            total.dropped += rotation.angle**2
        else:
            earlier = [order[timeline.wires[q][gap - 1]] for q, gap in rotation.gaps.items() if gap]
            following[max(earlier, default=-1)].append(rotation)
    for index in range(-1, max(following, default=-1) + 1):
        if index >= 0:
            total.carry_through(in_time[index])
        for rotation in following.get(index, ()):
            total.add(rotation.pauli, rotation.angle)
    return total.squared_angle()


class _RotationSum:
    """The angles θ_P. Those on one set of qubits are an array with an axis of X, Y, Z for each."""

    def __init__(self, smallest: float) -> None:
        self._smallest = smallest
        self._angles: dict[tuple[int, ...], np.ndarray] = {}
        self._supports: dict[int, set[tuple[int, ...]]] = defaultdict(set)
        #: The one-qubit gates that each qubit has met since its last two-qubit gate. The angles
        #: are those before these gates, which thus cost no work.
        self._pending: dict[int, np.ndarray] = defaultdict(lambda: np.eye(2))
        self.dropped = 0.0

    def squared_angle(self) -> float:
        return self.dropped + sum(float(np.vdot(part, part)) for part in self._angles.values())

    def add(self, pauli: SparsePauli, angle: float) -> None:
        support, part = tuple(sorted(pauli)), np.array(angle)
        for qubit in support:
            axis = unitary_ptm(self._pending[qubit])[LETTERS.index(pauli[qubit]), 1:]
            part = np.multiply.outer(part, axis)
        self._put(support, part + self._angles.get(support, 0))

    def carry_through(self, node: Node) -> None:
        qubits = node.step.qubits
        if node.step.is_wait:
            return
        if node.matrix is None:  # a measurement, control flow, or an unbound angle
            self.dropped += sum(float(np.vdot(part, part)) for _, part in self._take(qubits))
        elif len(qubits) == 1:
            self._pending[qubits[0]] = node.matrix @ self._pending[qubits[0]]
        else:
            earlier = np.kron(*(self._pending.pop(qubit, np.eye(2)) for qubit in qubits[::-1]))
            self._entangle(qubits[::-1], unitary_ptm(node.matrix @ earlier))

    def _entangle(self, pair: tuple[int, ...], transfer: np.ndarray) -> None:
        """Apply a gate to the Paulis on a pair, for each set of other qubits that they reach."""
        letters: dict[bool, slice | int] = {True: slice(1, 4), False: 0}
        by_others: dict[tuple[int, ...], np.ndarray] = {}
        for support, part in self._take(pair):
            others = tuple(qubit for qubit in support if qubit not in pair)
            if others not in by_others:
                by_others[others] = np.zeros((4, 4) + (3,) * len(others))
            axes = [support.index(qubit) for qubit in (*pair, *others) if qubit in support]
            index = tuple(letters[qubit in support] for qubit in pair)
            by_others[others][index] = part.transpose(axes)
        for others, parts in by_others.items():
            images = (transfer @ parts.reshape(16, -1)).reshape(parts.shape)
            for touched in pair[:1], pair[1:], pair:
                part = images[tuple(letters[qubit in touched] for qubit in pair)]
                qubits, size = (*touched, *others), float(np.vdot(part, part))
                if len(qubits) > _WIDEST or size < self._smallest**2:
                    self.dropped += size
                else:
                    support = tuple(sorted(qubits))
                    self._put(support, part.transpose([qubits.index(qubit) for qubit in support]))

    def _put(self, support: tuple[int, ...], part: np.ndarray) -> None:
        self._angles[support] = part
        for qubit in support:
            self._supports[qubit].add(support)

    def _take(self, qubits: Sequence[int]) -> list[tuple[tuple[int, ...], np.ndarray]]:
        """Remove and return the parts that touch these qubits."""
        supports = {support for qubit in qubits for support in self._supports[qubit]}
        for support in supports:
            for qubit in support:
                self._supports[qubit].remove(support)
        return [(support, self._angles.pop(support)) for support in supports]
