"""The circuits of a run: a few templates, and the angles that make one of them a setting.

There is a template for each depth. An angle cannot change a delay, so a run with a twirl is divided
into two consecutive rounds, each with waits and twirled templates of its own.

One register holds the final outcomes and then, repetition by repetition, the layer's own records.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Measure, ParameterVector

from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._experiment.placement import NativeLayer
from qiskit_lowdeg._experiment.pulses import (
    ANGLES,
    PAULI_ANGLES,
    Z_ANGLE,
    has_virtual_z,
    with_angles,
)
from qiskit_lowdeg._experiment.schedule import NUM_WAITS
from qiskit_lowdeg._file_formats.limits import MAX_DATA_REPETITIONS
from qiskit_lowdeg._file_formats.record import KINDS, PULSES, REPEATED, TWIRLED
from qiskit_lowdeg._internals import DeferredCircuit, append_unchecked
from qiskit_lowdeg._layer import is_measurement
from qiskit_lowdeg._snapshots.angles import mirrored
from qiskit_lowdeg._snapshots.settings import Settings

#: The rounds of a run with a twirl. On 156 qubits, each costs about 3 s of CPU to build and send.
TWIRL_ROUNDS = 2
_Z = 3


def round_length(num_settings: int) -> int:
    """Return the settings in a round of a run with a twirl."""
    return -(-num_settings // TWIRL_ROUNDS)


class Circuits:
    """Builds the circuits of a program.

    Args:
        program: The layer and the settings.
        columns: Only these of the layer's qubits, which no gate may join to the others. The
            circuits then have no barriers.

    Attributes:
        steps: Every instruction that the circuits can hold, but barriers.
        recorded: Those of the columns that the layer measures.
    """

    def __init__(self, program: Program, columns: Sequence[int] | None = None) -> None:
        self.program, layer, pulses = program, program.layer, program.layer.pulses
        self.columns = list(range(len(layer.qubits)) if columns is None else columns)
        qubits = tuple(layer.qubits[column] for column in self.columns)
        self.steps: list[NativeStep] = []
        self.recorded = [column for column in layer.recorded if column in self.columns]
        self._register = QuantumRegister(layer.width, "q")
        self._wires = list(self._register)
        # A circuit sorts its parameters by name, so the frames' come after the others.
        angles = ParameterVector("a", len(ANGLES) * len(qubits))
        z_angles = ParameterVector("z", len(qubits))
        prepare: list[NativeStep] = []
        measure: list[NativeStep] = []
        z_frame: list[NativeStep] = []
        for index, column in enumerate(self.columns):
            free = dict(zip(ANGLES, angles[len(ANGLES) * index :], strict=False))
            free[Z_ANGLE] = z_angles[index]
            prepare += with_angles(pulses.prepare[column], free)
            measure += with_angles(pulses.measure[column], free)
            z_frame += with_angles(pulses.z_frames[column], free)
        gates, self._fence = layer.steps, self._placed([(Barrier(len(qubits)), qubits)])
        if columns is not None:
            gates = [s for s in gates if s[1][0] in qubits and not isinstance(s[0], Barrier)]
            self._fence = []
        self._start = self._placed(prepare) + self._fence
        self._layer = self._placed(gates) + self._fence
        measured = {on[0]: index for index, (gate, on) in enumerate(gates) if is_measurement(gate)}
        self._measurements = [measured[layer.qubits[column]] for column in self.recorded]
        self._z_frame = (
            self._placed(z_frame) + self._fence if program.settings._has_z_frames else []
        )
        self._pauli = [self._placed(pulses.paulis[column]) for column in self.columns]
        self._waits = [
            self._placed([step for column in self.columns for step in pulses.waits[column][wait]])
            for wait in range(NUM_WAITS)
        ]
        self._end = self._placed(measure) + self._fence
        self._readout = self._placed([(Measure(), (qubit,)) for qubit in qubits])
        self._twirls: dict[int, list[list[CircuitInstruction]]] = {}
        # Only the templates of one round are kept, because those of a twirl are large.
        self._round = 0
        self._templates: dict[int, QuantumCircuit] = {}

    def _placed(self, steps: list[NativeStep]) -> list[CircuitInstruction]:
        self.steps += [step for step in steps if not isinstance(step[0], Barrier)]
        return [CircuitInstruction(gate, [self._wires[q] for q in on]) for gate, on in steps]

    def _twirl(self, depth: int) -> list[list[CircuitInstruction]]:
        """Return the Paulis of each step, with free angles ordered by step and then by qubit."""
        if depth not in self._twirls:
            angles = iter(ParameterVector("t", depth * len(self.columns) * len(PAULI_ANGLES)))
            steps: list[list[CircuitInstruction]] = [[] for _ in range(depth)]
            for step in steps:
                for column, placed in zip(self.columns, self._pauli, strict=True):
                    given = self.program.layer.pulses.paulis[column]
                    free = with_angles(given, {angle: next(angles) for angle in PAULI_ANGLES})
                    step += [
                        item if new is old else CircuitInstruction(new, item.qubits)
                        for item, (old, _), (new, _) in zip(placed, given, free, strict=True)
                    ]
            self._twirls[depth] = steps
        return self._twirls[depth]

    def _recording(self, bits: Iterator[Any]) -> list[CircuitInstruction]:
        """Return the layer, with the next classical bits for its measurements."""
        layer = self._layer.copy()
        for index in self._measurements:
            layer[index] = layer[index].replace(clbits=[next(bits)])
        return layer

    def _steps(self, row: int, bits: Iterator[Any]) -> Iterator[list[CircuitInstruction]]:
        """Yield what stands between a row's preparation and its measurement."""
        kind, depth = self.program.kinds[row], int(self.program.settings.repetitions[row])
        if kind == REPEATED:
            yield from (self._recording(bits) + self._z_frame for _ in range(depth))
            return
        two_waits = self.program.layer.pulses.waits_per_step == 2
        for paulis, after, before in zip(self._twirl(depth), *self.program.waits(row), strict=True):
            if kind != PULSES:
                yield self._recording(bits)
            yield self._waits[before] * two_waits + paulis + self._waits[after] + self._fence

    def template(self, row: int) -> QuantumCircuit:
        """Return the circuit of a row, with free angles. Do not change it."""
        if self.program.rounds[row] != self._round:
            self._round, self._templates = self.program.rounds[row], {}
        number = int(self.program.templates[row])
        if number not in self._templates:
            layers = self.program.settings.repetitions[row] * (self.program.kinds[row] != PULSES)
            register = ClassicalRegister(len(self.columns) + int(layers) * len(self.recorded), "c")
            circuit = QuantumCircuit(self._register, register, name="lowdeg")
            self._templates[number], bits = circuit, iter(register)
            readout = [measure.replace(clbits=[next(bits)]) for measure in self._readout]
            for instructions in self._start, *self._steps(row, bits), self._end, readout:
                append_unchecked(circuit, instructions)
        return self._templates[number]

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the free angles of rows of one template, with shape (rows, parameters)."""
        drawn, pulses = self.program.settings, self.program.layer.pulses
        cells = np.ix_(rows, np.array(self.columns))
        mirror = self.program.mirrored[rows, None]
        before = pulses.angles[mirror, 0, drawn.prep_basis[cells], drawn.prep_sign[cells]]
        after = pulses.angles[mirror, 1, drawn.meas_basis[cells], drawn.meas_sign[cells]]
        values = np.concatenate([before, after], axis=-1).reshape(len(rows), -1)
        if self.program.kinds[rows[0]] != REPEATED:
            frames = np.array([drawn.frames(row)[:, self.columns] for row in rows])
            return np.hstack([values, pulses.pauli_angles[frames].reshape(len(rows), -1)])
        if not self._z_frame or not drawn.repetitions[rows[0]]:
            return values
        frames = np.array([drawn.frames(row)[0, self.columns] for row in rows])
        return np.hstack([values, np.pi * (frames == _Z)])


class Program(Sequence):
    """A run's settings as a sequence of bound circuits, each made when it is asked for.

    Composite experiments iterate over it. An experiment that submits its jobs takes :meth:`pub`.

    Attributes:
        kinds: The kind of circuit that each row needs.
        mirrored: Whether each row has the mirrored angles of its bases.
        rounds: The round of each row, which is 0 throughout if the run has no twirl.
        templates: For each row, a number that only the rows with the same template have. For
            repeated rows it is the depth.
    """

    def __init__(self, layer: NativeLayer, settings: Settings, checksum: str) -> None:
        self.layer = layer.as_submitted()
        self.settings = settings
        self.checksum, self.mirrored = checksum, mirrored(settings)
        self.kinds = layer.circuit_kinds(settings._kinds).astype(int)
        twirled, count = self.kinds != REPEATED, settings.num_settings
        self.rounds = twirled.any() * (np.arange(count) // round_length(count))
        variety = self.kinds + len(KINDS) * self.rounds * twirled
        self.templates = settings.repetitions + (MAX_DATA_REPETITIONS + 1) * variety

    @cached_property
    def circuits(self) -> Circuits:
        """What builds the circuits of the whole layer."""
        return Circuits(self)

    def waits(self, row: int) -> np.ndarray:
        """Return the wait after each Pauli of a twirled or pulses row, and any before it.

        They follow from the checksum, and so from the seed. A template holds each wait equally
        often, so that even a single one averages the phase between neighbouring steps. They tend to
        grow in one round and to shrink in the other, which tells a phase that follows the time from
        one that follows the number of gates.
        """
        depth, trend = self.settings.repetitions[row], (-1) ** self.rounds[row] / NUM_WAITS
        rng = np.random.default_rng([int(self.checksum, 16), self.rounds[row]])
        waits = np.argsort(rng.random((2, -(-depth // NUM_WAITS), NUM_WAITS))).reshape(2, -1)
        waits = waits[:, :depth]
        order = np.argsort(trend * waits + rng.random(waits.shape))
        return np.take_along_axis(waits, order, axis=1)

    def layer_times(self) -> list[dict[str, Any]] | None:
        """Return when the layers of a mixed run's twirled rows start; see docs/formats.md."""
        layer, pulses, target = self.layer, self.layer.pulses, self.layer.target
        if layer.interleave != "mixed" or layer.seconds is None or target is None:
            return None
        if not (has_virtual_z(layer.qubits, target) and layer.starts_with_its_pairs):
            return None
        waits = np.array([sum(delay.duration for delay, _ in wait) for wait in pulses.waits[0]])
        first, step = (
            round(seconds / target.dt)
            for seconds in (pulses.prepare_seconds, layer.seconds + pulses.pauli_seconds)
        )
        twirled, times = np.flatnonzero(self.kinds == TWIRLED), []
        _, firsts, counts = np.unique(self.templates[twirled], True, return_counts=True)
        for row, count in sorted(zip(twirled[firsts].tolist(), counts.tolist(), strict=True)):
            steps = step + waits[self.waits(row)[: pulses.waits_per_step]].sum(axis=0)
            times.append({"settings": count, "starts": (first + np.cumsum(steps) - steps).tolist()})
        return times or None

    def metadata(self, rows: np.ndarray) -> dict[str, Any]:
        """Return what tells the analysis which settings a result holds."""
        return {"checksum": self.checksum, "settings": rows.tolist()}

    def pub(self, rows: np.ndarray, metadata: dict[str, Any]) -> tuple[QuantumCircuit, Any]:
        """Return a fresh circuit and its values, for rows of one template."""
        circuit = self.circuits.template(rows[0]).copy()
        circuit.metadata = metadata
        return circuit, self.circuits.values(rows)

    def __len__(self) -> int:
        return self.settings.num_settings

    def __iter__(self) -> Iterator[QuantumCircuit]:
        for row in range(len(self)):
            yield DeferredCircuit(partial(self.__getitem__, row), self.metadata(np.array([row])))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        circuit, values = self.pub(np.array([row]), self.metadata(np.array([row])))
        circuit.assign_parameters(values[0], inplace=True)
        circuit.name = f"lowdeg_{row}"
        return circuit
