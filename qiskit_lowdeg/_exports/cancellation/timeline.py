"""A circuit as the sequence of instructions that each qubit meets."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from qiskit_lowdeg._circuits.layers import group_into_layers
from qiskit_lowdeg._circuits.steps import Step, gate_key, matrix_of
from qiskit_lowdeg._paulis import LETTERS, matrices

#: Operations that commute with Z on each of their qubits, whatever their parameters.
DIAGONAL = frozenset(["rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "cz", "cp", "crz", "rzz"])
#: The axis of each common operation that has one, which spares building its matrix.
_AXES = dict.fromkeys([*DIAGONAL, "measure"], "Z") | {"x": "X", "sx": "X", "rx": "X", "ry": "Y"}


@dataclass(eq=False)
class Node:
    """One instruction of the circuit.

    Attributes:
        step: The instruction as it was given.
        positions: Its index on the wire of each of its qubits.
        follows: The latest layer of two-qubit gates that it belongs to or must come after.
        precedes: The earliest that it belongs to or must come before.
        time: Its place in an order of execution: ``follows``, and then the number of pulses and
            waits that have run since that layer, if each starts as early as it can.
        measured: Whether it was recognised as a gate of a measured layer.
    """

    step: Step
    positions: dict[int, int] = field(default_factory=dict)
    follows: float = -math.inf
    precedes: float = math.inf
    time: tuple[float, int] = (-math.inf, 0)
    measured: bool = False

    @cached_property
    def key(self) -> Hashable:
        """What identifies the gate."""
        return gate_key(self.step)

    @cached_property
    def matrix(self) -> np.ndarray | None:
        """Its unitary, if it is a gate on one or two qubits and has no unbound angle."""
        step = self.step
        return matrix_of(step.operation) if step.is_gate and len(step.qubits) <= 2 else None

    @property
    def editable(self) -> bool:
        """Whether it may be rewritten. A measured or labelled gate has its own noise, as it is."""
        return not (self.measured or getattr(self.step.operation, "label", None))

    @property
    def takes_time(self) -> bool:
        """Whether it is neither a barrier nor a change of frame."""
        name = self.step.operation.name
        return name != "barrier" and not (name in DIAGONAL and len(self.positions) == 1)

    @property
    def marks_a_wait(self) -> bool:
        """Whether it is an ``id`` or a ``delay``."""
        return self.step.is_wait and self.takes_time

    def commutes(self, qubit: int, letter: str) -> bool:
        """Whether it commutes with a Pauli on one of its qubits."""
        step = self.step
        if step.is_wait:
            return True
        if step.operation.name in _AXES:
            return letter == _AXES[step.operation.name]
        if (matrix := self.matrix) is None:
            return False
        pauli = matrices(len(step.qubits))[LETTERS.index(letter) * 4 ** step.qubits.index(qubit)]
        return np.allclose(matrix @ pauli, pauli @ matrix)


class Timeline:
    """The instructions of a circuit, by qubit and by layer.

    *Gap* i of a wire is the place just before its node i.

    Attributes:
        nodes: Every instruction, in the order given.
        wires: The nodes on each qubit.
        layers: The two-qubit gates of each layer, the earliest layer first.
    """

    def __init__(self, steps: Sequence[Step], qubits: Iterable[int]) -> None:
        self.nodes = [Node(step) for step in steps]
        self.wires: dict[int, list[Node]] = {qubit: [] for qubit in qubits}
        for node in self.nodes:
            for qubit in node.step.qubits:
                node.positions[qubit] = len(self.wires[qubit])
                self.wires[qubit].append(node)
        self.layers = [[self.nodes[i] for i in group] for group in group_into_layers(steps)]
        for index, layer in enumerate(self.layers):
            for node in layer:
                node.follows = node.precedes = index
        latest: dict[int, tuple[float, int]] = defaultdict(lambda: (-math.inf, 0))
        for node in self.nodes:
            follows, count = max((latest[qubit] for qubit in node.positions), default=node.time)
            node.time = max((node.follows, 0), (follows, count + node.takes_time))
            node.follows = node.time[0]
            latest.update(dict.fromkeys(node.positions, node.time))
        earliest: dict[int, float] = defaultdict(lambda: math.inf)
        for node in reversed(self.nodes):
            node.precedes = min([node.precedes, *(earliest[qubit] for qubit in node.positions)])
            earliest.update(dict.fromkeys(node.positions, node.precedes))
        self._spectator_gaps: dict[tuple[int, int, str], dict[Node, int]] = {}

    def walk(self, qubit: int, gap: int, direction: int) -> Iterator[Node]:
        """Yield a wire's nodes from a gap onwards (1) or backwards (-1)."""
        wire = self.wires[qubit]
        positions = range(gap, len(wire)) if direction == 1 else range(gap - 1, -1, -1)
        return (wire[position] for position in positions)

    def window(self, qubit: int, layer: float) -> range:
        """Return the gaps in which a qubit may be during a layer; none if it is in that layer."""
        wire = self.wires[qubit]
        first = bisect_right(wire, layer, key=lambda node: node.precedes)
        last = bisect_left(wire, layer, key=lambda node: node.follows)
        return range(first, last + 1)

    def idle_gap(self, qubit: int, layer: int, letter: str) -> int | None:
        """Return a gap at which a Pauli acts as it does while the qubit waits for a layer.

        The circuit does not say whether the qubit's one-qubit gates run before or after that wait,
        unless barriers separate them from it, or an ``id`` or a ``delay`` marks it. If that is open
        and it matters, there is no such gap.
        """
        wire, gaps = self.wires[qubit], self.window(qubit, layer)
        first, last = gaps[0], gaps[-1]
        marks = [i for i in range(first, last) if wire[i].marks_a_wait]
        start = wire[first - 1].follows if first else -math.inf
        end = wire[last].precedes if last < len(wire) else math.inf
        layers_spanned = min(end, len(self.layers)) - max(start, -1) - 1
        if marks and len(marks) >= layers_spanned:
            first, last = marks[0] + 1, marks[-1]
        return first if all(node.commutes(qubit, letter) for node in wire[first:last]) else None

    def spectator_gap(self, qubit: int, gate: Node, letter: str) -> int | None:
        """Return a gap at which a Pauli acts as it does while another qubit has a one-qubit gate.

        The two qubits keep step only at the barriers and gates that they share. Between two of
        these, either the spectator does nothing that matters to the Pauli, or it has an ``id`` or
        a ``delay`` for each of the other's pulses. Otherwise there is no such gap.
        """
        key = (qubit, gate.step.qubits[0], letter)
        if key not in self._spectator_gaps:
            self._spectator_gaps[key] = dict(self._gaps_of_spectator(*key))
        return self._spectator_gaps[key].get(gate)

    def _gaps_of_spectator(
        self, qubit: int, driven: int, letter: str
    ) -> Iterator[tuple[Node, int]]:
        wire, other = self.wires[qubit], self.wires[driven]
        shared = [(n.positions[qubit], n.positions[driven]) for n in wire if driven in n.positions]
        bounds = [(-1, -1), *shared, (len(wire), len(other))]
        for (start, other_start), (end, other_end) in pairwise(bounds):
            own, gates = wire[start + 1 : end], other[other_start + 1 : other_end]
            pulses = [node for node in gates if node.takes_time]
            marks = [node.positions[qubit] + 1 for node in own if node.marks_a_wait]
            if marks and len(marks) == len(pulses):
                yield from zip(pulses, marks, strict=True)
            elif all(n.commutes(qubit, letter) and not n.step.is_two_qubit_gate for n in own):
                yield from ((gate, start + 1) for gate in gates)
