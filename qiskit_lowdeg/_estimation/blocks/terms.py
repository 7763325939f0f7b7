"""The angles, Pauli rates and non-unital shifts inside one block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._paulis import chi_functionals, digits, weights
from qiskit_lowdeg._statistics import ONE_EVENT, Grouped
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import calibrated

_DECAY_SCORE = 4.0


@dataclass(frozen=True)
class BlockTerms:
    """A block's generator terms.

    Attributes:
        paulis: The Paulis of ``angles`` and ``rates``.
        shifts: The rates of the Bloch vectors' drift, for the Paulis of weight one.
    """

    paulis: np.ndarray
    angles: Grouped
    rates: Grouped
    shifts: Grouped


def single_paulis(width: int) -> np.ndarray:
    """Return the Paulis of weight one: X, Y and Z of each qubit in turn."""
    return np.flatnonzero(weights(width) == 1)


@cache
def _readings(width: int) -> np.ndarray:
    basis = generator.basis(width)
    return np.hstack([np.eye(len(basis), 2 * (4**width - 1)), basis[:, single_paulis(width), 0]])


def fitted_terms(fit: BlockFit) -> BlockTerms:
    """Return the terms of a fitted block."""
    count = 4**fit.width - 1
    terms = fit.terms(_readings(fit.width))
    parts = terms[:count], terms[count : 2 * count], terms[2 * count :]
    return _net_of_decay(BlockTerms(np.arange(1, count + 1), *parts), fit.width)


def wide_terms(data: Dataset, block: int) -> BlockTerms:
    """Return the terms of a block that is too wide to fit, from its χ to second order."""
    width = data.blocks[block].width
    paulis = np.flatnonzero(weights(width) <= data.options.degree)[1:]
    singles, count = single_paulis(width), len(paulis)
    shifts = np.zeros((len(singles), 4**width, 4**width))
    shifts[np.arange(len(singles)), singles, 0] = 1
    with_identity = np.append(paulis, 0)
    functionals = [
        chi_functionals(0 * paulis, paulis, width).imag,
        chi_functionals(with_identity, with_identity, width).real,
        shifts,
    ]
    factor = Factor.of_noise(data, block, np.concatenate(functionals))
    raw = factor.mean.with_floor(ONE_EVENT / data.samples[1].num_shots)
    chi = calibrated(raw, [factor], [np.arange(len(raw.value))])
    fidelity = chi[np.full(count, 2 * count)]
    fidelity = fidelity + np.maximum(0.05 - fidelity.value, 0)
    tangent = chi[:count] / fidelity
    angles = tangent.apply(2 * np.arctan(tangent.value), 2 / (1 + tangent.value**2))
    odds = chi[count : 2 * count] / fidelity
    support = digits(4, width)[paulis] * 4 ** np.arange(width)
    place = {pauli: i for i, pauli in enumerate(paulis)}
    chance = np.zeros(count)  # two independent errors that coincide
    for i in np.flatnonzero(weights(width)[paulis] == 2):
        chance[i] = np.prod([odds.value[place[part]] for part in support[i] if part])
    rates = odds - tangent * tangent + (tangent.stderr**2 - chance)
    return _net_of_decay(BlockTerms(paulis, angles, rates, chi[2 * count + 1 :]), width)


def may_be_decay(terms: BlockTerms, qubit: int, critical: float) -> bool:
    """Whether a qubit has significant X and Y flips that an undetected decay could explain."""
    flips = terms.rates[np.flatnonzero(np.isin(terms.paulis, [4**qubit, 2 * 4**qubit]))]
    shift = terms.shifts[3 * qubit + 2]
    if shift.score > _DECAY_SCORE or flips.score.min() < critical:
        return False
    return bool(0 < 4 * flips.value.min() < abs(shift.value) + 3 * shift.stderr)


def _net_of_decay(terms: BlockTerms, width: int) -> BlockTerms:
    """Take from the rates what the significant decays explain.

    Decay at rate γ towards the axis n has the rates γ (1 - n_P²) / 4. They stand on the decaying
    qubit alone, unless a gate has carried them to Paulis that hold its partner too.
    """
    rates = terms.rates
    letters = digits(4, width)[terms.paulis]
    for qubit in range(width):
        shift = terms.shifts[3 * qubit : 3 * qubit + 3]
        vector = shift.value * (shift.score > _DECAY_SCORE)
        if not vector.any():
            continue
        axis = vector / np.linalg.norm(vector)
        share = np.append(0, (1 - axis**2) / 4)[letters[:, qubit]]
        rest = terms.paulis - letters[:, qubit] * 4**qubit
        size = shift @ axis
        alone = share * (rest == 0)
        there = rates @ (alone / (alone @ alone)) - size
        carried = np.bincount(rest, share * rates.value).clip(0)
        if there.value > -_DECAY_SCORE * there.stderr or not carried.any():
            carried = np.eye(len(carried))[0]
        share = share * carried[rest] / carried.sum()
        rates = rates - size.along(share)
    return BlockTerms(terms.paulis, terms.angles, rates, terms.shifts)
