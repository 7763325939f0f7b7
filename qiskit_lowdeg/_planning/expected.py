"""A guess of the noise, as values for the parameters that the fit will have."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import MAX_BLOCK_QUBITS, MAX_REPEATED_BLOCK_QUBITS, Block
from qiskit_lowdeg._limits import MAX_NEIGHBOURS
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.fitted import ROTATION, Term
from qiskit_lowdeg._model.pair import mixed_with
from qiskit_lowdeg._model.parameters import NOISE_KINDS, BlockModel
from qiskit_lowdeg._paulis import digits, embedded
from qiskit_lowdeg.simulation._clusters import Channel, Leakage, Mixture, SlowNoise
from qiskit_lowdeg.simulation._noise import PlantedNoise

_LEAST_ANGLE = 1e-7  # smaller ones are the rounding errors of reading angles from a channel
# A channel that erases a Pauli has no generator, and a detector without contrast has no model.
_LEAST_SIGNAL = 1e-6


class ExpectedPulses(NamedTuple):
    """Each qubit's infidelity in one Pauli of a twirl, and ``MixedRows.time_beside_layer``."""

    errors: np.ndarray
    time_beside_layer: float = 0.0


class ExpectedNoise:
    """What the fit would find for each block, if the noise were as guessed.

    Args:
        blocks: The layer's blocks.
        noise: The guess.
        couplers: Pairs of the layer's qubits whose ZZ angle is fitted, even if it is zero.
        site: Whether the noise acts ``"after"`` or ``"before"`` the gates.
        pulses: What a mixed run's twirl adds; by default nothing.

    Attributes:
        widest_gates: The blocks of those gates, or of the idle qubits if there is no gate.
        channels: Each block's noise as a PTM, the others being traced out, without slow noise and
            leakage.
        models: The parameters of each block of at most two qubits, by its index.
        repeatable: Whether those are all the blocks.
        angles: For each block and neighbouring block, the angle of each pair of Paulis.
        contrast: For each qubit, 1 less the two chances of misreading it.
        offset: For each qubit, the mean ±1 of its detector when fed with noise.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        noise: PlantedNoise,
        couplers: Iterable[Sequence[int]] = (),
        site: str = "after",
        pulses: ExpectedPulses | None = None,
    ) -> None:
        self.pulses = pulses or ExpectedPulses(np.zeros(noise.num_qubits))
        widths = np.array([-1 if x.is_classical else x.width * (not x.waits) for x in blocks])
        self.widest_gates = np.flatnonzero(widths == widths.max())
        self.blocks, self.noise, n = blocks, noise, noise.num_qubits
        self._home = {q: (b, i) for b, x in enumerate(blocks) for i, q in enumerate(x.qubits)}
        self.channels = [np.eye(4**block.width) for block in blocks]
        self.angles: dict[int, dict[int, dict[tuple[int, int], float]]] = {
            index: {} for index, x in enumerate(blocks) if x.width <= MAX_REPEATED_BLOCK_QUBITS
        }
        self.repeatable = len(self.angles) == len(blocks)
        self._of_kind = {kind.name: np.zeros(n) for kind in NOISE_KINDS}
        self.contrast, self.offset = np.ones(n), np.zeros(n)
        for coupler in couplers:
            self._add_rotation(dict.fromkeys(coupler, 3), 0.0)
        for operation in noise._operations:
            self._add(operation)
        for flip in noise._readout:
            on, kept = list(flip.qubits), 1 - flip.given_0 - flip.given_1
            self.contrast[on] *= kept
            self.offset[on] = kept * self.offset[on] + flip.given_1 - flip.given_0
        self.models = {index: self._model(index, site) for index in self.angles}

    def links(self, index: int) -> list[Link]:
        """Return a block's rotations with each neighbour, in the order of ``angles``."""
        return [
            Link(self.models[neighbour], np.array(list(terms)), np.array(list(terms.values())))
            for neighbour, terms in self.angles[index].items()
        ]

    def infidelity(self, index: int) -> float:
        """Return a block's process infidelity, with the others traced out."""
        qubits, channel = list(self.blocks[index].qubits), self.channels[index]
        kept = [
            kind.fidelity(size)[0]
            for kind in NOISE_KINDS
            for size in self._of_kind[kind.name][qubits]
            if size
        ]
        return float(1 - np.trace(channel) / len(channel) * np.prod(kept))

    def step_infidelity(self, index: int) -> float:
        """Return that of a block and the pulses that twirl it."""
        pulses = self.pulses.errors[list(self.blocks[index].qubits)]
        return float(1 - (1 - self.infidelity(index)) * np.prod(1 - pulses))

    def without_crosstalk(self) -> PlantedNoise:
        """Return noise that gives each block the same reduced channel, and joins no two."""
        noise = PlantedNoise(self.noise.num_qubits)
        for block, channel in zip(self.blocks, self.channels, strict=True):
            noise._add(Channel(block.qubits, channel))
        noise._readout, noise._polarisation = self.noise._readout, self.noise._polarisation
        return noise

    def _add(self, operation: Channel | Mixture) -> None:
        if isinstance(operation, SlowNoise):
            self._of_kind["slow_noise"][operation.qubits[0]] += operation.sigma**2
        elif isinstance(operation, Leakage):
            self._of_kind["leakage"][operation.qubits[0]] += operation.probability / 2
        else:
            touched = {self._home[qubit][0] for qubit in operation.qubits}
            for index in touched:
                self.channels[index] = self._reduced(operation, index) @ self.channels[index]
            if isinstance(operation, Channel) and len(touched) > 1:
                for letters, angle in _rotations(operation):
                    self._add_rotation(letters, angle)

    def _reduced(self, operation: Channel | Mixture, index: int) -> np.ndarray:
        """Return what an operation does to one block, if all other qubits are maximally mixed."""
        qubits = self.blocks[index].qubits
        identity = np.eye(4 ** len(qubits))
        if isinstance(operation, Channel):
            shared = [qubit for qubit in operation.qubits if qubit in qubits]
            inside = embedded([operation.qubits.index(qubit) for qubit in shared])
            ptm = operation.ptm[np.ix_(inside, inside)]
            return Channel(tuple(map(qubits.index, shared)), ptm).apply(identity)
        total = identity.copy()
        for chance, option in zip(operation.probabilities, operation.options, strict=True):
            product = identity
            for qubit in option.keys() & qubits:
                product = Channel((qubits.index(qubit),), option[qubit]).apply(product)
            total += chance * (product - identity)
        return total

    def _add_rotation(self, letters: dict[int, int], angle: float) -> None:
        """Add a rotation if it joins two fitted blocks; any other stays a flip of each block."""
        paulis: dict[int, int] = {}
        for qubit, letter in letters.items():
            index, place = self._home[qubit]
            paulis[index] = paulis.get(index, 0) + letter * 4**place
        if len(paulis) != 2 or not paulis.keys() <= self.angles.keys():
            return
        (a, p), (b, q) = paulis.items()
        crowded = max(len(self.angles[a]), len(self.angles[b])) >= MAX_NEIGHBOURS
        if b in self.angles[a] or not crowded:
            forth, back = self.angles[a].setdefault(b, {}), self.angles[b].setdefault(a, {})
            # The fit also holds the rotations that repeating the gates mixes with this one.
            for _, _, (here, there) in mixed_with(self.blocks, Term(ROTATION, (a, b), (p, q))):
                total = forth.get((here, there), 0.0) + angle * ((here, there) == (p, q))
                forth[here, there] = back[there, here] = total

    def _model(self, index: int, site: str) -> BlockModel:
        block, channel = self.blocks[index], self.channels[index]
        model, qubits = BlockModel.ideal(block, site), list(block.qubits)
        channel = channel / max(channel[0, 0], _LEAST_SIGNAL)
        logarithm = linalg.logm(channel + _LEAST_SIGNAL * (np.eye(len(channel)) - channel)).real
        polarisation = np.maximum(self.noise._polarisation[qubits], _LEAST_SIGNAL)
        model = model.with_values(
            generator=generator.coordinates(logarithm),
            preparation=(1 - polarisation) / 2,
            contrast=np.outer(self.contrast[qubits] * polarisation, [1, 0, 0]),
            offset=np.outer(self.offset[qubits], [1, 0, 0]),
            **{name: sizes[qubits] for name, sizes in self._of_kind.items()},
        )
        # The reduced channel holds each shared rotation as a flip, and the model holds it itself.
        for terms in self.angles[index].values():
            rates = generator.rate_of_angle(np.array([*terms.values()]))[0]
            model = model.with_flips(np.array([*terms])[:, 0], -rates)
        return model


def _rotations(channel: Channel) -> Iterator[tuple[dict[int, int], float]]:
    """Yield the Pauli, as a letter for each qubit, and the angle of each rotation in a channel."""
    if len(channel.qubits) <= MAX_BLOCK_QUBITS:
        angles, letters = generator.nearest_angles(channel.ptm), digits(4, len(channel.qubits))[1:]
        for pauli in np.flatnonzero(np.abs(angles) > _LEAST_ANGLE):
            on = zip(channel.qubits, letters[pauli].tolist(), strict=True)
            yield {qubit: letter for qubit, letter in on if letter}, float(angles[pauli])
