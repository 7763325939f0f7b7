"""What a measured or reset qubit is to its neighbours: a classical bit that turns them.

The rotation is a ``Link`` about P⊗Z, whose sign is that of the bit as the layer begins. A bit that
is only measured stays from layer to layer, so it is a neighbour like any other.

A bit that is reset is 1 in the first layer at most. Repetition then amplifies the block's angle
beside a bit at rest, θ_P + θ_PZ, and shows θ_PZ only once. So those two are the parameters of the
fit, and :func:`resting_angles` relates them to the angles that are reported.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model import generator, record_chain
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.noise_kind import Mode
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._threads import lazy

#: The only Pauli of a measured qubit that a term can hold.
Z = 3


@dataclass(frozen=True, eq=False)
class ClassicalBit(BlockModel):
    """A measured or reset qubit, in the form that a neighbour's model takes.

    The mean that it carries in the place of Z is that of Z, or after a reset that of (Z - 1) / 2.

    Attributes:
        ones: The chance that a layer leaves the bit 1, if it was 0 and if it was 1.
    """

    ones: np.ndarray

    @classmethod
    def of(cls, block: Block, site: str, chances: np.ndarray) -> ClassicalBit:
        """Return the bit that a chain with these chances follows."""
        wrong = np.clip(chances[record_chain.PREPARATION].mean(), 0, 0.25)
        values = BlockModel.ideal(block, site).with_values(preparation=wrong).values
        return cls(block, site, values, record_chain.instrument(block, chances).sum(axis=0)[:, 1])

    @lazy
    def noisy_gate(self) -> np.ndarray:
        """The PTM of one layer."""
        ptm, (from_zero, from_one) = np.diag([1.0, 0, 0, 0]), self.ones
        ptm[Z, 0] = -from_zero if self.block.resets else 1 - from_zero - from_one
        ptm[Z, Z] = from_one - from_zero
        return ptm

    @lazy
    def unitary(self) -> np.ndarray:
        """What a perfect layer keeps of the bit."""
        return np.diag([1.0, 1, 1, not self.block.resets])

    @lazy
    def prepared(self) -> np.ndarray:
        """As for any block. The bit is only ever prepared along Z."""
        prepared = BlockModel(self.block, self.site, self.values).prepared.copy()
        if self.block.resets:
            # A wrongly prepared 0 would turn the neighbours once, and is left out.
            prepared[:, 0, Z] = (prepared[:, 0, Z] - 1) / 2 * (prepared[:, 0, Z] < 0)
        return prepared

    def mean_sign(self, depth: int) -> float:
        """Return what is left of the prepared sign, on average over the starts of some layers."""
        return float(np.mean(self.noisy_gate[Z, Z] ** np.arange(depth)))


def reset_mode(model: BlockModel, link: Link, first_place: int) -> Mode:
    """Return the mode of a bit that is reset. Its level 1 is minus the share in which it is 1."""
    units = -2 * np.tensordot(
        model.to_input[:, link.paulis[:, 0]].T, generator.rotations(model.width), 1
    )
    if_one, levels = np.array([[0, -1], [0, 1]]), np.array([0, Z])
    slopes = np.array([np.kron(unit, if_one) for unit in units])
    return Mode(
        levels,
        np.array([1, np.clip(2 * np.abs(link.angles).sum(), 0.05, 1)]),
        linalg.expm(np.tensordot(link.angles, slopes, 1)),
        np.kron(np.eye(4**model.width), link.neighbour.noisy_gate[levels[:, None], levels]),
        dict(enumerate(slopes, first_place)),
    )


def resting_angles(model: BlockModel, links: Sequence[Link]) -> np.ndarray:
    """Return the matrix from the links' angles to what reset bits at rest add to the parameters."""
    columns = [
        link.neighbour.block.resets * (np.arange(model.layout.size) == model.layout.angles[p - 1])
        for link in links
        for p in link.paulis[:, 0]
    ]
    return np.reshape(columns, (-1, model.layout.size)).T * 1.0


def beside_resting_bits(model: BlockModel, links: Sequence[Link]) -> BlockModel:
    """Return a block, as it is reported, with the angles that the outcomes' model takes."""
    angles = np.concatenate([[], *(link.angles for link in links)])
    return BlockModel(model.block, model.site, model.values + resting_angles(model, links) @ angles)
