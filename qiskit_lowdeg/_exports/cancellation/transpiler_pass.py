"""The pass, and its record of what it left."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PropertySet, Target, TransformationPass
from samplomatic import Twirl
from samplomatic.utils import get_annotation

from qiskit_lowdeg._circuits.steps import Step, describe, steps_of
from qiskit_lowdeg._device.sources import Estimates, estimates_of_gates
from qiskit_lowdeg._exports.cancellation.edits import Edits
from qiskit_lowdeg._exports.cancellation.gain import PlacedRotation, PredictedGain, infidelity
from qiskit_lowdeg._exports.cancellation.occurrences import find_occurrences
from qiskit_lowdeg._exports.cancellation.pair_runs import RefittedGate, refit_pair_runs
from qiskit_lowdeg._exports.cancellation.rotations import (
    FLAGGED,
    PARTLY,
    TWIRLED,
    Canceller,
    Rotation,
    acting,
    place,
    significant_rotations,
)
from qiskit_lowdeg._exports.cancellation.timeline import Node, Timeline

_NAMED = 5


@dataclass
class _PassRecord:
    """What one run of the pass met."""

    occurrences: int = 0
    left: Counter[tuple[Rotation, str]] = field(default_factory=Counter)
    unmeasured: list[Step] = field(default_factory=list)
    #: The rotations in the circuit and in each body within it, without and with the corrections.
    before: list[tuple[Timeline, list[PlacedRotation]]] = field(default_factory=list)
    after: list[tuple[Timeline, list[PlacedRotation]]] = field(default_factory=list)

    @cached_property
    def gain(self) -> PredictedGain:
        return PredictedGain(infidelity(self.before), infidelity(self.after))

    def table(self) -> pd.DataFrame:
        rows = [(*rotation, count, reason) for (rotation, reason), count in self.left.items()]
        rows.sort(key=lambda row: -abs(row[2]))
        return pd.DataFrame(rows, columns=[*Rotation._fields, "occurrences", "reason"])

    def notes(self) -> list[str]:
        notes = []
        if not self.occurrences:
            notes.append(
                "No measured layer occurs in the circuit, so nothing was cancelled. The circuit "
                "must have the measured gates, with their angles bound, on the physical qubits."
            )
        elif self.unmeasured:
            notes.append(
                "These gates are in no measured layer, so their errors are left: "
                f"{describe(self.unmeasured)}."
            )
        if self.left:
            named = [
                f"{row.pauli} by {row.angle:.3g} rad on qubits {list(row.physical_qubits)} "
                f"({row.reason})"
                for row in self.table().head(_NAMED).itertuples()
            ]
            if len(self.left) > _NAMED:
                named.append(f"and {len(self.left) - _NAMED} more, listed in the pass's `left`")
            notes.append(f"These rotations are left: {'; '.join(named)}.")
        return notes


class CancelCoherentErrors(TransformationPass):
    """Undoes the significant rotations of measured layers, wherever that adds no pulse.

    A Z rotation is undone by an ``rz``, and another one-qubit rotation in the neighbouring
    one-qubit gates. A two-qubit rotation is undone in the angle of an ``rzz``, ``rxx``, ``ryy`` or
    ``rzx`` about the same axis. Where two or more CZ, CX or ECR gates follow each other on a pair,
    it is undone by new angles for the one-qubit gates around and between them. A warning says what
    is left, and why; :attr:`gain` says what the corrections should bring.

    A gate's rotations are undone wherever that gate stands. Those of idle qubits are undone only
    where the whole layer does. Rotations on a block that is flagged ``misfit``, ``not converged``
    or ``strong`` are left, because their angles may be false. But a mixed run measures the Z and ZZ
    angles of a gate such as CZ in two ways, so those are undone in spite of a ``misfit``.

    Call the pass once on a transpiled circuit, or make it a preset pass manager's
    ``post_optimization`` stage. **Do not twirl the gates afterwards**, as the ``Estimator`` does
    for error cancellation: a twirl would come between each error and its correction, and the
    correction would become an error itself.

    Args:
        estimates: A :class:`DeviceNoise`, or one :class:`NoiseEstimate` or several. One without
            physical qubits is taken to be numbered as the circuit is.
        target: The device's target, whose limits on the angles of two-qubit gates are kept. Unless
            it declares others, an ``rzz`` stays within [0, π/2], as IBM's devices require.

    Attributes:
        left: The rotations that the latest run left, the largest first: a DataFrame with columns
            ``pauli``, ``physical_qubits``, ``angle``, ``occurrences`` and ``reason``. It is also
            the property set's ``"coherent_errors_left"``.

    Raises:
        ValueError: If an estimate has ``site="gate"``, or two are of the same layer and qubits,
            or ``target`` is not a ``Target``.

    >>> from qiskit_lowdeg import draw_settings, estimate_noise
    >>> from qiskit_lowdeg.simulation import PlantedNoise, simulate
    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> planted = PlantedNoise(2).add_rotation("Z", [1], 0.2)
    >>> snapshots = simulate(layer, planted, draw_settings(layer, 2000, seed=1), 64, seed=2)
    >>> corrected = CancelCoherentErrors(estimate_noise(layer, snapshots))(layer)
    >>> [(gate.name, [round(angle, 1) for angle in gate.params]) for gate in corrected.data]
    [('cz', []), ('rz', [-0.2])]
    """

    def __init__(self, estimates: Estimates, *, target: Target | None = None) -> None:
        super().__init__()
        if target is not None and not isinstance(target, Target):
            raise ValueError(
                f"target must be a Target, such as backend.target, not {type(target).__name__}."
            )
        self._target, self._record = target, _PassRecord()
        # No angle depends on the gauge, so each stays as its estimate's table has it.
        layers = [estimate._on_device for estimate in estimates_of_gates(estimates)]
        self._rotations = {layer: significant_rotations(layer) for layer in layers}
        self.left = self._record.table()
        for note in dict.fromkeys(note for layer in layers for note in layer.warnings):
            warnings.warn(note, stacklevel=3)

    @property
    def gain(self) -> PredictedGain:
        """The latest circuit's predicted process infidelity, ``before`` and ``after`` the pass.

        It counts only the significant rotations without a flag, and takes their angles as exact. It
        includes how they add up from gate to gate, to leading order, so it is rough above 0.1.
        """
        return self._record.gain

    def __call__(self, circuit: QuantumCircuit, property_set: dict | None = None) -> QuantumCircuit:
        """Correct a circuit.

        Args:
            circuit: The circuit, transpiled for the device on which the layers were measured.
            property_set: As for any transpiler pass.

        Returns:
            A corrected copy, with the layout that the circuit had.

        Raises:
            ValueError: If this is not a ``QuantumCircuit``.
        """
        if not isinstance(circuit, QuantumCircuit):
            raise ValueError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
        # Qiskit would drop the layout, which observables need, or reuse the last call's.
        properties = PropertySet() if property_set is None else property_set
        if circuit.layout is not None:
            circuit.layout.write_into_property_set(properties)
        return super().__call__(circuit, properties)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Correct a circuit inside a pass manager, and warn of what is left in it.

        Args:
            dag: The circuit.

        Returns:
            A corrected copy.
        """
        circuit, record = dag_to_circuit(dag), _PassRecord()
        qubits = range(circuit.num_qubits)
        used = set(qubits)
        # A circuit that is laid out or measured is a whole program, whose unused qubits stay in
        # |0>. Any other may be a part of one.
        if self.property_set["layout"] is not None or "measure" in circuit.count_ops():
            used = {q for step in steps_of(circuit) if not step.is_wait for q in step.qubits}
        corrected = self._corrected(circuit, qubits, used, record)
        self._record = record
        self.left = self.property_set["coherent_errors_left"] = record.table()
        for note in record.notes():
            warnings.warn(note, stacklevel=1)
        return circuit_to_dag(corrected, copy_operations=False)

    def _cancel(
        self, timeline: Timeline, used: Set[int], record: _PassRecord, twirled: bool
    ) -> tuple[Timeline, Edits]:
        """Undo the rotations of the gates that stand in a circuit itself, and not in its bodies."""
        edits = Edits(timeline, self._target)
        # All are found before any is corrected, since a measured gate must not be rewritten.
        occurrences = list(find_occurrences(timeline, list(self._rotations)))
        record.occurrences += len(occurrences)
        before: list[PlacedRotation] = []
        record.before.append((timeline, before))
        for occurrence in occurrences:
            sound, flagged = self._rotations[occurrence.layer]
            record.left.update((r, FLAGGED) for r, _ in acting(occurrence, flagged, used))
            for rotation, pauli in acting(occurrence, sound, used):
                if twirled:
                    record.left[rotation, TWIRLED] += 1
                    before.append(PlacedRotation(pauli, rotation.angle, None))
                else:
                    before.append(place(timeline, occurrence, pauli, rotation.angle))
        if twirled:
            record.after.append((timeline, before))
            return timeline, edits

        # A refit turns qubits by large angles. So it comes first, and the other corrections are
        # placed in the circuit that it leaves.
        refitted = refit_pair_runs(timeline, edits, occurrences, self._rotations)
        if refitted:
            timeline, edits, refitted = self._start_again(timeline, edits, refitted)
            occurrences = list(find_occurrences(timeline, list(self._rotations)))
        after: list[PlacedRotation] = []
        record.after.append((timeline, after))
        for node, gate in refitted.items():
            record.left.update((r, PARTLY) for r in gate.rotations if not gate.exact)
            gaps = {qubit: position + 1 for qubit, position in node.positions.items()}
            after += [PlacedRotation(pauli, angle, gaps) for pauli, angle in gate.remainder]
        for occurrence in occurrences:
            gates = [refitted[node] for node, *_ in occurrence.nodes.values() if node in refitted]
            done = {rotation for gate in gates for rotation in gate.rotations}
            others = [r for r in self._rotations[occurrence.layer].sound if r not in done]
            for rotation, pauli, reason in Canceller(timeline, edits, occurrence).cancel(
                others, used
            ):
                record.left[rotation, reason] += 1
                after.append(place(timeline, occurrence, pauli, rotation.angle))
        return timeline, edits

    def _start_again(
        self, timeline: Timeline, edits: Edits, refitted: dict[Node, RefittedGate]
    ) -> tuple[Timeline, Edits, dict[Node, RefittedGate]]:
        """Return the same three for the edited circuit, where only ``rz`` gates came and went."""
        edited = Timeline(list(edits.steps()), timeline.wires)
        further = Edits(edited, self._target)
        further.global_phase = edits.global_phase
        old, new = (
            [node for node in each.nodes if node.step.operation.name != "rz"]
            for each in (timeline, edited)
        )
        same = dict(zip(old, new, strict=True))
        return edited, further, {same[node]: gate for node, gate in refitted.items()}

    def _corrected(
        self,
        circuit: QuantumCircuit,
        qubits: Sequence[int],
        used: Set[int],
        record: _PassRecord,
        twirled: bool = False,
    ) -> QuantumCircuit:
        """Correct a circuit, or the body of a box or of control flow, that is on these qubits."""
        timeline = Timeline(list(steps_of(circuit, qubits)), qubits)
        timeline, edits = self._cancel(timeline, used, record, twirled)
        for node in timeline.nodes:
            operation, on = node.step.operation, node.step.qubits
            if isinstance(operation, ControlFlowOp):
                twirl = isinstance(operation, BoxOp) and get_annotation(operation, Twirl)
                blocks = [
                    self._corrected(block, on, used, record, twirled or bool(twirl))
                    for block in operation.blocks
                ]
                edits.replace(node, operation.replace_blocks(blocks))
            elif len(on) > 1 and not (node.measured or node.step.is_wait):
                record.unmeasured.append(node.step)
        corrected = circuit.copy_empty_like()
        corrected.global_phase += edits.global_phase
        bits = dict(zip(qubits, circuit.qubits, strict=True))
        for step in edits.steps():
            corrected.append(
                step.operation, [bits[q] for q in step.qubits], step.clbits, copy=False
            )
        return corrected
