"""Two blocks together with the errors that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._layer import MAX_REPEATED_BLOCK_QUBITS, Block
from qiskit_lowdeg._model import averages, generator
from qiskit_lowdeg._model.fitted import ROTATION, FittedBlock, LayerModel, Term
from qiskit_lowdeg._model.one_use import as_detected
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._paulis import z_paulis
from qiskit_lowdeg._row_kinds import RowKind

_CYCLE = 12  # a multiple of the periods of the common gates


@dataclass(frozen=True, eq=False)
class PairModel:
    """Two blocks of one or two qubits; in a PTM of both, the first is the more significant.

    Attributes:
        blocks: Each as ``as_detected`` gives it, so that its rates hold the shared errors.
        sizes: The angle and the rate of each P⊗Q, with the shape (2, Paulis, Paulis).
    """

    blocks: Sequence[BlockModel]
    sizes: np.ndarray

    @classmethod
    def of(cls, blocks: Sequence[BlockModel], terms: Mapping[Term, float]) -> PairModel:
        """Return two blocks with some terms between them."""
        sizes = np.zeros((2, *(4**block.width for block in blocks)))
        for term, size in terms.items():
            sizes[term.kind, *term.paulis] = size
        return cls(blocks, sizes)

    def nudged(self, term: Term, step: float) -> PairModel:
        """Return the pair with one term a little larger.

        A rotation then adds to the blocks' flips. A flip does not: they have measured it already.
        """
        sizes = self.sizes.copy()
        sizes[term.kind, *term.paulis] += step
        new, old = (generator.rate_of_angle(x[ROTATION])[0] for x in (sizes, self.sizes))
        return PairModel(self._blocks_with(new - old), sizes)

    def _blocks_with(self, rates: np.ndarray) -> list[BlockModel]:
        """Return the blocks with the flips that each sees of further joint flips."""
        totals = zip(self.blocks, (rates.sum(axis=1), rates.sum(axis=0)), strict=True)
        return [block.with_flips(np.arange(len(total)), total) for block, total in totals]

    def frame_averaged(self, kind: RowKind) -> PairModel:
        """Return the pair without the errors whose sign the frames reverse."""
        blocks, (angles, rates) = (
            [averages.frame_averaged(x, kind) for x in self.blocks],
            self.sizes,
        )
        if not kind.periodic:
            angles, rates = 0 * angles, rates + generator.rate_of_angle(angles)[0]
        return PairModel(blocks, np.array([angles, rates]))

    def noise(self) -> np.ndarray:
        """Return the PTM of one layer's noise. Half of the shared errors act on either side."""
        angles, rates = self.sizes
        own = self._blocks_with(-rates - generator.rate_of_angle(angles)[0])
        alone = np.kron(*(linalg.expm(block.generator) for block in own))
        left, right = (generator.signs(block.width) for block in own)
        decays = (left @ rates @ right.T - rates.sum()).ravel() / 2
        if not angles.any():
            return np.exp(decays)[:, None] * alone * np.exp(decays)
        half = sparse.diags_array(decays, format="csr")
        for p, q in np.argwhere(angles).tolist():
            half += angles[p, q] / 2 * _unit_rotation(angles.shape, p, q)
        return _times_exponential(half, _times_exponential(half.T, alone.T).T)

    def noisy_gates(self) -> np.ndarray:
        """Return the PTM of one layer."""
        gates = np.kron(*(model.block.ptm for model in self.blocks))
        return gates @ self.noise() if self.blocks[0].site == "before" else self.noise() @ gates

    def split(self, joint: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Split a PTM of both blocks into each one's reduced PTM and the rest.

        Returns:
            The *connected part*, which is the PTM less the product of the reduced ones, with one
            block's flattened PTM on each axis; and the reduced ones.
        """
        a, b = self.sizes.shape[1:]
        joint = joint.reshape(a, b, a, b).swapaxes(1, 2).reshape(a * a, b * b)
        reduced = [joint[:, 0].reshape(a, a), joint[0].reshape(b, b)]
        return joint - np.outer(joint[:, 0], joint[0]), reduced


def _times_exponential(exponent: sparse.csr_array, matrix: np.ndarray) -> np.ndarray:
    """Return exp(exponent) · matrix, by the Taylor series where that is accurate."""
    if abs(exponent).sum(axis=0).max() > 10:  # the terms would cancel, or overflow and never end
        return linalg.expm(exponent.toarray()) @ matrix
    total, order = matrix.copy(), 0
    while matrix.max() > 1e-10 or matrix.min() < -1e-10:
        order += 1
        matrix = exponent @ matrix
        matrix /= order
        total += matrix
    return total


@cache
def _unit_rotation(shape: tuple[int, ...], p: int, q: int) -> sparse.csr_array:
    unit = np.zeros(shape)
    unit[p, q] = 1
    return sparse.csr_array(generator.joint_rotation(unit))


def model_of_pair(model: LayerModel, blocks: tuple[int, ...]) -> PairModel | None:
    """Return two of a layer's blocks with their terms; None unless they are two fitted blocks."""
    fitted = [
        block for block in map(model.blocks.__getitem__, blocks) if isinstance(block, FittedBlock)
    ]
    if not len(fitted) == len(blocks) == 2:
        return None
    terms = {term: size.value for term, size in model.terms.items() if term.blocks == blocks}
    return PairModel.of([as_detected(block.model, block.links) for block in fitted], terms)


def mixed_with(gates: Sequence[Block], term: Term) -> list[Term]:
    """Return a term, and those that repeating the two gates turns a tenth of it into, or more.

    Great depths show only the sum of such terms, so a fit must hold them all or none.
    """
    (left, right), (p, q) = (gates[block].ptm for block in term.blocks), term.paulis
    here, there, shares = np.eye(len(left))[p], np.eye(len(right))[q], 0.0
    for _ in range(_CYCLE):
        here, there = left @ here, right @ there
        shares = shares + np.outer(here, there) ** 2 / _CYCLE
    others = [term._replace(paulis=(a, b)) for a, b in np.argwhere(shares >= 0.1).tolist()]
    return list(dict.fromkeys([term, *others]))


def coupler_terms(
    gates: Sequence[Block], blocks: tuple[int, int], qubits: Sequence[int], repeated: bool
) -> list[Term]:
    """Return the ZZ of two qubits in two blocks, and what repetition mixes with it.

    There are none if a block is too wide for the model to follow its neighbours.
    """
    ends = [gates[block] for block in blocks]
    if max(end.width for end in ends) > MAX_REPEATED_BLOCK_QUBITS:
        return []
    paulis = (int(z_paulis(end.width) @ np.isin(end.qubits, qubits)) for end in ends)
    term = Term(ROTATION, blocks, tuple(paulis))
    return mixed_with(gates, term) if repeated else [term]
