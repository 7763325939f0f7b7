"""The pass, and its account of what it left."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, field

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PropertySet, TransformationPass
from samplomatic import Twirl
from samplomatic.utils import get_annotation

from qiskit_lowdeg._circuits.steps import Step, describe, steps_of
from qiskit_lowdeg._exports.cancellation.edits import Edits
from qiskit_lowdeg._exports.cancellation.occurrences import find_occurrences
from qiskit_lowdeg._exports.cancellation.rotations import (
    FLAGGED,
    TWIRLED,
    Canceller,
    Rotation,
    acting,
    significant_rotations,
)
from qiskit_lowdeg._exports.cancellation.timeline import Timeline
from qiskit_lowdeg._exports.measured_layer import LayerEstimate, measured_layers

_NAMED = 5


@dataclass
class _Account:
    """What one run of the pass met."""

    occurrences: int = 0
    left: Counter[tuple[Rotation, str]] = field(default_factory=Counter)
    unmeasured: list[Step] = field(default_factory=list)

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

    A Z rotation is undone by an ``rz``. Another one-qubit rotation is merged with the neighbouring
    one-qubit gates, and a ZZ rotation with an ``rzz`` on that pair that it can be commuted to. Both
    sides of the gates are tried. A warning says what is left, and why.

    A gate's rotations are undone wherever that gate stands. Those of idle qubits are undone only
    where the whole layer does. Rotations on a block that is flagged ``misfit``, ``not converged``
    or ``strong`` are left, because their angles may be false.

    Call the pass once on a transpiled circuit, or make it a preset pass manager's
    ``post_optimization`` stage. **Do not twirl the gates afterwards**, as the ``Estimator`` does
    for error cancellation: a twirl would come between each error and its correction, and the
    correction would become an error itself.

    Args:
        estimates: One :class:`NoiseEstimate` or several. One without physical qubits is taken to be
            numbered as the circuit is.

    Attributes:
        left: The rotations that the latest run left, the largest first: a DataFrame with columns
            ``pauli``, ``physical_qubits``, ``angle``, ``occurrences`` and ``reason``. It is also
            the property set's ``"coherent_errors_left"``.

    Raises:
        ValueError: If an estimate has ``site="gate"``, or two are of the same layer and qubits.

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

    def __init__(self, estimates: LayerEstimate | Iterable[LayerEstimate]) -> None:
        super().__init__()
        measured = measured_layers(estimates)
        self._rotations = {
            layer: significant_rotations(estimate, layer.qubits) for estimate, layer in measured
        }
        self.left = _Account().table()
        for note in dict.fromkeys(note for estimate, _ in measured for note in estimate.warnings):
            warnings.warn(note, stacklevel=3)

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
        circuit, account = dag_to_circuit(dag), _Account()
        qubits = range(circuit.num_qubits)
        used = set(qubits)
        # A circuit that is laid out or measured is a whole program, whose unused qubits stay in
        # |0>. Any other may be a part of one.
        if self.property_set["layout"] is not None or "measure" in circuit.count_ops():
            used = {q for step in steps_of(circuit) if not step.is_wait for q in step.qubits}
        corrected = self._corrected(circuit, qubits, used, account)
        self.left = self.property_set["coherent_errors_left"] = account.table()
        for note in account.notes():
            warnings.warn(note, stacklevel=1)
        return circuit_to_dag(corrected, copy_operations=False)

    def _corrected(
        self,
        circuit: QuantumCircuit,
        qubits: Sequence[int],
        used: Set[int],
        account: _Account,
        twirled: bool = False,
    ) -> QuantumCircuit:
        """Correct a circuit, or the body of a box or of control flow, that is on these qubits."""
        timeline = Timeline(list(steps_of(circuit, qubits)), qubits)
        edits = Edits(timeline)
        # All are found before any is corrected, since a measured gate must not be rewritten.
        for occurrence in list(find_occurrences(timeline, list(self._rotations))):
            account.occurrences += 1
            rotations, flagged = self._rotations[occurrence.layer]
            account.left.update((r, FLAGGED) for r, _ in acting(occurrence, flagged, used))
            if twirled:
                account.left.update((r, TWIRLED) for r, _ in acting(occurrence, rotations, used))
            else:
                account.left.update(Canceller(timeline, edits, occurrence).cancel(rotations, used))
        for node in timeline.nodes:
            operation, on = node.step.operation, node.step.qubits
            if isinstance(operation, ControlFlowOp):
                twirl = isinstance(operation, BoxOp) and get_annotation(operation, Twirl)
                blocks = [
                    self._corrected(block, on, used, account, twirled or bool(twirl))
                    for block in operation.blocks
                ]
                edits.replace(node, operation.replace_blocks(blocks))
            elif len(on) > 1 and not (node.measured or node.step.is_wait):
                account.unmeasured.append(node.step)
        corrected = circuit.copy_empty_like()
        corrected.global_phase += edits.global_phase
        bits = dict(zip(qubits, circuit.qubits, strict=True))
        for step in edits.steps():
            corrected.append(
                step.operation, [bits[q] for q in step.qubits], step.clbits, copy=False
            )
        return corrected
