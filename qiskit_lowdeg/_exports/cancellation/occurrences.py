"""Where the gates of measured layers stand in a circuit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from qiskit_lowdeg._circuits.steps import gate_key
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._exports.cancellation.timeline import Node, Timeline

#: For each qubit of some blocks, the circuit's nodes that are those blocks' gates.
_Match = dict[int, list[Node]]


@dataclass
class Occurrence:
    """Blocks of one measured layer that run together in a circuit.

    Attributes:
        layer: The measured layer.
        nodes: For each qubit of the blocks that were found, their gates.
        moment: The index of the circuit's layer of two-qubit gates, if they are in one.
        idle: The qubits that wait here as they did in the measurement. There are none unless the
            whole layer was found.
    """

    layer: DeviceLayer
    nodes: _Match
    moment: int | None = None
    idle: set[int] = field(default_factory=set)

    def gap(self, qubit: int, side: str) -> int:
        """Return the gap just ``"before"`` or just ``"after"`` the gates on a qubit."""
        nodes = self.nodes[qubit]
        return nodes[0].positions[qubit] if side == "before" else nodes[-1].positions[qubit] + 1

    def claim(self) -> Occurrence:
        """Mark the gates as measured, so that no other occurrence takes or alters them."""
        for nodes in self.nodes.values():
            for node in nodes:
                node.measured = True
        return self


def find_occurrences(timeline: Timeline, layers: Sequence[DeviceLayer]) -> Iterator[Occurrence]:
    """Yield the occurrences. No gate, and no qubit's wait for a layer, is in two of them.

    A gate that was measured in several layers goes to the one that has most gates in common with
    the circuit there, then to the one that lacks fewest, and then to the widest.
    """
    # Each block is looked up by its first two-qubit gate, or else by its first gate.
    starts: dict[Hashable, list[tuple[DeviceLayer, tuple[int, ...]]]] = defaultdict(list)
    for layer in layers:
        entangling = [gate for gate in layer.gates if gate.is_two_qubit_gate]
        for block in layer.gate_blocks:
            if gates := [gate for gate in entangling or layer.gates if gate.qubits[0] in block]:
                starts[gate_key(gates[0])].append((layer, block))

    def candidates(nodes: Iterable[Node], moment: int | None) -> list[Occurrence]:
        found: dict[DeviceLayer, _Match] = defaultdict(dict)
        for node in nodes:
            for layer, block in starts.get(node.key, []):
                if block[0] not in found[layer]:
                    found[layer].update(_match(timeline, layer, block, node))
        return [Occurrence(layer, match, moment) for layer, match in found.items() if match]

    waited: set[tuple[int, Hashable]] = set()
    for moment, nodes in enumerate(timeline.layers):
        while options := candidates(nodes, moment):
            for option in options:
                _add_one_qubit_blocks(timeline, option, moment)
            best = max(options, key=_resemblance).claim()
            if len(best.nodes) == len(best.layer.gates_by_qubit):
                _add_idle_qubits(timeline, best, moment, waited)
            yield best
    # A layer without two-qubit gates is sought among the gates that can run at the same time.
    together: dict[Hashable, list[Node]] = defaultdict(list)
    for node in timeline.nodes:
        if len(node.step.qubits) == 1 and node.step.is_gate:
            together[node.time].append(node)
    for time, nodes in together.items():
        while options := candidates(nodes, None):
            best = max(options, key=_resemblance).claim()
            if len(best.nodes) == len(best.layer.gates_by_qubit):
                others = (timeline.wires.keys() & best.layer.qubits) - best.nodes.keys()
                best.idle = {qubit for qubit in others if (qubit, time) not in waited}
                waited.update((qubit, time) for qubit in best.idle)
            yield best


def _resemblance(occurrence: Occurrence) -> tuple[int, int, int]:
    layer = occurrence.layer
    gates = sum(map(len, occurrence.nodes.values()))
    return gates, len(occurrence.nodes) - len(layer.gates_by_qubit), len(layer.qubits)


def _match(timeline: Timeline, layer: DeviceLayer, block: tuple[int, ...], start: Node) -> _Match:
    """Return a block's gates, if they stand around ``start`` with nothing else between them."""
    found: _Match = {}
    pending = [(q, start, layer.gates_by_qubit[q].index(start.key)) for q in start.positions]
    while pending:
        qubit, node, index = pending.pop()
        if qubit in found:
            if found[qubit][index] is not node:
                return {}
            continue
        keys = layer.gates_by_qubit[qubit]
        nodes = [
            *_gates_beside(timeline, node, qubit, -1, index)[::-1],
            node,
            *_gates_beside(timeline, node, qubit, 1, len(keys) - index - 1),
        ]
        if [node.key for node in nodes] != keys or any(node.measured for node in nodes):
            return {}
        found[qubit] = nodes
        for place, node in enumerate(nodes):
            repeat = keys[:place].count(node.key)
            for other in node.positions.keys() - {qubit}:
                places = [i for i, key in enumerate(layer.gates_by_qubit[other]) if key == node.key]
                pending.append((other, node, places[repeat]))
    return found if len(found) == len(block) else {}


def _gates_beside(
    timeline: Timeline, node: Node, qubit: int, direction: int, count: int
) -> list[Node]:
    """Return up to ``count`` instructions on one side of a node, passing over waits."""
    wire, position = timeline.wires[qubit], node.positions[qubit] + direction
    found: list[Node] = []
    while len(found) < count and 0 <= position < len(wire):
        if not wire[position].step.is_wait:
            found.append(wire[position])
        position += direction
    return found


def _add_one_qubit_blocks(timeline: Timeline, occurrence: Occurrence, moment: int) -> None:
    """Add the one-qubit gates that the layer has beside its two-qubit gates."""
    layer = occurrence.layer
    for block in layer.gate_blocks:
        if len(block) == 1 and (qubit := block[0]) in timeline.wires:
            for position in timeline.window(qubit, moment)[:-1]:
                node = timeline.wires[qubit][position]
                first = node.key == layer.gates_by_qubit[qubit][0]
                if first and (match := _match(timeline, layer, block, node)):
                    occurrence.nodes.update(match)
                    break


def _add_idle_qubits(
    timeline: Timeline, occurrence: Occurrence, moment: int, waited: set[tuple[int, Hashable]]
) -> None:
    moments = {
        node.follows
        for nodes in occurrence.nodes.values()
        for node in nodes
        if node.step.is_two_qubit_gate
    }
    for qubit in (timeline.wires.keys() & occurrence.layer.qubits) - occurrence.nodes.keys():
        waits = {(qubit, index) for index in moments}
        if timeline.window(qubit, moment) and not waits & waited:
            occurrence.idle.add(qubit)
            waited |= waits
