"""The rotations of the blocks whose sign is that of a measured qubit, near or far.

Qubits that share a readout line need not be neighbours, so every block is tested against every
measured qubit. To first order, a rotation about P⊗Z changes the block's own angle about P with the
bit that was prepared. Those bits are independent coins, which gives the variance of the test
whether or not the model fits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.linearisation import detector_parities
from qiskit_lowdeg._fit.solver import Solver
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._model.classical_bit import Z, resting_angles
from qiskit_lowdeg._model.fitted import ROTATION, FittedBlock, Term
from qiskit_lowdeg._model.pair import mixed_with
from qiskit_lowdeg._scan.pair_scan import Scored, critical_scores
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._threads import in_threads


class VictimScan:
    """What a fit leaves of the angle about P⊗Z, for each block and each measured qubit.

    Attributes:
        terms: For each fitted block, arrays of shape (measured qubits, Paulis but I).
        proposals: The terms to add to the fit, by their pairs of blocks.
    """

    def __init__(self, solver: Solver) -> None:
        data = self._data = solver.data
        self.terms: dict[int, Scored] = {}
        self.proposals: dict[tuple[int, int], dict[Term, float]] = {}
        if not data.measured:
            return
        qubits = [block.qubits[0] for block in data.measured]
        self._signs, self._gains = {}, {}
        for depth in data.depths:
            sample = data.samples[depth]
            signs = 1.0 - 2 * data.original.prep_sign[sample.sources][:, qubits]
            self._signs[depth] = signs - sample.weights @ signs
            self._gains[depth] = np.array([bit.mean_sign(depth) for bit in solver.bits.values()])
        count = sum(4**block.width for block in data.blocks) * len(qubits) * len(data.depths)
        listed, strict = critical_scores(data)[0], critical_score(FLAG_LEVEL, count)
        found = in_threads(self._scan, solver.fits.values())
        for index, (terms, at_any_depth) in zip(solver.fits, found, strict=True):
            evidence = np.maximum(terms.score - listed, at_any_depth - max(strict, listed))
            for term in (solver.terms[place] for place in solver.fits[index].terms):
                if term.blocks[1] in solver.bits:
                    evidence[self._place(term)] = -np.inf
            self.terms[index] = terms
            for bit in np.flatnonzero(evidence.max(axis=1) > 0).tolist():
                key = index, len(data.blocks) + bit
                term = Term(ROTATION, key, (int(evidence[bit].argmax()) + 1, Z))
                self.proposals[key] = dict.fromkeys(mixed_with(data.every_block, term), 0.0)

    def _place(self, term: Term) -> tuple[int, int]:
        return term.blocks[1] - len(self._data.blocks), term.paulis[0] - 1

    def with_fitted(self, fitted: Mapping[Term, Grouped]) -> dict[int, Scored]:
        """Return ``terms``, with the model's values for those that it holds."""
        found = {index: Scored(*np.array(terms)) for index, terms in self.terms.items()}
        for term, size in fitted.items():
            (value, stderr, score), at = found[term.blocks[0]], self._place(term)
            value[at], stderr[at], score[at] = size.value, size.stderr, size.score
        return found

    def _scan(self, fit: BlockFit) -> tuple[Scored, np.ndarray]:
        """Return a block's terms from all depths, and the best score as the depths are added.

        A large angle wraps around at the greatest depths, and then shows only in the others.
        """
        data, places = self._data, fit.model.layout.angles
        information = np.eye(len(places))[None] / priors.ANGLE_WIDTH**2
        gradient, variance, best = np.zeros((1, 1)), 0 * information, np.zeros((1, 1))
        for depth in sorted(filter(None, fit.problem.likelihoods)):
            part, sample = fit.problem.likelihoods[depth], data.samples[depth]
            misses = detector_parities(data, depth, fit.index) - part.means[part.classes]
            responses = part.responses[part.classes][:, :, 1 : 1 + len(places)]
            pulls = np.einsum("r,rs,rsp->rp", sample.trials, misses, responses)
            gains, weight = self._gains[depth][:, None, None], fit.problem.weight(depth)
            gradient = gradient + weight * gains[:, 0] * (self._signs[depth].T @ pulls)
            own = part.information[np.ix_(places, places)]
            information = information + weight * gains**2 * own
            variance = variance + (weight * gains) ** 2 * (pulls.T @ pulls)
            inverse = np.linalg.inv(information)
            value = np.einsum("mpq,mq->mp", inverse, gradient)
            scatter = np.einsum("mpq,qrm,mpr->mp", inverse, variance.T, inverse)
            stderr = np.sqrt(np.maximum(scatter, np.einsum("mpp->mp", inverse)))
            best = np.maximum(best, np.abs(value) / stderr)
        return Scored(value, stderr, np.abs(value) / stderr), best


def beside_random_bits(block: FittedBlock) -> FittedBlock:
    """Turn the angles of the fit, which are those beside reset bits at rest, into mean angles."""
    if not (resting := resting_angles(block.model, block.links)).any():
        return block
    change = np.eye(sum(resting.shape))
    change[: len(resting), len(resting) :] = -resting
    angles = np.concatenate([link.angles for link in block.links])
    return replace(
        block,
        model=replace(block.model, values=block.model.values - resting @ angles),
        uncertainty=block.uncertainty.mapped(change),
    )
