"""One use of the layer on one block, with everything else traced out: its fidelity, PTM and χ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import SKEW_OF_SQUARE
from qiskit_lowdeg._model.fitted import FittedBlock, WideBlock
from qiskit_lowdeg._model.one_use import block_ptm, unbiased_generator
from qiskit_lowdeg._paulis import embedded, ptm_to_chi


class Bounded(NamedTuple):
    """χ under the prior on its coherences, and the covariance of its PTM below the first row."""

    chi: np.ndarray
    covariance: np.ndarray


def block_fidelity(block: FittedBlock | WideBlock) -> Grouped:
    """Return the process fidelity F = χ[I,I] = tr exp(L) / 4ⁿ, with L the generator of one use.

    F holds -Σθ²/4. For the block's many angles, the slope at their noisy values counts the variance
    of that sum's second-order part twice, so it is lowered to the right variance. The square of a
    single shared angle is far from normal, so its error is widened instead.
    """
    if isinstance(block, WideBlock):
        return block.diagonal[0]
    total, slopes = unbiased_generator(block)
    ptm, own = linalg.expm(total), block.model.layout.angles
    fidelity = np.trace(ptm) / len(ptm)
    slopes = slopes.reshape(len(slopes), -1) @ ptm.T.ravel() / len(ptm)

    covariance, count = block.uncertainty.covariance(block.angles[0]), len(own)
    weighted = (block.unabsorbed[:, None] * covariance)[:count, :count]
    coherent = block.unabsorbed[:count] * block.model["angles"] / 2
    first = coherent @ covariance[:count, :count] @ coherent
    second = np.sum(weighted * weighted.T) / 8
    kept = np.sqrt(max(first - second, second) / max(first, second, 1e-300))
    slopes[own] += (1 - kept) * coherent * fidelity
    shared = (block.unabsorbed * np.diag(covariance))[count:] / 4
    of_squares = np.sqrt(max(second - first, 0) + SKEW_OF_SQUARE * shared @ shared)
    return block.uncertainty.function(fidelity, slopes).with_floor(of_squares)


def block_chi(
    block: FittedBlock, places: Sequence[int], one_event: float
) -> tuple[Grouped, Bounded]:
    """Return χ of some of a block's qubits: with free coherences, and with bounded ones.

    The entries that are neither rates nor angles are reported without their prior.
    """
    (ptm, slopes), inside, free = block_ptm(block), embedded(places), block.unbounded
    assert free is not None
    if len(places) < block.model.width:  # what the other qubit leaks is not lost to these
        leakage = np.delete(block.model.layout.leakage, places)
        slopes[leakage] += ptm
        ptm = ptm * np.exp(block.model.values[leakage].sum())
    ptm, slopes = ptm[np.ix_(inside, inside)], slopes[:, inside[:, None], inside]
    chi, of_chi, first = ptm_to_chi(ptm), ptm_to_chi(slopes), np.arange(len(ptm)) == 0
    change = free.model.values - block.model.values
    freed = chi + np.tensordot(change, of_chi[: len(change)], 1)
    parts = []
    for part, named in (np.real, np.eye(len(ptm), dtype=bool)), (np.imag, first | first[:, None]):
        bounded = block.uncertainty.function(part(chi), part(of_chi)) * named
        parts.append(bounded + free.uncertainty.function(part(freed), part(of_chi)) * ~named)
    result = (parts[0] + parts[1] * 1j).with_independent_entries().with_floor(one_event)
    entries = block.uncertainty.root @ slopes[:, 1:].reshape(len(slopes), -1)
    return result, Bounded(chi, entries.T @ entries)
