"""The angles, Pauli rates and non-unital shifts inside one block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import DECAY_LEVEL
from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel, WideBlock
from qiskit_lowdeg._paulis import digits, weights
from qiskit_lowdeg._statistics import critical_score

_DECAY_SCORE = critical_score(DECAY_LEVEL, 1)


@dataclass(frozen=True)
class BlockTerms:
    """A block's generator terms.

    Attributes:
        width: The number of qubits.
        angles: θ_P for every Pauli but I.
        rates: c_PP, without the flips that are shared with other blocks or that decay explains.
        shifts: The rates of the Bloch vectors' drift: X, Y and Z of each qubit in turn.
        unseen: Which angles the rows do not determine. They stand at zero in ``angles``.
    """

    width: int
    angles: Grouped
    rates: Grouped
    shifts: Grouped
    unseen: np.ndarray

    def angle(self, pauli: Any) -> Grouped:
        """Return the angle of one Pauli, or of several. The identity has none."""
        return self.angles[pauli - 1]

    def rate(self, pauli: Any) -> Grouped:
        """Return the rate of one Pauli, or of several."""
        return self.rates[pauli - 1]


def block_terms(model: LayerModel, index: int) -> BlockTerms:
    """Return the terms of a block."""
    if isinstance(block := model.blocks[index], WideBlock):
        terms = _solved_terms(block)
    else:
        terms = _fitted_terms(block)
    rates, paulis = terms.rates, np.arange(1, 4**terms.width)
    for term, size in model.independent_terms().items():
        if index in term.blocks and model.is_in_rates(term):
            rates -= term.rate(size).along(paulis == term.paulis[term.blocks.index(index)])
    return _net_of_decay(replace(terms, rates=rates))


def _fitted_terms(block: FittedBlock) -> BlockTerms:
    places, angles = block.model.layout, block["angles"]
    # A rate is net of its angle's square, which is open as far as only the priors fix the angle.
    rates = block["rates"].with_floor(np.diag(block.uncertainty.of_priors)[places.angles] / 4)
    unseen, shifts = np.zeros(len(places.angles), bool), block.linear(places.shifting.T)
    if block.unseen:
        unseen = block.unseen.angles
        angles = (angles * ~unseen).with_floor(1e-9 * unseen)
        shifts = shifts.with_floor(block.unseen.shifts)
        if block.unseen.infidelity:  # a rotation that adds up may be all that the rate stands for
            rates = rates.with_floor(np.abs(rates.value) * unseen)
    return BlockTerms(block.model.width, angles, rates, shifts, unseen)


def _solved_terms(channel: WideBlock) -> BlockTerms:
    """Return the terms from χ, to second order in the errors."""
    count = len(channel.diagonal.value) - 1
    width, fidelity = count.bit_length() // 2, channel.diagonal[np.zeros(count, int)]
    fidelity = fidelity + np.maximum(fidelity.stderr - fidelity.value, 0)  # it is divided by
    tangent = channel.first_row[1:] / fidelity
    angles = tangent.apply(2 * np.arctan(tangent.value), 2 / (1 + tangent.value**2))
    odds = channel.diagonal[1:] / fidelity
    coinciding = np.zeros(count)  # two independent errors of one qubit each
    for pauli in np.flatnonzero(weights(width) == 2):
        parts = digits(4, width)[pauli] * 4 ** np.arange(width)
        coinciding[pauli - 1] = np.prod(odds.value[parts[parts > 0] - 1])
    rates = odds - tangent * tangent + (tangent.stderr**2 - coinciding)
    return BlockTerms(width, angles, rates, channel.shifts, np.zeros(count, bool))


def may_be_decay(terms: BlockTerms, qubit: int, critical: float) -> bool:
    """Whether a qubit has significant X and Y flips that an undetected decay could explain."""
    flips, shift = terms.rate(np.array([1, 2]) * 4**qubit), terms.shifts[3 * qubit + 2]
    if shift.score > _DECAY_SCORE or flips.score.min() < critical:
        return False
    return bool(0 < 4 * flips.value.min() < abs(shift.value) + _DECAY_SCORE * shift.stderr)


def _net_of_decay(terms: BlockTerms) -> BlockTerms:
    """Take from the rates what the significant decays explain.

    Decay at rate γ towards the axis n has the rates γ (1 - n_P²) / 4. They stand on the decaying
    qubit alone, unless a gate has carried them to Paulis that hold its partner too.
    """
    rates, letters = terms.rates, digits(4, terms.width)[1:]
    for qubit in range(terms.width):
        shift = terms.shifts[3 * qubit : 3 * qubit + 3]
        vector = shift.value * (shift.score > _DECAY_SCORE)
        if not vector.any():
            continue
        axis = vector / np.linalg.norm(vector)
        share = np.append(0, (1 - axis**2) / 4)[letters[:, qubit]]
        rest = np.arange(1, len(letters) + 1) - letters[:, qubit] * 4**qubit
        size, alone = shift @ axis, share * (rest == 0)
        there = rates @ (alone / (alone @ alone)) - size
        carried = np.bincount(rest, share * rates.value).clip(0)
        if there.value > -_DECAY_SCORE * there.stderr or not carried.any():
            carried = np.eye(len(carried))[0]
        rates = rates - size.along(share * carried[rest] / carried.sum())
    return replace(terms, rates=rates)
