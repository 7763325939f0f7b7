"""A circuit as a sequence of ideal gates, amounts of noise, and spans of slow noise.

A gate brings the noise that was measured for it. Whenever a qubit is in no gate it has the noise of
waiting, and a coupler's ZZ acts at all times. Where two-qubit gates run beside each other or beside
an idle qubit as they did in a measured layer, what that layer showed takes the place of waiting.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from qiskit_lowdeg._circuits.steps import VIRTUAL, Step
from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._device.pooled import PULSES_PER_STEP
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock, Term
from qiskit_lowdeg._prediction import schedule, sources
from qiskit_lowdeg._prediction.library import Library
from qiskit_lowdeg._prediction.schedule import TICK, Moment
from qiskit_lowdeg._prediction.sources import Source

# Decay and ZZ do not commute, so a long wait is cut into parts: of 2 µs, or as many as this.
_LONGEST_WAIT, _MOST_CUTS = 2_000_000, 200
_Z, _RESET = 3, np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])


class Noise(NamedTuple):
    """An amount of a source."""

    source: Source
    amount: float


class SlowTurn(NamedTuple):
    """A Z rotation by the frequency that a qubit has in this shot."""

    qubit: int
    seconds: float


class CircuitFactor(NamedTuple):
    """A transfer matrix or what gives one, and its qubits, the least significant first."""

    qubits: tuple[int, ...]
    action: np.ndarray | Noise | SlowTurn


class _Builder:
    """Collects the factors in the order of time.

    Each qubit and coupler has a clock, up to which its waiting is accounted for. It is brought up
    to date only before a gate with which it may not commute.
    """

    def __init__(self, library: Library, twirled: bool, from_start: bool = False) -> None:
        self.library, self.device, self.twirled = library, library.device, twirled
        # Only from the start of a shot are the time and the sums of the virtual Z gates known.
        self.from_start, self.virtual = from_start, defaultdict[int, float](float)
        self.factors: list[CircuitFactor] = []
        self.clocks: dict[Any, float] = defaultdict(float)
        # Each qubit's own Bloch vector, without noise or entanglement, and its chances to leak.
        self.bloch: dict[int, np.ndarray] = defaultdict(lambda: _RESET[:, 0])
        self.exposure: dict[int, dict[PlacedBlock, float]] = defaultdict(dict)

    def noise(self, source: Source, amount: float = 1.0) -> None:
        self.factors.append(CircuitFactor(source.qubits, Noise(source, amount)))

    def _elapsed(self, clock: Any, time: float) -> float:
        elapsed = max(time - self.clocks[clock], 0)
        self.clocks[clock] += elapsed
        return elapsed * TICK

    def wait(self, qubit: int, time: float, *, alone: bool = False) -> None:
        """Bring a qubit's waiting up to a time; unless ``alone``, its slow noise and ZZ as well."""
        if seconds := self._elapsed(qubit, time):
            self.idle(qubit, seconds)
        if alone:
            return
        if seconds := self._elapsed(("slow", qubit), time):
            if self.twirled:
                self.noise(self.library.flips(qubit, False), seconds**2)
            else:
                self.factors.append(CircuitFactor((qubit,), SlowTurn(qubit, seconds)))
        for source, (_, per_second) in self.library.couplers[qubit].items():
            if seconds := self._elapsed(source, time):
                self.noise(source, seconds * per_second)

    def idle(self, qubit: int, seconds: float) -> None:
        if waiting := self.device.waiting.get(qubit):
            measured = waiting.block.layer.duration
            assert measured is not None
            self.noise(self.library.block(waiting.block), seconds / measured)
        elif seconds > 1000 * TICK:
            self.library.notes[f"Qubit {qubit} waits, but was never measured while idle."] = None

    def ideal(self, step: Step) -> None:
        ptm, qubits = self.library.ideal(step), step.qubits
        self.factors.append(CircuitFactor(qubits, ptm))
        if self.twirled:
            return
        if step.operation.name in VIRTUAL:
            self.virtual[qubits[0]] += math.atan2(ptm[2, 1], ptm[1, 1])
        if len(qubits) == 1:
            self.bloch[qubits[0]] = ptm @ self.bloch[qubits[0]]
        else:
            both = ptm @ np.outer(self.bloch[qubits[1]], self.bloch[qubits[0]]).ravel()
            self.bloch[qubits[0]], self.bloch[qubits[1]] = both[:4], both[::4]

    def _off_resonance(self, block: PlacedBlock, moment: Moment) -> None:
        (averaged, placed), seconds = self.library.off_resonance(block), moment.start * TICK
        on_time = self.from_start and frozenset(block.qubits) in moment.fixed
        phase = placed.phase_at(seconds) if placed and on_time else None
        if placed and phase is not None:
            first, second = block.qubits
            turn = generator.turn_about_z(phase + self.virtual[first] - self.virtual[second])
            self.factors.append(CircuitFactor((first,), turn.T))
            self.noise(placed.rotation)
            self.noise(placed.of_beat, seconds - placed.fitted.centre)
            self.factors.append(CircuitFactor((first,), turn))
        elif averaged:
            self.noise(averaged)

    def measured(self, block: PlacedBlock, moment: Moment) -> None:
        """Add a block's noise, and note that it may leak."""
        self.noise(self.library.block(block))
        if not self.twirled:
            self._off_resonance(block, moment)
        if block.layer.includes_pulses and not self.twirled:
            note = "A layer was measured only with a twirl, whose pulses count as its own errors."
            self.library.notes[note] = None
        if isinstance(block.fitted, FittedBlock) and not (block.fitted.twirled or self.twirled):
            note = "Without a mixed run, errors that cancel under repetition are left out."
            self.library.notes[note] = None
        # The population of |1⟩, or of |11⟩ for a gate, over that of the maximally mixed state.
        excited = math.prod(1 - self.bloch[qubit][_Z] for qubit in block.qubits)
        for qubit in block.qubits:
            self.exposure[qubit][block] = self.exposure[qubit].get(block, 0) + excited

    def _beside(
        self, gates: list[PlacedBlock], is_free: Callable[[int], bool]
    ) -> tuple[list[PlacedBlock], list[tuple[DeviceLayer, Term]]]:
        """Return the idle blocks and the crosstalk that were measured beside these very gates."""
        library, taken = self.library, {qubit for block in gates for qubit in block.qubits}
        idle, terms = [], []
        for layer in dict.fromkeys(block.layer for block in gates if len(block.qubits) > 1):
            present = {block.index for block in gates if block.layer is layer}
            for block in library.spectators(layer, frozenset(present)):
                if taken.isdisjoint(block.qubits) and all(map(is_free, block.qubits)):
                    present.add(block.index)
                    taken.update(block.qubits)
                    idle += [block] if library.used.issuperset(block.qubits) else []
            terms += [(layer, term) for term in library.terms(layer) if present >= set(term.blocks)]
        return idle, terms

    def gates(self, moment: Moment, is_free: Callable[[int], bool]) -> None:
        """Add simultaneous gates, with all that was measured beside them."""
        library, steps = self.library, moment.steps
        blocks = schedule.in_context(self.device, steps)
        idle, terms = self._beside(blocks, is_free)
        blocks += idle
        pairs = {frozenset(step.qubits) for step in steps}
        for layer, term in terms:
            for ends in combinations([layer.blocks[index].qubits for index in term.blocks], 2):
                pairs.update(map(frozenset, product(*ends)))
        qubits = [qubit for block in blocks for qubit in block.qubits]
        couplers = {x: on for q in qubits for x, (on, _) in library.couplers[q].items()}
        replaced = [*qubits, *(source for source, on in couplers.items() if on in pairs)]

        for clock in replaced:
            self.clocks[clock] += moment.length / 2
        for step in steps if not self.twirled else ():
            alone = sources.keeps_z(library.ideal(step))
            for qubit in step.qubits:
                self.wait(qubit, moment.start + moment.length / 2, alone=alone)
        for site in "before", "after":
            for step in steps if site == "after" else ():
                self.ideal(step)
            for block in blocks:
                if block.layer.site == site:
                    self.measured(block, moment)
            for layer, term in terms:
                if layer.site == site:
                    self.noise(library.terms(layer)[term])
        for clock in replaced:
            self.clocks[clock] += moment.length / 2

    def pulse(self, moment: Moment) -> None:
        """Add a one-qubit gate for which no block stands."""
        [step] = moment.steps
        [qubit] = step.qubits
        if not step.is_pulse:
            self.ideal(step)
            return
        self.clocks[qubit] += moment.length / 2
        self.wait(qubit, moment.start + moment.length / 2)
        self.clocks[qubit] += moment.length / 2
        self.ideal(step)
        if qubit in self.device.pulses:
            self.noise(self.library.flips(qubit, True))
            note = "Some sx pulses were measured only in a twirl, which hides their over-rotation."
            self.library.notes[note] = None

    def finish(self, measured: Sequence[int]) -> list[CircuitFactor]:
        """Return the factors, between the preparation and the readout of these qubits."""
        device, used, start = self.device, self.library.used, []
        for qubit in () if self.twirled else measured:  # a twirl averages over the neighbours
            for neighbour, size in device.readout_crosstalk.get(qubit, {}).items():
                self.noise(sources.of_readout_crosstalk(qubit, neighbour, size, used))
        for qubit in measured:
            for block, exposure in self.exposure[qubit].items():
                self._read_leak(qubit, block, exposure)
            if qubit in device.readout:
                self.noise(sources.of_misreading("readout", qubit, device.readout[qubit]))
            else:
                self.library.notes[f"The readout of qubit {qubit} was not calibrated."] = None
        for qubit in sorted({*measured, *(q for factor in self.factors for q in factor.qubits)}):
            start.append(CircuitFactor((qubit,), _RESET))
            if qubit in device.preparation:
                chances = device.preparation[qubit].along(np.ones(2))
                source = sources.of_misreading("preparation", qubit, chances)
                start.append(CircuitFactor((qubit,), Noise(source, 1.0)))
        return start + self.factors

    def _read_leak(self, qubit: int, block: PlacedBlock, exposure: float) -> None:
        """A leaked qubit has been left mixed, but it reads 1 unless it has come back."""
        fitted, place = block.fitted, block.qubits.index(qubit)
        if self.twirled or not isinstance(fitted, FittedBlock):
            return  # a twirled readout gives it either sign
        leakage = fitted["leakage"][place]
        back = max(fitted.twirled.leakage_return.value[place], 0) if fitted.twirled else 0.0
        rate = max(back + leakage.value, 1e-12)
        chances = leakage.along(np.array([0.5, -0.5]))
        source = sources.of_misreading(self.library.block(block).name, qubit, chances, "leakage")
        self.noise(source, -np.expm1(-rate * exposure) / rate)


