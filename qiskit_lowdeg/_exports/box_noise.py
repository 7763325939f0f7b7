"""The twirled noise of a box: its pulses, and then its gates."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from qiskit_lowdeg._circuits.steps import Step, describe
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._device.pooled import PULSES_PER_STEP
from qiskit_lowdeg._exports.lindblad import pauli_lindblad_map
from qiskit_lowdeg._exports.qubit_order import map_on_qubits
from qiskit_lowdeg._report.device import layer_warnings, some_qubits


class BoxNoise:
    """Gives the maps of boxes, and remembers what they leave out.

    Args:
        device: The noise.
        from_parts: Whether a box that is no measured layer may be put together from several.
    """

    def __init__(self, device: DeviceModel, from_parts: bool) -> None:
        self._device, self._from_parts = device, from_parts
        self._maps: dict[DeviceLayer, PauliLindbladMap] = {}
        self._omitted: list[str] = []
        self._without_pulses: set[int] = set()
        self._assembled: list[str] = []

    def of(self, gates: list[Step], qubits: Sequence[int], site: str) -> PauliLindbladMap:
        """Return the map of a box on its qubits, in their order, on one side of its gates."""
        gates = [step for step in gates if step.is_gate]
        if any(getattr(gate.operation, "is_parameterized", bool)() for gate in gates):
            raise _refusal(
                gates, ": noise depends on a gate's angle, so assign its parameters first."
            )
        if layer := self._device.layer_with(gates, qubits):
            return self._of_layer(layer, qubits, site)
        if not self._from_parts:
            raise self._no_layer(gates, qubits)
        sources = self._sources(gates, qubits)
        place, terms = {qubit: index for index, qubit in enumerate(qubits)}, []
        for layer, some in sources.items():
            for letters, support, rate in self._of_layer(layer, some, site).to_sparse_list():
                terms.append((letters, [place[some[index]] for index in support], rate))
        for qubit in sorted(set(qubits).difference(*sources.values())):
            rates = self._waiting(gates, qubit, [layer.duration for layer in sources])
            terms += [(p, [place[qubit]], rate) for p, rate in zip("XYZ", rates, strict=True)]
        self._assembled.append(describe(gates))
        return PauliLindbladMap.from_sparse_list(terms, len(qubits))

    def notes(self) -> list[str]:
        """Return what the user should hear about the maps that were given."""
        notes = [*layer_warnings(self._device), *dict.fromkeys(self._omitted)]
        if self._assembled:
            notes.append(
                f"{len(self._assembled)} of the boxes are no measured layer, such as the one with "
                f"{self._assembled[0]}. Their gates were measured beside other neighbours, so "
                "their crosstalk may differ."
            )
        if self._without_pulses:
            notes.append(
                "The maps lack the two pulses that each box plays on "
                f"{some_qubits(self._without_pulses)}, so they correct too little. A run with "
                "interleave='mixed' measures the pulses."
            )
        return notes

    def _of_layer(self, layer: DeviceLayer, qubits: Sequence[int], site: str) -> PauliLindbladMap:
        blocks = [] if layer.includes_pulses else layer.blocks
        if layer not in self._maps:
            pulses = [self._device.pulses_of_twirl(block) for block in blocks]
            self._maps[layer], omitted = pauli_lindblad_map(layer, pulses=pulses)
            self._omitted += omitted
        for block in blocks:
            if not self._device.pulses.keys() >= set(block.qubits):
                self._without_pulses |= set(block.qubits) & set(qubits)
        noise = self._maps[layer]
        if site != layer.site:
            noise = _carried_across(noise, layer, site)
        return map_on_qubits(noise, qubits, layer.qubits)

    def _sources(self, gates: list[Step], qubits: Sequence[int]) -> dict[DeviceLayer, list[int]]:
        """Divide a box's qubits among the layers that have most of its gates."""
        found = [[block.layer for block in self._device.blocks_of(gate)] for gate in gates]
        if absent := [gate for gate, layers in zip(gates, found, strict=True) if not layers]:
            raise _refusal(
                gates, f" of {describe(absent)}. Measure the transpiled circuit with for_circuit."
            )
        busy = [qubit for gate in gates for qubit in gate.qubits]
        if len(set(busy)) < len(busy):
            raise self._no_layer(gates, qubits)
        shared = Counter(layer for layers in found for layer in layers)
        sources: dict[DeviceLayer, list[int]] = defaultdict(list)
        for gate, layers in zip(gates, found, strict=True):
            sources[max(layers, key=shared.__getitem__)] += gate.qubits
        for qubit in set(qubits) - set(busy):
            idle = [x for x in sources if qubit in x.block_of and x.block_of[qubit].is_idle]
            if idle:
                sources[max(idle, key=lambda layer: layer.duration or 0)].append(qubit)
        return sources

    def _waiting(self, gates: list[Step], qubit: int, durations: list[float | None]) -> np.ndarray:
        """Return the rates of a qubit that has its pulses and then waits for the longest gate."""
        seconds = max(filter(None, durations), default=None)
        if seconds is None or qubit not in self._device.waiting:
            raise _refusal(
                gates,
                f" of its idle qubit {qubit}. Measure the transpiled circuit with for_circuit, or "
                "set the Estimator's options.twirling.strategy to 'active'.",
            )
        rates = self._device.waiting[qubit].twirled(seconds)
        if qubit in self._device.pulses:
            rates = rates + PULSES_PER_STEP * self._device.pulses[qubit].value
        else:
            self._without_pulses.add(qubit)
        return rates.clip(0)

    def _no_layer(self, gates: list[Step], qubits: Sequence[int]) -> ValueError:
        if layer := self._device.layer_with(gates):
            return _refusal(
                gates,
                f" of its idle qubits {sorted(set(qubits) - set(layer.qubits))}. Measure the layer "
                f"on physical qubits {list(qubits)}, or set the Estimator's "
                "options.twirling.strategy to 'active'.",
            )
        given = "; ".join(describe(layer.gates) for layer in self._device.layers) or "none"
        return _refusal(
            gates,
            ". Measure each of distinct_layers(circuit), for the transpiled circuit, and give each "
            f"estimate its physical qubits. The layers measured are: {given}.",
        )


def _refusal(gates: list[Step], rest: str) -> ValueError:
    return ValueError(f"The box with {describe(gates)} has no estimate{rest}")


def _carried_across(noise: PauliLindbladMap, layer: DeviceLayer, site: str) -> PauliLindbladMap:
    """Return the same noise on the other side of the layer's gates."""
    number = {qubit: index for index, qubit in enumerate(layer.qubits)}
    terms = []
    for letters, support, rate in noise.to_sparse_list():
        moved = layer.across({layer.qubits[q]: p for q, p in zip(support, letters, strict=True)})
        if moved is None:
            raise ValueError(
                f"The box needs the noise {site} its gates ({describe(layer.gates)}), but the "
                f"estimate has it {layer.site} them, and Pauli noise cannot be carried through a "
                "gate that is not Clifford. Analyse the same snapshots again, with "
                f"estimate_noise(..., site={site!r})."
            )
        pauli, _ = moved
        terms.append(("".join(pauli.values()), [number[qubit] for qubit in pauli], rate))
    return PauliLindbladMap.from_sparse_list(terms, noise.num_qubits)
