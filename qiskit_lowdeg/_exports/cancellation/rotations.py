"""How each significant rotation of one occurrence of a layer is undone, or why it is not."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._device.layer import DeviceLayer, SparsePauli
from qiskit_lowdeg._exports.cancellation.edits import ROTATION_GATES, Edits
from qiskit_lowdeg._exports.cancellation.gain import PlacedRotation
from qiskit_lowdeg._exports.cancellation.occurrences import Occurrence
from qiskit_lowdeg._exports.cancellation.timeline import Timeline
from qiskit_lowdeg._layer import kept_z_paulis
from qiskit_lowdeg._model.fitted import ROTATION, FittedBlock, LayerModel, Term
from qiskit_lowdeg._paulis import LETTERS
from qiskit_lowdeg._report.reported import unreliable
from qiskit_lowdeg._results.block_terms import block_terms

INCOMPLETE = "the circuit does not run the whole layer there, as it was measured"
UNTIMED = "an idle qubit's gates may run before or after the layer; put barriers around the layer"
NO_GATE = "no neighbouring one-qubit gate with bound angles can take it without another pulse"
NO_ANGLE = "no r{} on that pair can take it, nor can the one-qubit gates around a second gate there"
PARTLY = "it is undone in part; the rest needs another pulse beside the gates on that pair"
ENTANGLING = "undoing it takes another entangling gate"
FLAGGED = "its block is flagged in gates(), so the angle may be false"
TWIRLED = "it stands in a twirled box, where it acts as Pauli noise"


class Rotation(NamedTuple):
    """A significant coherent error exp(-i angle P / 2), on physical qubits."""

    pauli: str
    physical_qubits: tuple[int, ...]
    angle: float


class LayerRotations(NamedTuple):
    """A layer's significant rotations: those to undo, and those that may be false."""

    sound: list[Rotation]
    flagged: list[Rotation]


def significant_rotations(layer: DeviceLayer) -> LayerRotations:
    """Return a layer's significant rotations, the clearest first. The pass reads nothing else."""
    model = layer.model
    angles = {term: angle for term, angle in model.terms.items() if term.kind == ROTATION}
    for index in range(len(model.blocks)):
        own = block_terms(model, index).angles
        for place in np.flatnonzero(own.score > model.critical).tolist():
            angles[Term(ROTATION, (index,), (place + 1,))] = own[place]
    found = LayerRotations([], [])
    for term, angle in sorted(angles.items(), key=lambda item: -item[1].score):
        if angle.score > model.critical:
            qubits, letters = zip(*sorted(model.pauli_on_qubits(term).items()), strict=True)
            pauli = "".join(LETTERS[letter] for letter in letters)
            flags = " ".join(layer.flags[block] for block in term.blocks)
            if _is_measured_twice(model, term):
                flags = flags.replace("misfit", "")
            kept = found.flagged if unreliable(flags) or "strong" in flags else found.sound
            kept.append(Rotation(pauli, layer.physical(qubits), float(angle.value)))
    return found


def _is_measured_twice(model: LayerModel, term: Term) -> bool:
    """Whether twirled rows give an angle too. Its error bar then holds a misfit of the others."""
    block = model.blocks[term.blocks[0]]
    if len(term.blocks) > 1 or not isinstance(block, FittedBlock) or not block.twirled:
        return False
    return bool(block.twirled.not_adding_up) and term.paulis[0] in kept_z_paulis(block.model.block)


def acting(
    occurrence: Occurrence, rotations: Sequence[Rotation], used: Set[int]
) -> Iterator[tuple[Rotation, SparsePauli]]:
    """Yield the rotations that bear on an occurrence, each with the Pauli that it acts as.

    A qubit outside ``used`` stays in |0⟩, so a Z on it is the number 1: its ZZ with a neighbour is
    a Z rotation of that neighbour.
    """
    absent = occurrence.layer.gates_by_qubit.keys() - occurrence.nodes.keys()
    for rotation in rotations:
        factors = zip(rotation.physical_qubits, rotation.pauli, strict=True)
        pauli = {qubit: letter for qubit, letter in factors if qubit in used or letter != "Z"}
        if pauli.keys() & used and (pauli.keys() & occurrence.nodes or not pauli.keys() & absent):
            yield rotation, pauli


