"""One layer's noise on one block, with everything else traced out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._fit.estimates import BlockEstimate
from qiskit_lowdeg._limits import SKEW_OF_SQUARE
from qiskit_lowdeg._model import averages, generator
from qiskit_lowdeg._model.parameters import generator_slopes, z_of
from qiskit_lowdeg._paulis import embedded, ptm_to_chi, weights
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import Grouped
from qiskit_lowdeg._threads import lazy
from qiskit_lowdeg._whole_layer.marginal import as_chi
from qiskit_lowdeg._whole_layer.solved import SolvedBlock


class Bounded(NamedTuple):
    """χ under the prior on its coherences, and the covariance of its PTM below the first row."""

    chi: np.ndarray
    covariance: np.ndarray


class FittedChannel:
    """The reduced channel of a fitted block, as a function of its parameters.

    It is exp(L), where L holds the block's generator, slow noise averaged over the shots, the flips
    that stand for shared rotations, and the loss of what leaks. So its trace is 1 - leakage.
    """

    def __init__(self, block: BlockEstimate) -> None:
        self.block, self._width = block, block.model.width

    def _generator(self) -> tuple[np.ndarray, np.ndarray]:
        """Return L, and its derivative by each parameter."""
        block, width, places = self.block, self._width, self.block.model.layout
        flips, zs = generator.flips(width), [z_of(place) for place in range(width)]
        slopes = np.zeros((len(block.point), 4**width, 4**width))
        slopes[: places.size] = generator_slopes(width)
        slopes[places.slow_noise] = flips[zs] / 4
        # Leaking at the rate 2λ from |1⟩ is ρ → -λ {1 - Z, ρ}/2, whose dephasing is already there.
        slopes[places.leakage] = generator.anticommutators(width)[zs] - np.eye(4**width)
        total = np.tensordot(block.model.values, slopes[: places.size], 1)
        shared = block.paulis[len(places.angles) :]
        rates, gains = averages.rate_of_angle(block.point[places.size :])
        slopes[places.size :] = flips[shared] * gains[:, None, None]
        total += np.tensordot(rates, flips[shared], 1)
        start = places.size
        for link in block.links:
            # Two rotations that share the neighbour's Pauli have the same sign in every shot.
            angles = block.point[start : start + len(link.angles)]
            for i, j in combinations(range(len(angles)), 2):
                if link.paulis[i, 1] == link.paulis[j, 1]:
                    first, second = generator.rotations(width)[link.paulis[[i, j], 0]]
                    both = (first @ second + second @ first) / 2
                    total += angles[i] * angles[j] * both
                    slopes[[start + i, start + j]] += np.multiply.outer(angles[[j, i]], both)
            start += len(angles)
        # The square of a noisy angle is too large by its variance, which adds up over a layer.
        total -= np.tensordot(block.squared_noise / 4, flips[block.paulis], 1)
        return total, slopes

    def _ptm(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the PTM, and its derivative by each parameter."""
        total, slopes = self._generator()
        ptm, derivative = generator.exponential(total)
        return ptm, (slopes.reshape(len(slopes), -1) @ derivative).reshape(slopes.shape)

    @lazy
    def fidelity(self) -> Grouped:
        """χ[I,I].

        It holds -Σθ²/4. For the block's many angles, the slope at their noisy values counts the
        variance of that sum's second-order part twice, so it is lowered to the right variance.
        The square of a single shared angle is far from normal, so its error is widened instead.
        """
        block, (total, slopes) = self.block, self._generator()
        ptm, angles = linalg.expm(total), block.model.layout.angles
        slopes = slopes.reshape(len(slopes), -1) @ ptm.T.ravel() / len(ptm)
        covariance = block.covariance[np.ix_(angles, angles)]
        weighted = block.unabsorbed[angles, None] * covariance
        coherent = block.unabsorbed[angles] * block.point[angles] / 2
        first, second = coherent @ covariance @ coherent, np.sum(weighted * weighted.T) / 8
        kept = np.sqrt(max(first - second, second) / max(first, second, 1e-300))
        slopes[angles] += (1 - kept) * coherent * np.trace(ptm) / len(ptm)
        fidelity = block.function(np.trace(ptm) / len(ptm), slopes)
        shared = (block.unabsorbed * block.squared_noise)[len(angles) :] / 4
        return fidelity.with_floor(
            np.sqrt(max(second - first, 0) + SKEW_OF_SQUARE * shared @ shared)
        )

    def ptm(self) -> Grouped:
        """Return the PTM."""
        return self.block.function(*self._ptm())

    def chi(self, places: Sequence[int]) -> tuple[Grouped, Bounded]:
        """Return χ of some of the block's qubits: with free coherences, and with bounded ones."""
        block, inside = self.block, embedded(places)
        ptm, slopes = self._ptm()
        if len(places) < self._width:  # what the other qubit leaks is not lost to these
            leakage = np.delete(block.model.layout.leakage, places)
            slopes[leakage] += ptm
            ptm = ptm * np.exp(block.model.values[leakage].sum())
        ptm, slopes = ptm[np.ix_(inside, inside)], slopes[:, inside[:, None], inside]
        chi, of_chi = ptm_to_chi(ptm), ptm_to_chi(slopes)
        # The entries that are neither rates nor angles are reported without their prior.
        free = block.entrywise()
        change = free.model.values - block.model.values
        freed = chi + np.tensordot(change, of_chi[: len(change)], 1)
        real, imag = (free.function(part(freed), part(of_chi)) for part in (np.real, np.imag))
        diagonal, row = np.diag_indices(len(chi)), np.arange(len(chi))
        real = real.replaced(diagonal, block.function(chi[diagonal].real, of_chi[:, row, row].real))
        for at in (0 * row, row), (row, 0 * row):
            imag = imag.replaced(at, block.function(chi[at].imag, of_chi[:, *at].imag))
        result = Grouped.complex(real, imag).with_floor(block.data.one_event)
        if len(places) == self._width:
            result = result.replaced((0, 0), self.fidelity)
        entries = slopes[:, 1:].reshape(len(slopes), -1)
        return result, Bounded(chi, entries.T @ block.covariance @ entries)


class SolvedChannel:
    """The channel of a block that is too wide for the model, solved at depth one.

    Attributes:
        first_row: Im χ[I,P] for every Pauli.
        diagonal: χ[P,P].
        shifts: The PTM's first column, for the Paulis of weight one.
        goodness: χ² over its mean, and its p-value.
    """

    def __init__(self, data: Dataset, block: int) -> None:
        self._data, self._block, self._width = data, block, data.blocks[block].width
        solved = SolvedBlock(data, block, np.arange(4**self._width))
        ptm = solved.ptm()
        chi = as_chi(data, ptm)
        self.first_row = chi[0].linear(lambda x: x.imag.copy(), chi.floor)
        self.diagonal = chi[np.diag_indices(len(ptm.value))].linear(np.real, chi.floor)
        self.shifts = ptm[np.flatnonzero(weights(self._width) == 1), 0]
        self.fidelity, self.goodness = self.diagonal[0], solved.goodness()

    def ptm(self) -> Grouped:
        """Return the PTM, which is too large to keep."""
        return SolvedBlock(self._data, self._block, np.arange(4**self._width)).ptm()

    def chi(self, places: Sequence[int]) -> tuple[Grouped, None]:
        """Return χ of some of the block's qubits."""
        return as_chi(
            self._data, SolvedBlock(self._data, self._block, embedded(places)).ptm()
        ), None


Channel = FittedChannel | SolvedChannel
