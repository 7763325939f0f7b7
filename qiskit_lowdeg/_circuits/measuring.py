"""A circuit cut at its barriers, into gates, layers that measure, and the final readout."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_lowdeg._circuits.steps import Step, describe, gate_key
from qiskit_lowdeg._layer import is_classical, is_measurement, is_reset, split_layer

#: What a stretch holds: no measurement or reset; one layer with some; the final measurements, and
#: any gates before them; or measurements and resets that are none of these.
GATES, LAYER, READOUT, LOOSE = range(4)
_PADDING = "barrier", "delay"


class Stretch(NamedTuple):
    """What stands between two barriers that span all the qubits in use."""

    kind: int
    steps: list[Step]

    @property
    def complaint(self) -> str:
        """Why a ``LOOSE`` stretch is no layer, and what to do about it."""
        names = describe(step for step in self.steps if is_classical(step.operation))
        return (
            f"The circuit's {names} are in no layer that can be measured. Put barriers across all "
            "the qubits in use before and after them. Between those, a measured or reset qubit may "
            "have no gate, and some qubit must be neither."
        )


def used_qubits(steps: Iterable[Step]) -> set[int]:
    """Return the qubits that meet more than the barriers and delays of a scheduled circuit."""
    return {q for step in steps if step.operation.name not in _PADDING for q in step.qubits}


def stretches(steps: Sequence[Step]) -> list[Stretch]:
    """Cut a circuit. Unused qubits are left out, and so are resets before a qubit's first use."""
    used = used_qubits(steps)
    touched: set[int] = set()
    parts: list[list[Step]] = [[]]
    for step in steps:
        on = tuple(qubit for qubit in step.qubits if qubit in used)
        if step.operation.name == "barrier" and len(on) == len(used):
            parts.append([])
        elif on and not (is_reset(step.operation) and on[0] not in touched):
            parts[-1].append(step._replace(qubits=on))
            touched.update(() if step.is_wait else on)
    found: list[Stretch] = []
    later: list[Step] = []
    for index, part in reversed(list(enumerate(parts))):
        if part:
            found.append(Stretch(_kind(part, later, sorted(used), index + 1 < len(parts)), part))
            later += [step for step in part if not step.is_wait]
    return found[::-1]


def _kind(steps: list[Step], later: list[Step], used: list[int], closed: bool) -> int:
    if not any(is_classical(step.operation) for step in steps):
        return GATES
    read: set[int] = set()
    final = all(is_measurement(step.operation) for step in later)
    for step in (step for step in [*steps, *later] if final and not step.is_wait):
        final = read.isdisjoint(step.qubits) and not is_reset(step.operation)
        read.update(step.qubits if is_measurement(step.operation) else ())
    if final and not closed:
        return READOUT
    try:
        split_layer(_on_their_own(steps, used))
    except ValueError:
        return READOUT if final else LOOSE
    return LAYER


def _on_their_own(steps: Sequence[Step], qubits: Sequence[int]) -> QuantumCircuit:
    place = {qubit: index for index, qubit in enumerate(qubits)}
    circuit = QuantumCircuit(len(qubits), max(len(step.clbits) for step in steps))
    for step in steps:
        circuit.append(step.operation, [place[q] for q in step.qubits], range(len(step.clbits)))
    return circuit


def timeline(steps: Iterable[Step], delays: bool = True) -> Hashable:
    """Return a value that two layers share if each qubit meets the same instructions in both."""
    met: dict[int, list[Hashable]] = defaultdict(list)
    for step in steps:
        name = step.operation.name
        if name == "delay" and delays:
            met[step.qubits[0]].append((step.operation.duration, step.operation.unit))
        for qubit in step.qubits if name not in _PADDING else ():
            met[qubit].append(gate_key(step))
    return frozenset((qubit, tuple(keys)) for qubit, keys in met.items())


def measuring_layers(parts: Iterable[Stretch]) -> list[list[Step]]:
    """Return the different layers that measure or reset, with their classical bits from 0."""
    layers: dict[Hashable, list[Step]] = {}
    for steps in (part.steps for part in parts if part.kind == LAYER):
        bits = iter(range(len(steps)))
        numbered = [step._replace(clbits=tuple(next(bits) for _ in step.clbits)) for step in steps]
        layers.setdefault(timeline(steps), numbered)
    return list(layers.values())