def _gap(
    timeline: Timeline, occurrence: Occurrence, qubit: int, letter: str, side: str
) -> int | None:
    """Return where a letter of a rotation acts on its qubit, if the circuit says so."""
    if qubit in occurrence.nodes:
        return occurrence.gap(qubit, side)
    if qubit not in occurrence.idle:
        return None
    if occurrence.moment is not None:
        return timeline.idle_gap(qubit, occurrence.moment, letter)
    gates = (node for nodes in occurrence.nodes.values() for node in nodes)
    gaps = (timeline.spectator_gap(qubit, gate, letter) for gate in gates)
    return next((gap for gap in gaps if gap is not None), None)


def place(
    timeline: Timeline, occurrence: Occurrence, pauli: SparsePauli, angle: float
) -> PlacedRotation:
    """Return a rotation of an occurrence with the place at which it acts."""
    gaps = {}
    for qubit, letter in pauli.items():
        if (gap := _gap(timeline, occurrence, qubit, letter, occurrence.layer.site)) is None:
            return PlacedRotation(pauli, angle, None)
        gaps[qubit] = gap
    return PlacedRotation(pauli, angle, gaps)


class Canceller:
    """Undoes the rotations of one occurrence."""

    def __init__(self, timeline: Timeline, edits: Edits, occurrence: Occurrence) -> None:
        self._edits, self._occurrence = edits, occurrence
        self._gap = partial(_gap, timeline, occurrence)

    def cancel(
        self, rotations: Sequence[Rotation], used: Set[int]
    ) -> Iterator[tuple[Rotation, SparsePauli, str]]:
        """Undo what can be undone, and yield each other rotation with its Pauli and the reason."""
        occurrence = self._occurrence
        present = (occurrence.nodes.keys() | occurrence.idle) & used
        by_support: dict[frozenset[int], list[tuple[Rotation, SparsePauli]]] = defaultdict(list)
        for rotation, pauli in acting(occurrence, rotations, used):
            if pauli.keys() <= present:
                by_support[frozenset(pauli)].append((rotation, pauli))
            else:
                yield rotation, pauli, INCOMPLETE if pauli.keys() <= used else ENTANGLING
        for terms in by_support.values():
            if not self._undo_together(terms):
                for rotation, pauli in terms:
                    if reason := self._undo_on_either_side(pauli, rotation.angle):
                        yield rotation, pauli, reason

    def _undo_together(self, terms: list[tuple[Rotation, SparsePauli]]) -> bool:
        """Undo a qubit's rotations about several axes as the one rotation that they are."""
        (qubit, *others), side = terms[0][1], self._occurrence.layer.site
        if others:
            return False
        angles: dict[str, float] = defaultdict(float)
        for rotation, pauli in terms:
            angles[pauli[qubit]] -= rotation.angle
        gaps = [self._gap(qubit, letter, side) for letter in angles]
        if len(angles) == 1 or None in gaps or gaps[0] is None:
            return False
        return self._edits.fold_rotation(qubit, gaps[0], angles)

    def _undo_on_either_side(self, pauli: SparsePauli, angle: float) -> str | None:
        """Try the other side of the gates too: ZZ after a CX, say, is a plain Z before it."""
        layer = self._occurrence.layer
        reason = self._undo(pauli, angle, layer.site)
        if reason and (moved := layer.across(pauli)):
            image, sign = moved
            if not self._undo(image, sign * angle, "before" if layer.site == "after" else "after"):
                return None
        return reason

    def _undo(self, pauli: SparsePauli, angle: float, side: str) -> str | None:
        """Insert the inverse rotation on one side of the gates, or return why that fails."""
        letters = "".join(pauli.values())
        gate = next((p for p in ROTATION_GATES.values() if letters in (p, p[::-1])), None)
        if len(letters) > 1 and gate is None:
            return ENTANGLING
        gaps = {}
        for qubit, letter in pauli.items():
            if (gap := self._gap(qubit, letter, side)) is None:
                return UNTIMED
            gaps[qubit] = gap
        if gate is not None:
            folded = self._edits.fold_into_gate(pauli, gaps, -angle)
            return None if folded else NO_ANGLE.format(gate.lower())
        ((qubit, gap),) = gaps.items()
        if letters != "Z":
            return None if self._edits.fold_rotation(qubit, gap, {letters: -angle}) else NO_GATE
        self._edits.add_z(qubit, gap, -angle)
        return None
