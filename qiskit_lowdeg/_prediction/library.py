"""The sources of noise and the ideal gates of one prediction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cache, partial

import numpy as np

from qiskit_lowdeg._circuits.steps import Step, gate_key, matrix_of
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model.fitted import FLIP, FittedBlock, Term
from qiskit_lowdeg._paulis import unitary_ptm
from qiskit_lowdeg._prediction import schedule, sources
from qiskit_lowdeg._prediction.off_resonance import off_resonance
from qiskit_lowdeg._prediction.schedule import TICK
from qiskit_lowdeg._prediction.sources import Source

_Z = 3


class Library:
    """The sources and the ideal gates that one prediction uses, each made once.

    Args:
        device: The measured noise.
        used: The qubits of the circuit and of the observable.

    Attributes:
        couplers: For each qubit, the sources that join it to others while it waits, each with the
            qubits that it joins and the amount of it in a second.
        notes: What the model lacks for this circuit, in the order in which it was met.
    """

    def __init__(self, device: DeviceModel, used: Iterable[int]) -> None:
        self.device, self.used = device, frozenset(used)
        self.notes: dict[str, None] = {}
        self.block, self.terms = cache(partial(sources.of_block, device)), cache(self._terms)
        self.slow_noise, self.flips = cache(self._slow_noise), cache(self._flips)
        self.spectators, self.off_resonance = cache(schedule.spectators), cache(off_resonance)
        self._ideal: dict[Hashable, np.ndarray] = {}
        self.couplers: dict[int, dict[Source, tuple[frozenset[int], float]]] = defaultdict(dict)
        for pair, angle in device.zz.items():
            self._add_coupler(sources.of_coupler(pair, angle, self.used), pair, 1.0)
        for layer in {waiting.block.layer for waiting in device.waiting.values()}:
            for term, source in self.terms(layer).items() if not layer.gates else ():
                pauli = layer.pauli_of(term)
                if term.kind == FLIP or list(pauli.values()) != [_Z, _Z]:
                    self._add_coupler(source, pauli, 1 / (layer.duration or 1))

    def _add_coupler(self, source: Source, qubits: Iterable[int], per_second: float) -> None:
        for qubit in self.used.intersection(source.qubits):
            self.couplers[qubit][source] = frozenset(qubits), per_second

    def _terms(self, layer: DeviceLayer) -> dict[Term, Source]:
        """Return the errors between a layer's blocks that reach the circuit."""
        return {
            term: sources.of_term(layer, term, size, self.used)
            for term, size in layer.model.independent_terms().items()
            if not self.used.isdisjoint(layer.pauli_of(term))
        }

    def _slow_noise(self, qubit: int) -> Grouped:
        """Return the variance of a qubit's frequency, in rad²/s²."""
        if qubit in self.device.waiting:
            return self.device.waiting[qubit].slow_noise
        for layer in self.device.layers:
            block = layer.block_of.get(qubit)
            timed = layer.duration or not any(other.duration for other in self.device.layers)
            if block and timed and isinstance(block.fitted, FittedBlock) and len(block.qubits) > 1:
                variance = block.fitted["slow_noise"][block.qubits.index(qubit)]
                return variance * (layer.duration or TICK) ** -2
        return Grouped.of(0.0, 0.0)

    def _flips(self, qubit: int, of_pulse: bool) -> Source:
        """Return the twirl of one pulse, or of slow noise, whose amount is the time squared."""
        if of_pulse:
            return sources.of_flips("sx", qubit, lambda: self.device.pulses[qubit], "incoherent")
        rates = partial(self.slow_noise(qubit).along, np.array([0, 0, 0.25]))
        return sources.of_flips("waiting", qubit, rates, "slow noise")

    def ideal(self, step: Step) -> np.ndarray:
        """Return a gate's transfer matrix."""
        key = gate_key(Step(step.operation, (0, 1)[: len(step.qubits)]))
        if key not in self._ideal:
            if (unitary := matrix_of(step.operation)) is None:
                raise ValueError(f"'{step.operation.name}' has no matrix; transpile the circuit.")
            self._ideal[key] = unitary_ptm(unitary)
        return self._ideal[key]
