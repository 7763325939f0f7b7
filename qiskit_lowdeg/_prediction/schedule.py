"""When each gate of a circuit acts, and which measured block stands for it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from qiskit.circuit import Delay
from qiskit.utils import apply_prefix

from qiskit_lowdeg._circuits.steps import Step, describe
from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._model.fitted import FittedBlock

#: Times are whole numbers of this many seconds, so that gates which start together are seen to.
TICK = 1e-12
_SLACK = 100  # less than any device's unit of time, and more than rounding adds up to


@dataclass
class Moment:
    """One instruction on one qubit, or the two-qubit gates of like layers that start together.

    A gate's noise is that of the whole ``length`` of the layer that measured it. The gate itself
    may end sooner; ``shortest`` is the length of the first that does. The pairs that are ``fixed``
    start at this time in any schedule without needless waits, and not only in the earliest.
    """

    start: int
    length: int
    steps: list[Step] = field(default_factory=list)
    shortest: float = math.inf
    fixed: set[frozenset[int]] = field(default_factory=set)

    def order(self) -> float:
        """Return a key that sorts by the middle of the gates."""
        return self.start + min(self.length, self.shortest) / 2


def blocks_for(device: DeviceModel, step: Step) -> list[PlacedBlock]:
    """Return the blocks that measured a gate."""
    return [block for block in device.blocks_of(step) if isinstance(block.fitted, FittedBlock)]


def check_measured(device: DeviceModel, steps: Iterable[Step], twirled: bool) -> None:
    """Refuse gates whose noise is unknown. A twirl replaces the one-qubit gates with its own."""

    def is_known(step: Step) -> bool:
        if len(step.qubits) == 1 and (twirled or not step.is_pulse):
            return True
        of_twirl = step.operation.name == "sx" and step.qubits[0] in device.pulses
        return of_twirl or bool(blocks_for(device, step))

    if unknown := [step for step in steps if step.is_gate and not is_known(step)]:
        raise ValueError(
            f"The noise of {describe(unknown)} was not measured. Transpile the circuit, and "
            "measure what it needs with LowDegreeNoiseTomography.for_circuit."
        )


def ticks(seconds: float | None) -> int:
    """Return a duration; none passes if it is unknown."""
    return round((seconds or 0) / TICK)


def length_of(device: DeviceModel, step: Step) -> int:
    """Return how long an instruction takes; for a gate, how long its measured layer does."""
    operation = step.operation
    if operation.name == "delay":
        return _delay(device, operation)
    if step.is_two_qubit_gate or (step.is_pulse and blocks_for(device, step)):
        measured = ticks(blocks_for(device, step)[0].layer.duration)
        return max(measured, step.is_two_qubit_gate)  # layers follow each other, if only by a tick
    if step.is_pulse or operation.name == "id":
        timings = (layer.twirl_timing for layer in device.layers if layer.twirl_timing)
        return ticks(next(timings, {}).get("pulse"))
    return 0


def _reported_length(device: DeviceModel, step: Step) -> int:
    blocks = blocks_for(device, step) if step.is_pulse or step.is_two_qubit_gate else []
    return ticks(blocks[0].layer.gate_seconds.get(step.qubits[0])) if blocks else 0


def _delay(device: DeviceModel, delay: Delay) -> int:
    if not any(layer.duration for layer in device.layers):
        return 0  # no time passes on a simulator that models no device
    length, unit = delay.params[0], delay.unit
    dt = next((layer.dt for layer in device.layers if layer.dt), 0.0)
    if unit == "expr" or (unit == "dt" and not dt):
        raise ValueError("The length of a delay is unknown. Give it in seconds, as in unit='ns'.")
    seconds = length * dt if unit == "dt" else apply_prefix(length, unit)
    return ticks(round(seconds / dt) * dt if dt else seconds)


def as_soon_as_possible(device: DeviceModel, steps: Sequence[Step]) -> tuple[list[Moment], int]:
    """Return the gates in the order of their midpoints, and the time at which the circuit ends."""
    lengths = [length_of(device, step) for step in steps]
    own = [_reported_length(device, step) or x for step, x in zip(steps, lengths, strict=True)]
    (starts, end), (after, _) = _earliest(steps, own), _earliest(steps[::-1], own[::-1])
    moments: list[Moment] = []
    together: dict[tuple[int, int], Moment] = {}
    for index, (step, start, length) in enumerate(zip(steps, starts, lengths, strict=True)):
        if step.is_two_qubit_gate:
            moment = together.setdefault((start, length), Moment(start, length))
            moment.steps.append(step)
            moment.shortest = min(moment.shortest, own[index])
            if end - (start + own[index] + after[-1 - index]) < _SLACK:
                moment.fixed.add(frozenset(step.qubits))
        elif step.is_gate:
            moments.append(Moment(start, length, [step], own[index]))
    return sorted([*moments, *together.values()], key=Moment.order), end


def _earliest(steps: Sequence[Step], lengths: Sequence[int]) -> tuple[list[int], int]:
    """Return when each instruction can start, and when the last one ends."""
    clock: dict[int, int] = defaultdict(int)
    starts = []
    for step, length in zip(steps, lengths, strict=True):
        starts.append(max(clock[qubit] for qubit in step.qubits))
        clock.update(dict.fromkeys(step.qubits, starts[-1] + length))
    return starts, max(clock.values(), default=0)


def in_boxes(steps: Sequence[Step]) -> list[tuple[list[Step], list[Step]]]:
    """Return each layer of two-qubit gates after the one-qubit instructions that precede it.

    As in the runtime's ``Estimator``, a gate joins the earliest layer that it can. The last entry
    has no two-qubit gates.
    """
    level: dict[int, int] = defaultdict(int)
    boxes: dict[int, tuple[list[Step], list[Step]]] = defaultdict(lambda: ([], []))
    for step in steps:
        earliest = max(level[qubit] for qubit in step.qubits)
        level.update(dict.fromkeys(step.qubits, earliest + step.is_two_qubit_gate))
        if step.operation.name != "barrier":
            boxes[earliest][step.is_two_qubit_gate].append(step)
    return [boxes[index] for index in range(1 + max(level.values(), default=0))]


def in_context(device: DeviceModel, gates: Sequence[Step]) -> list[PlacedBlock]:
    """Return a block for each of some simultaneous gates, from the layer that is most like them."""
    choices = [blocks_for(device, gate) for gate in gates]
    shared = Counter(block.layer for blocks in choices for block in blocks)

    def likeness(block: PlacedBlock) -> tuple[int, bool, int]:
        return shared[block.layer], not block.layer.includes_pulses, -len(block.layer.gates)

    return [max(blocks, key=likeness) for blocks in choices]


def spectators(layer: DeviceLayer, running: frozenset[int]) -> list[PlacedBlock]:
    """Return the idle blocks that meet the gates which they met when they were measured.

    Those are the gates with which they share a coupler or an error, or else all of the layer's.
    """
    gates = {block.index for block in layer.blocks if not block.is_idle}
    beside = defaultdict(set)
    for term in layer.model.terms:
        for index in term.blocks:
            beside[index].update(gates.intersection(term.blocks))
    return [
        block
        for block in layer.blocks
        if block.index not in gates and (beside[block.index] or gates) <= running
    ]
