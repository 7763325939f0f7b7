"""The parameters of one block of one or two qubits, and the maps that they define."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.layout import Layout, layout
from qiskit_lowdeg._model.leakage import LEAKAGE
from qiskit_lowdeg._model.slow_noise import SLOW_NOISE
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._row_kinds import RowKind
from qiskit_lowdeg._threads import lazy

#: The kinds of noise that the error generator does not hold.
NOISE_KINDS = LEAKAGE, SLOW_NOISE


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

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @classmethod
    def ideal(cls, block: Block, site: str) -> BlockModel:
        """Return the block without any error."""
        values = np.zeros(layout(block.width).size)
        values[layout(block.width).contrast[:, 0]] = 1
        return cls(block, site, values)

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the parameters that :class:`Layout` gives this name."""
        return self.values[self.layout[name]]

    def with_values(self, **named: np.ndarray | float) -> BlockModel:
        """Return the block with some parameters replaced."""
        values = self.values.copy()
        for name, value in named.items():
            values[self.layout[name]] = value
        return replace(self, values=values)

    def with_flips(self, paulis: np.ndarray, rates: np.ndarray) -> BlockModel:
        """Return the block with further flips of some Paulis."""
        return self.with_values(rates=self["rates"] + np.bincount(paulis, rates, 4**self.width)[1:])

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
        """The PTM of the error generator, with what other noise adds to each repetition."""
        return np.tensordot(self.values, generator_slopes(self.width), 1)

    @lazy
    def noisy_gate(self) -> np.ndarray:
        """The PTM of one repetition of the block alone."""
        return self.with_gate(linalg.expm(self.generator))

    @lazy
    def rotation(self) -> np.ndarray:
        """The generator's coherent part."""
        return generator.rotation(self["angles"])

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

    def framed(self, ptm: np.ndarray, kind: RowKind) -> np.ndarray:
        """Return a PTM followed by each of the frames that repeat with the gate."""
        return generator.signs(self.width)[kind.patterns(self.width), :, None] * ptm

    def turns(self, kind: RowKind) -> np.ndarray:
        """Return one repetition's action on the Paulis, for each pattern of frames."""
        return self.framed(self.unitary, kind)

    def accumulation(self, depth: int, kind: RowKind) -> np.ndarray:
        """Return each pattern's map from small angles to their sum after ``depth`` layers.

        Both axes run over all Paulis, and the entries for the identity are zero.
        """
        seed = self.framed(self.to_output, kind) * (np.arange(4**self.width) > 0)
        return generator.accumulated(self.turns(kind), seed, np.eye(4**self.width), depth)

    @lazy
    def prepared(self) -> np.ndarray:
        """The mean of each Pauli in each prepared state, then its derivative by each qubit's error.

        The shape is (states, 1 + qubits, Paulis), and a state is Σ_i (2 basis_i + sign_i) 6^i.
        """
        states, letters = digits(6, self.width)[:, None], digits(4, self.width)
        signs = (letters == states // 2 + 1) * (1 - 2 * (states % 2))
        lengths = 1 - 2 * self["preparation"]
        means = np.where(letters > 0, signs * lengths, 1).prod(axis=2)
        slopes = means[:, None] * (letters.T > 0) * (-2 / lengths)[:, None]
        return np.concatenate([means[:, None], slopes], axis=1)


@cache
def generator_slopes(width: int) -> np.ndarray:
    """Return the derivative of ``BlockModel.generator`` by each parameter."""
    places = layout(width)
    slopes = np.zeros((places.size, 4**width, 4**width))
    slopes[places.generator] = generator.basis(width)
    for kind in NOISE_KINDS:
        slopes[places[kind.name]] = kind.in_each_repetition(width)
    return slopes


@cache
def _kept_by_frames(width: int, kind: RowKind, gate: bytes) -> np.ndarray:
    frames = np.isin(np.arange(4**width), kind.frames(width))
    mixing = np.abs(np.frombuffer(gate).reshape(4**width, -1)) > 0.5
    for _ in range(4**width):
        frames = frames | (mixing @ frames)
    signs = generator.signs(width)[frames]
    return signs.T @ signs == len(signs)


def kept_by_frames(block: Block, kind: RowKind) -> np.ndarray:
    """Return which entries of the noise's PTM no frame reverses, even when carried through gates.

    The first column marks the Paulis that commute with all frames.
    """
    return _kept_by_frames(block.width, kind, block.ptm.tobytes())


def amplified_angles(block: Block, kind: RowKind) -> np.ndarray:
    """Return the Paulis whose angles repetition determines with an error that falls as 1 / depth.

    They lie in the span of what the gate leaves in place, together with some pattern of frames.
    """
    turns = BlockModel.ideal(block, "after").turns(kind)
    _, changes, axes = np.linalg.svd(turns - np.eye(turns.shape[1]))
    kept = axes[changes < 1e-6]
    return (np.diag(np.linalg.pinv(kept, rtol=1e-6) @ kept) > 1 - 1e-6) & kind.periodic
