"""The angles, Pauli rates and non-unital shifts inside one block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._limits import DECAY_LEVEL
from qiskit_lowdeg._model import averages, generator
from qiskit_lowdeg._paulis import digits, weights
from qiskit_lowdeg._results.channels import Channel, FittedChannel, SolvedChannel
from qiskit_lowdeg._statistics import Grouped, critical_score

_DECAY_SCORE = critical_score(DECAY_LEVEL, 1)


@dataclass(frozen=True)
class BlockTerms:
    """A block's generator terms.

    Attributes:
        width: The number of qubits.
        angles: θ_P for every Pauli but I.
        rates: c_PP, without the flips that are shared with other blocks or that decay explains.
        shifts: The rates of the Bloch vectors' drift: X, Y and Z of each qubit in turn.
    """

    width: int
    angles: Grouped
    rates: Grouped
    shifts: Grouped


def single_paulis(width: int) -> np.ndarray:
    """Return the Paulis of weight one: X, Y and Z of each qubit in turn."""
    return np.flatnonzero(weights(width) == 1)


def block_terms(fit: LayerFit, index: int, channel: Channel) -> BlockTerms:
    """Return the terms of a block."""
    terms = _fitted_terms(channel) if isinstance(channel, FittedChannel) else _solved_terms(channel)
    rates = terms.rates
    for key, pair in fit.pairs.items():
        for (kind, *places), term in pair.modelled.items() if index in key else ():
            if kind == 0 and pair.blocks:
                continue  # the solver has kept this rotation apart from the block's rates
            pauli = pair.sides[key.index(index)].paulis[places[key.index(index)]]
            rate = term if kind else term.apply(*averages.rate_of_angle(term.value))
            rates -= rate.along(np.eye(len(rates.value))[pauli - 1])
    return _net_of_decay(replace(terms, rates=rates))


def _fitted_terms(channel: FittedChannel) -> BlockTerms:
    block, width = channel.block, channel.block.model.width
    return BlockTerms(
        width,
        block.parameters(block.model.layout.angles),
        block.parameters(block.model.layout.rates),
        block.linear(generator.basis(width)[:, single_paulis(width), 0]),
    )


def _solved_terms(channel: SolvedChannel) -> BlockTerms:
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
    return BlockTerms(width, angles, rates, channel.shifts)


def may_be_decay(terms: BlockTerms, qubit: int, critical: float) -> bool:
    """Whether a qubit has significant X and Y flips that an undetected decay could explain."""
    flips, shift = terms.rates[np.array([1, 2]) * 4**qubit - 1], terms.shifts[3 * qubit + 2]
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
