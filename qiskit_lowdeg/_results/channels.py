"""One use of the layer on one block, with everything else traced out: its fidelity, PTM and χ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import SKEW_OF_SQUARE
from qiskit_lowdeg._model.fitted import FittedBlock, Uncertainty, Unseen, WideBlock
from qiskit_lowdeg._model.one_use import block_ptm, unbiased_generator
from qiskit_lowdeg._paulis import embedded, ptm_to_chi


class Bounded(NamedTuple):
    """χ under the prior on its coherences, and the covariance of its PTM below the first row."""

    chi: np.ndarray
    covariance: np.ndarray


def block_fidelity(block: FittedBlock | WideBlock) -> Grouped:
    """Return the process fidelity F = χ[I,I] = tr exp(L) / 4ⁿ, with L the generator of one use."""
    if isinstance(block, WideBlock):
        return block.diagonal[0]
    total, slopes = unbiased_generator(block)
    ptm = linalg.expm(total)
    fidelity = np.trace(ptm) / len(ptm)
    slopes = slopes.reshape(len(slopes), -1) @ ptm.T.ravel() / len(ptm)
    flattening, spread = _of_squared_angles(block)
    spread = np.hypot(spread, block.unseen.infidelity if block.unseen else 0.0)
    return block.uncertainty.function(fidelity, slopes + fidelity * flattening).with_floor(spread)


def _of_squared_angles(block: FittedBlock) -> tuple[np.ndarray, float]:
    """Return a change of the derivatives of -Σθ²/4, which χ[I,I] holds, and a further error of it.

    For the block's many angles, the slope at their noisy values counts the variance of that sum's
    second-order part twice, so it is lowered to the right variance. The square of a single shared
    angle is far from normal, so its error is widened instead.
    """
    covariance, own = block.uncertainty.covariance(block.angles[0]), block.model.layout.angles
    weighted = (block.unabsorbed[:, None] * covariance)[np.ix_(own, own)]
    coherent = block.unabsorbed[own] * block.model["angles"] / 2
    first = coherent @ covariance[np.ix_(own, own)] @ coherent
    second = np.sum(weighted * weighted.T) / 8
    kept = np.sqrt(max(first - second, second) / max(first, second, 1e-300))
    flattening = np.zeros(block.uncertainty.root.shape[1])
    flattening[own] = (1 - kept) * coherent
    shared = (block.unabsorbed * np.diag(covariance))[len(own) :] / 4
    return flattening, float(np.sqrt(max(second - first, 0) + SKEW_OF_SQUARE * shared @ shared))


def _with_free_coherences(block: FittedBlock) -> tuple[np.ndarray, Uncertainty]:
    """Return how the coherences move if their prior is lifted, and all errors then.

    The fit bounds the sum of their squares, which is what matters for the other parameters. A bound
    far wider than any one can be, three times the total rate, leaves them without bias. Taking the
    precision Δ from a normal posterior with the covariance C multiplies it by K = (1 - CΔ)⁻¹.
    """
    places, errors = block.model.layout, block.uncertainty
    many, covariance = places.coherences, errors.covariance()
    left = 4 / (9 * len(many))  # the share of the prior's precision that stays
    lifted = (1 - left) / block.coherence_width**2
    shares, axes = np.linalg.eigh(np.eye(len(many)) - lifted * covariance[np.ix_(many, many)])
    rises = covariance[:, many] @ axes * np.sqrt(lifted / np.maximum(shares, left))
    gain = np.eye(len(covariance))
    gain[:, many] += rises * np.sqrt(lifted / np.maximum(shares, left)) @ axes.T
    moving, change = np.append(many, places.shifts), np.zeros(places.size)
    change[moving] = (gain - np.eye(len(gain)))[np.ix_(moving, many)] @ block.model["coherences"]
    moved, freed = errors.mapped(gain), gain @ covariance[:, many]
    of_priors = moved.of_priors - lifted * freed @ freed.T
    return change, Uncertainty.of(
        moved.deviations, errors.dof, np.vstack([errors.root, rises.T]), of_priors
    )


def _left_open(unseen: Unseen, paulis: np.ndarray) -> np.ndarray:
    """Return how far what the fit held at zero could move the entries of χ on some Paulis."""
    turned, first, diagonal = (
        np.append(False, unseen.angles)[paulis],
        paulis == 0,
        np.eye(len(paulis)),
    )
    # A rotation by any angle has |χ[I,P]| up to one half, and moves weight from I to P.
    rotations = diagonal * (turned | first) * unseen.infidelity
    rotations = rotations + 0.5j * (np.outer(turned, first) | np.outer(first, turned))
    return rotations + (1 + 1j) * unseen.shifts.max() / 4 * (
        (1 - diagonal) * ~(first | first[:, None])
    )


def block_chi(
    block: FittedBlock, places: Sequence[int], one_event: float
) -> tuple[Grouped, Bounded]:
    """Return χ of some of a block's qubits: with free coherences, and with bounded ones.

    The entries that are neither rates nor angles are reported without their prior.
    """
    (ptm, slopes), inside = block_ptm(block), embedded(places)
    change, free = _with_free_coherences(block)
    if len(places) < block.model.width:  # what the other qubit leaks is not lost to these
        leakage = np.delete(block.model.layout.leakage, places)
        slopes[leakage] += ptm
        ptm = ptm * np.exp(block.model.values[leakage].sum())
    ptm, slopes = ptm[np.ix_(inside, inside)], slopes[:, inside[:, None], inside]
    chi, of_chi, first = ptm_to_chi(ptm), ptm_to_chi(slopes), np.arange(len(ptm)) == 0
    freed = chi + np.tensordot(change, of_chi[: len(change)], 1)
    floor = np.full(chi.shape, one_event)
    if len(places) == block.model.width:
        flattening, floor[0, 0] = _of_squared_angles(block)
        of_chi[:, 0, 0] += chi[0, 0] * flattening
    parts = []
    for part, named in (np.real, np.eye(len(ptm), dtype=bool)), (np.imag, first | first[:, None]):
        bounded = block.uncertainty.function(part(chi), part(of_chi)) * named
        parts.append(bounded + free.function(part(freed), part(of_chi)) * ~named)
    result = (parts[0] + parts[1] * 1j).with_independent_entries().with_floor(floor)
    if block.unseen:
        result = result.with_floor(_left_open(block.unseen, inside))
    entries = block.uncertainty.root @ slopes[:, 1:].reshape(len(slopes), -1)
    return result, Bounded(chi, entries.T @ entries)
