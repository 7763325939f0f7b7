"""The parameters of one block of one or two qubits, and the maps that they define."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import MAX_POLARISED_NEIGHBOURS
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._paulis import digits, weights
from qiskit_lowdeg._threads import lazy


class Layout:
    """Where each kind of parameter stands in a block's vector. Every attribute holds indices.

    Attributes:
        generator: The coordinates of the error generator; the next four kinds are among them.
        angles: θ_P, for each Pauli but I.
        rates: c_PP.
        shifts: One Im c_PQ for each qubit and axis, which moves the Bloch vector along that axis.
        shifting: Not indices, but the matrix from the generator to those Bloch vectors' drift.
        coherences: The other c_PQ with P ≠ Q.
        slow_noise: For each qubit, the variance σ² of a Z angle that is constant within a shot.
        leakage: For each qubit, the population that the maximally mixed state loses in one layer.
        preparation: For each qubit, the chance of starting in the opposite state.
        readout: All parameters of the measurement, which are the next four kinds.
        contrast: Shape (qubits, 3). The first is the contrast that calibration sees, so it includes
            preparation error. The others are how far the X and the Y basis differ from it.
        offset: Shape (qubits, 3), in the same form: the mean ±1 of a detector fed with noise.
        tilt: Shape (qubits, 3): a rotation between the axes of preparation and of measurement.
        joint: The relative rise of the two detectors' parity from errors that they share.
        polarisation: For each neighbouring qubit that a link acts on, the relative change of its
            prepared Bloch vector. Its own block knows its preparation error only within bounds.
    """

    def __init__(self, width: int) -> None:
        basis = generator.basis(width)
        self.generator = np.arange(len(basis))
        self.angles = self.generator[generator.angles(width)]
        self.rates = self.generator[generator.rates(width)]
        singles = np.flatnonzero(weights(width) == 1)
        self.shifts = np.argmax(np.abs(basis[:, singles, 0]) > 0.5, axis=0)
        self.shifting = basis[:, singles, 0].T.round(9)
        self.coherences = np.setdiff1d(self.generator[self.rates[-1] + 1 :], self.shifts)
        by_qubit = len(basis) + np.arange(12 * width)
        self.slow_noise, self.leakage, self.preparation = by_qubit[: 3 * width].reshape(3, width)
        self.contrast, self.offset, self.tilt = by_qubit[3 * width :].reshape(3, width, 3)
        self.joint = by_qubit[-1:] + 1
        self.readout = np.append(by_qubit[3 * width :], self.joint)
        self.polarisation = self.joint + 1 + np.arange(MAX_POLARISED_NEIGHBOURS)
        self.size = int(self.polarisation[-1]) + 1


layout = cache(Layout)


def z_of(place: int) -> int:
    """Return the index of one qubit's Z among a block's Paulis other than I."""
    return 3 * 4**place - 1


@dataclass(frozen=True, eq=False)
class BlockModel:
    """A block with values for its parameters.

    Attributes:
        block: The ideal gate.
        site: Whether the noise acts ``"after"`` or ``"before"`` it.
        values: The parameters, as :class:`Layout` orders them.
    """

    block: Block
    site: str
    values: np.ndarray

    @classmethod
    def ideal(cls, block: Block, site: str) -> BlockModel:
        """Return the block without any error."""
        values = np.zeros(layout(block.width).size)
        values[layout(block.width).contrast[:, 0]] = 1
        return cls(block, site, values)

    @property
    def width(self) -> int:
        """The number of qubits."""
        return self.block.width

    @property
    def layout(self) -> Layout:
        """Where each parameter stands in ``values``."""
        return layout(self.width)

    @lazy
    def generator(self) -> np.ndarray:
        """The PTM of the error generator, with the dephasing that leakage causes."""
        return np.tensordot(self.values, generator_slopes(self.width), 1)

    @lazy
    def noisy_gate(self) -> np.ndarray:
        """The PTM of one repetition of the block alone."""
        return self.with_gate(linalg.expm(self.generator))

    @lazy
    def rotation(self) -> np.ndarray:
        """The generator's coherent part."""
        return np.tensordot(self.values[self.layout.angles], generator.rotations(self.width), 1)

    @lazy
    def half_rotation(self) -> np.ndarray:
        """The PTM of half the coherent error."""
        return linalg.expm(self.rotation / 2)

    @lazy
    def unitary(self) -> np.ndarray:
        """The PTM of the gate with its coherent error."""
        return self.with_gate(self.half_rotation @ self.half_rotation)

    def with_gate(self, noise: np.ndarray) -> np.ndarray:
        """Return the PTM of the gate together with some noise."""
        return self.block.ptm @ noise if self.site == "before" else noise @ self.block.ptm

    @property
    def to_input(self) -> np.ndarray:
        """The PTM that carries an operator from the site of the noise to before the gate."""
        return np.eye(4**self.width) if self.site == "before" else self.block.ptm.T

    @property
    def to_output(self) -> np.ndarray:
        """The PTM that carries an operator from the site of the noise to after the gate."""
        return self.block.ptm if self.site == "before" else np.eye(4**self.width)

    def turns(self, interleave: str | None) -> np.ndarray:
        """Return one repetition's action on the Paulis other than I, for each pattern of Z frames.

        Pattern Σ_i z_i 2^i has a Z on the qubits with z_i = 1. Other modes have the one pattern 0.
        """
        return (z_frame_signs(self.width, interleave)[:, :, None] * self.unitary)[:, 1:, 1:]

    def accumulation(self, depth: int, interleave: str | None) -> np.ndarray:
        """Return each pattern's map from small angles to their sum after ``depth`` layers."""
        framed = z_frame_signs(self.width, interleave)[:, :, None] * self.to_output
        identity = np.eye(4**self.width - 1)
        return generator.accumulated(self.turns(interleave), framed[:, 1:, 1:], identity, depth)

    @lazy
    def prepared(self) -> np.ndarray:
        """The mean of each Pauli in each prepared state, then its derivative by each qubit's error.

        The shape is (states, 1 + qubits, Paulis), and a state is Σ_i (2 basis_i + sign_i) 6^i.
        """
        states, letters = digits(6, self.width)[:, None], digits(4, self.width)
        signs = (letters == states // 2 + 1) * (1 - 2 * (states % 2))
        lengths = 1 - 2 * self.values[self.layout.preparation]
        means = np.where(letters > 0, signs * lengths, 1).prod(axis=2)
        slopes = means[:, None] * (letters.T > 0) * (-2 / lengths)[:, None]
        return np.concatenate([means[:, None], slopes], axis=1)


@cache
def generator_slopes(width: int) -> np.ndarray:
    """Return the derivative of ``BlockModel.generator`` by each parameter.

    Leaking from |1⟩ with the chance 2λ shrinks a qubit's coherences by λ, as Z flips at λ/2 do.
    """
    places = layout(width)
    slopes = np.zeros((places.size, 4**width, 4**width))
    slopes[places.generator] = generator.basis(width)
    slopes[places.leakage] = generator.flips(width)[[z_of(i) for i in range(width)]] / 2
    return slopes


@cache
def z_frame_signs(width: int, interleave: str | None) -> np.ndarray:
    """Return the sign that each pattern of Z frames gives each Pauli."""
    patterns = digits(2, width) @ (3 * 4 ** np.arange(width)) if interleave == "z" else [0]
    return generator.signs(width)[patterns]


@cache
def _kept_by_frames(width: int, interleave: str | None, gate: bytes) -> np.ndarray:
    if interleave is None:
        return np.ones((4**width, 4**width), dtype=bool)
    frames = np.ones(4**width, dtype=bool)
    if interleave == "z":
        frames = np.all(digits(4, width) % 3 == 0, axis=1)
        mixing = np.abs(np.frombuffer(gate).reshape(4**width, -1)) > 0.5
        for _ in range(4**width):
            frames = frames | (mixing @ frames)
    signs = generator.signs(width)[frames]
    return signs.T @ signs == len(signs)


def kept_by_frames(block: Block, interleave: str | None) -> np.ndarray:
    """Return which entries of the noise's PTM no frame reverses, even when carried through gates.

    The first column marks the Paulis that commute with all frames.
    """
    return _kept_by_frames(block.width, interleave, block.ptm.tobytes())


def amplified_angles(block: Block, interleave: str | None) -> np.ndarray:
    """Return which angles repetition determines with an error that falls as 1 / depth.

    They lie in the span of what the gate leaves in place, together with some pattern of frames.
    """
    if interleave == "twirl":
        return np.zeros(4**block.width - 1, dtype=bool)
    turns = BlockModel.ideal(block, "after").turns(interleave)
    _, changes, axes = np.linalg.svd(turns - np.eye(turns.shape[1]))
    kept = axes[changes < 1e-6]
    return np.diag(np.linalg.pinv(kept, rtol=1e-6) @ kept) > 1 - 1e-6