def untwirled(
    library: Library, steps: Sequence[Step], measured: Sequence[int] | None
) -> list[CircuitFactor]:
    """Return the factors of a circuit in which everything starts as soon as it can.

    Without ``measured`` it is a part of a circuit, and has neither preparation nor readout.
    """
    timed = all(layer.duration for layer in library.device.layers)
    builder = _Builder(library, twirled=False, from_start=timed and measured is not None)
    moments, end = schedule.as_soon_as_possible(library.device, steps)
    busy: dict[int, list[Moment]] = defaultdict(list)
    for moment in (moment for moment in moments if moment.length):
        for qubit in (qubit for step in moment.steps for qubit in step.qubits):
            busy[qubit].append(moment)

    def is_free(during: Moment, qubit: int) -> bool:
        later = bisect_left(busy[qubit], during.start + during.length, key=lambda x: x.start)
        return (
            not later
            or busy[qubit][later - 1].start + busy[qubit][later - 1].length <= during.start
        )

    spacing = max(_LONGEST_WAIT, end // _MOST_CUTS)
    cuts = [Moment(time, 0) for time in range(spacing, end, spacing)]
    for moment in [*sorted(moments + cuts, key=Moment.order), Moment(end, 0)]:
        if not moment.steps:
            for qubit in sorted(library.used):
                builder.wait(qubit, moment.start)
        elif schedule.blocks_for(library.device, moment.steps[0]):
            builder.gates(moment, partial(is_free, moment))
        else:
            builder.pulse(moment)
    return builder.factors if measured is None else builder.finish(measured)


def twirled(
    library: Library, steps: Sequence[Step], measured: Sequence[int]
) -> list[CircuitFactor]:
    """Return the factors of a circuit whose one-qubit gates are merged into a twirl's pulses."""
    builder, device, time = _Builder(library, twirled=True), library.device, 0
    for dressing, gates in schedule.in_boxes(steps):
        for step in dressing:
            if step.is_gate:
                builder.ideal(step)
            elif step.operation.name == "delay":
                builder.idle(step.qubits[0], schedule.length_of(device, step) * TICK)
        included = any(block.layer.includes_pulses for block in schedule.in_context(device, gates))
        for qubit in () if included else sorted(library.used):
            if qubit in device.pulses:
                builder.noise(library.flips(qubit, True), PULSES_PER_STEP)
            elif gates:
                library.notes["The twirl's pulses were not measured, as a mixed run would."] = None
        if gates:
            length = max(schedule.length_of(device, gate) for gate in gates)
            builder.gates(Moment(time, length, gates), lambda _: True)
            time += length
            for qubit in sorted(library.used):
                builder.wait(qubit, time)
    return builder.finish(measured)
