"""The noise of a device, as far as some layers have measured it. All qubits are physical."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from qiskit_lowdeg._circuits.steps import Step, gate_key, gates_by_qubit
from qiskit_lowdeg._device import pooled
from qiskit_lowdeg._device.gauge import in_one_gauge
from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model.fitted import FittedBlock


class DeviceModel:
    """Several layers with one preparation error and one readout for each qubit.

    Each dictionary holds only the qubits that some layer has measured in that respect.

    Attributes:
        every_layer: The layers, whose rates belong to the common preparation errors.
        layers: Those of gates and waits alone.
        measuring: Those that measure or reset. What their other qubits suffer is in part the
            measurement's doing, so they tell nothing of gates or of waiting elsewhere.
        qubits: All their qubits, ascending.
    """

    def __init__(self, layers: Sequence[DeviceLayer]) -> None:
        self.every_layer = tuple(in_one_gauge(layers))
        self.layers = tuple(layer for layer in self.every_layer if not layer.model.measured)
        self.measuring = tuple(layer for layer in self.every_layer if layer.model.measured)
        self.qubits = tuple(sorted({qubit for layer in layers for qubit in layer.qubits}))

    def layer_with(self, steps: Iterable[Step], qubits: Iterable[int] = ()) -> DeviceLayer | None:
        """Return the narrowest layer that has exactly these gates, and holds these qubits."""
        wanted, held = gates_by_qubit(steps), set(qubits)
        same = [x for x in self.layers if x.gates_by_qubit == wanted and held <= set(x.qubits)]
        return min(same, key=lambda layer: len(layer.qubits), default=None)

    def blocks_of(self, step: Step) -> list[PlacedBlock]:
        """Return the blocks, of any layer, that consist of this one gate."""
        return self._single_gates.get(gate_key(step), [])

    @cached_property
    def _single_gates(self) -> dict[Hashable, list[PlacedBlock]]:
        found = defaultdict(list)
        for block in (block for layer in self.layers for block in layer.blocks):
            first, *others = (block.layer.gates_by_qubit.get(q, []) for q in block.qubits)
            if len(first) == 1 and all(keys == first for keys in others):
                found[first[0]].append(block)
        return dict(found)

    @cached_property
    def waiting(self) -> dict[int, pooled.Waiting]:
        """What a second of waiting does to each qubit."""
        return pooled.waiting_qubits(self.layers)

    @cached_property
    def zz(self) -> dict[tuple[int, ...], Grouped]:
        """The ZZ angle that a second gives each pair, whose qubits ascend."""
        return pooled.waiting_pairs(self.layers)

    @cached_property
    def pulses(self) -> dict[int, Grouped]:
        """The rates of X, Y and Z in one ``sx`` pulse, twirled."""
        return pooled.single_pulses(self.layers, self.waiting)

    def pulses_of_twirl(self, block: PlacedBlock) -> Grouped | None:
        """Return the rates of a block's Paulis in the pulses before it, or None if not known.

        The block's own run is preferred, because its sum of layer and pulses is what it measured.
        """
        if (own := pooled.twirl_pulses(block, self.waiting)) is not None:
            return own
        if not self.pulses.keys() >= set(block.qubits):
            return None
        return total_of(
            self.pulses[qubit] @ pooled.on_one_qubit(place, len(block.qubits))
            for place, qubit in enumerate(block.qubits)
        ) * float(pooled.PULSES_PER_STEP)

    def contrast_of_pulses(self, qubit: int) -> Grouped:
        """Return the share of a Bloch vector that survives the pulses of one change of basis."""
        if qubit not in self.pulses:
            return Grouped.of(1.0, 0.0)
        return (self.pulses[qubit] @ np.full(3, -4 / 3 * pooled.PULSES_PER_STEP)).exp()

    @cached_property
    def _calibrated(self) -> dict[int, list[tuple[FittedBlock, int]]]:
        """For each qubit, the blocks that calibrated it, and its place in each."""
        found = defaultdict(list)
        for block in (block for layer in self.every_layer for block in layer.blocks):
            if isinstance(fitted := block.fitted, FittedBlock):
                for place in np.flatnonzero(fitted.is_fitted("contrast")[:, 0]).tolist():
                    found[block.qubits[place]].append((fitted, place))
        return dict(sorted(found.items()))

    def prepared_length(self, qubit: int) -> Grouped:
        """Return the length of the Bloch vectors that the runs prepared, with their pulses."""
        block, place = self._calibrated[qubit][0]
        return 1 - block["preparation"][place] * 2.0

    @cached_property
    def preparation(self) -> dict[int, Grouped]:
        """The chance that a qubit starts in |1⟩, without the pulses that follow, if known."""
        return {
            qubit: (1 - self.prepared_length(qubit) / self.contrast_of_pulses(qubit)) * 0.5
            for qubit in self._calibrated
        }

    @cached_property
    def calibration(self) -> dict[int, Grouped]:
        """The chances that a qubit meant to be |0⟩ reads 1 and the reverse, whatever the gauge."""
        found = {}
        for qubit, blocks in self._calibrated.items():
            seen = pooled.pooled([pooled.detector(block, place) for block, place in blocks])
            pulses = self.contrast_of_pulses(qubit)
            found[qubit] = _misreads(seen[0] / pulses / pulses, seen[1])
        return found

    @cached_property
    def readout(self) -> dict[int, Grouped]:
        """The chances of reading |0⟩ as 1 and |1⟩ as 0, without the pulses before, if known."""
        return {
            qubit: _misreads(
                (1 - seen[0] - seen[1]) / (1 - self.preparation[qubit] * 2.0), seen[1] - seen[0]
            )
            for qubit, seen in self.calibration.items()
        }

    @cached_property
    def readout_crosstalk(self) -> dict[int, dict[int, Grouped]]:
        """How much more often each qubit is misread if a neighbour is in |1⟩ than in |0⟩."""
        readings: dict[int, dict[int, list[Grouped]]] = defaultdict(lambda: defaultdict(list))
        for layer in self.layers:
            for (qubit, neighbour), size in layer.readout_crosstalk.items():
                readings[layer.qubits[qubit]][layer.qubits[neighbour]].append(size)
        return {q: {n: pooled.pooled(x) for n, x in by.items()} for q, by in readings.items()}

    @property
    def disputed(self) -> list[int]:
        """The qubits for which the user stated different preparation errors in different layers."""
        return [
            qubit
            for qubit, blocks in self._calibrated.items()
            if np.ptp([block.model["preparation"][place] for block, place in blocks]) > 1e-9
        ]


def _misreads(contrast: Grouped, offset: Grouped) -> Grouped:
    """Return P(1|0) and P(0|1) of a detector whose mean is contrast × ⟨Z⟩ + offset."""
    return (1 - contrast).along(np.full(2, 0.5)) + offset.along(np.array([-0.5, 0.5]))
