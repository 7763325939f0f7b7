"""The inverse of a block's frame that has the least variance.

With F the frame and W the chance of each (cell, outcome) under a guess of the channel, the unbiased
estimator of any linear function c of the transfer matrix with the least second moment is
g = W⁻¹ F (Fᵀ W⁻¹ F)⁻¹ c. For the noiseless gate many outcomes have W = 0, and the minimiser is not
unique; a trace of depolarising noise in W picks the one that is best under weak noise. Equal
weights give the shadow dual.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._duals.frame import (
    frame,
    frame_rows,
    outcome_probabilities,
    parities,
    subset_products,
    uniform_cells,
)
from qiskit_lowdeg._paulis import walsh, weights, width

TIE_BREAK = 1e-6

# Four qubits have 65,536 unknowns: too many to factorise, so each function is solved by iteration.
_MAX_FACTORISED_QUBITS = 3
_MAX_ITERATED = 2
_ITERATIONS = 40
_ITERATED_TIE_BREAK = 0.02


class Undetermined(ValueError):
    """The settings cannot determine a quantity, however many shots they have."""


class Dual:
    """Unbiased estimators of linear functions of one block's transfer matrix.

    Args:
        guess: The PTM under which the variance is least, or zeros for the shadow dual.
        probabilities: The chance of each cell.
        contrast: For each qubit, 1 - 2 × its readout error. It affects only the variance.
        mixing: The share of fully depolarising noise added to the guess.
    """

    def __init__(
        self, guess: np.ndarray, probabilities: np.ndarray, contrast: np.ndarray, mixing: float
    ) -> None:
        self.width = width(guess)
        self.probabilities = probabilities
        self._guess = guess
        self._iterated = self.width > _MAX_FACTORISED_QUBITS
        self._mixing = max(mixing, _ITERATED_TIE_BREAK if self._iterated else TIE_BREAK)
        # The chance of each seen outcome from the means of the true parities.
        self._readout = walsh(self.width) * subset_products(contrast) / 2**self.width

    def estimator(self, functionals: np.ndarray) -> Callable[..., np.ndarray]:
        """Return the estimators of Σ c ⊙ R for each matrix c in ``functionals``.

        The result maps cells, and optionally some of the functions, to coefficients of shape
        (cells, subsets, functions). One shot's estimate is the sum over subsets of
        coefficient × parity, with readout error undone.

        Raises:
            Undetermined: If the cells that occur cannot determine one of the functions.
        """
        targets = functionals.reshape(len(functionals), -1).T
        if np.iscomplexobj(targets) and np.abs(targets.imag).max() < 1e-14:
            targets = targets.real
        if self.undetermined(functionals).any():
            raise Undetermined("the settings lack preparations or measurements that it needs")
        if self.width <= 2:
            means = frame(self.width) @ self._solve(targets)
            table = self._precision @ means.reshape(18**self.width, 2**self.width, -1)
            return partial(_looked_up, table)
        solution, rest = self._iterate(targets) if self._iterated else (self._solve(targets), None)

        def at(cells: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
            rows = frame_rows(self.width, cells)
            shape = len(cells), 2**self.width, -1
            parts = [] if rest is None else [(rows @ rest[:, columns]).reshape(shape)]
            if solution is not None:
                parts.append(self._weighted(cells, (rows @ solution[:, columns]).reshape(shape)))
            return sum(parts[1:], parts[0])

        return at

    def totals(self, cells: np.ndarray, means: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return the estimate of the whole PTM from each group's rows of weighted parities.

        This sums what :meth:`estimator` would give for every entry, but inverts only once.
        """
        if not self.complete:
            raise Undetermined("the settings lack preparations or measurements that it needs")
        if not self._iterated:
            means = self._weighted(cells, means[:, :, None])[:, :, 0]
        index = np.repeat(groups, means.shape[1]), np.arange(means.size)
        sums = (
            (sparse.csr_array((means.ravel(), index)) @ frame_rows(self.width, cells)).toarray().T
        )
        result = self._shadow() * sums if self._iterated else self._solve(sums)
        return result.T.reshape(-1, 4**self.width, 4**self.width)

    def undetermined(self, functionals: np.ndarray) -> np.ndarray:
        """Return which of the functions the design cannot determine."""
        flat = functionals.reshape(len(functionals), -1)
        return np.abs(flat @ self._unobserved).max(axis=1, initial=0) > 1e-8

    @property
    def complete(self) -> bool:
        """Whether the design determines the whole PTM."""
        return not self._unobserved.size

    @cached_property
    def _unobserved(self) -> np.ndarray:
        """An orthonormal basis of the changes to the PTM that no occurring cell sees."""
        if self.probabilities.all():
            return np.zeros((16**self.width, 0))
        if self._iterated:
            raise Undetermined("a block of four qubits needs uniformly drawn settings")
        rows = frame_rows(self.width, np.flatnonzero(self.probabilities))
        return linalg.eigh((rows.T @ rows).toarray(), subset_by_value=(-1, 1e-7))[1]

    def _outcome_chances(self, cells: np.ndarray | None) -> np.ndarray:
        """Return the guessed chance of each outcome in the cells."""
        means = parities(self._guess, cells)
        means[:, 0] = 1
        chances = np.maximum(means @ self._readout.T, 0)
        return (1 - self._mixing) * chances + self._mixing / 2**self.width

    @cached_property
    def _precision(self) -> np.ndarray:
        """For every cell, one shot's Fisher information about its parities' means."""
        return (self._readout.T / self._outcome_chances(None)[:, None, :]) @ self._readout

    def _weighted(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self._readout.T @ (self._readout @ means / self._outcome_chances(cells)[:, :, None])

    @cached_property
    def _root(self) -> np.ndarray:
        """The Cholesky factor of Fᵀ W⁻¹ F, made regular on the unobserved directions."""
        normal = information(self.width, self.probabilities[:, None, None] * self._precision)
        if self._unobserved.size:
            normal += self._unobserved @ self._unobserved.T
        return linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)

    def _solve(self, targets: np.ndarray) -> np.ndarray:
        def solve(real: np.ndarray) -> np.ndarray:
            solution = linalg.cho_solve((self._root, True), real, check_finite=False)
            return np.ascontiguousarray(solution)

        if np.iscomplexobj(targets):
            return solve(targets.real) + 1j * solve(targets.imag)
        return solve(targets)

    def _shadow(self) -> np.ndarray:
        """Return one over the chance that a setting shows each entry of the PTM."""
        if np.ptp(self.probabilities) > 1e-15:
            raise Undetermined("a block of four qubits needs uniformly drawn settings")
        rarity = 3.0 ** weights(self.width)
        return np.outer(rarity, rarity).reshape(-1, 1)

    def _iterate(self, targets: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Approach the optimum by conjugate gradients, and give the rest to the shadow dual.

        The sum is exactly unbiased wherever the iteration stops. For many functions at once it is
        not started, which leaves the shadow dual.
        """
        shadow = self._shadow()
        if targets.shape[1] > _MAX_ITERATED or not self._guess.any():
            return None, shadow * targets
        scaled = (self.probabilities[:, None] / self._outcome_chances(None))[:, :, None]
        rows, shape = frame(self.width), (*scaled.shape[:2], -1)
        solution, residual, direction = np.zeros_like(targets), targets, shadow * targets
        norm = np.sum(residual.conj() * direction, axis=0).real
        for _ in range(_ITERATIONS):
            seen = scaled * (self._readout @ (rows @ direction).reshape(shape))
            image = rows.T @ (self._readout.T @ seen).reshape(-1, targets.shape[1])
            step = norm / (np.sum(direction.conj() * image, axis=0).real + 1e-300)
            solution, residual = solution + step * direction, residual - step * image
            last, norm = norm, np.sum(shadow * np.abs(residual) ** 2, axis=0)
            direction = shadow * residual + norm / (last + 1e-300) * direction
        return solution, shadow * residual


def _looked_up(table: np.ndarray, cells: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
    wanted = np.arange(table.shape[2])[columns]
    if not np.array_equal(wanted, np.arange(table.shape[2])):
        table = table.take(wanted, axis=2)
    return table.take(cells, axis=0)


def information(num_qubits: int, blocks: np.ndarray) -> np.ndarray:
    """Return Σ_cells F_cellᵀ blocks[cell] F_cell as a dense matrix."""
    count = len(blocks)
    diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    rows = frame(num_qubits)
    return (rows.T @ (diagonal @ rows)).toarray()


def shared_dual(
    guess: np.ndarray,
    probabilities: np.ndarray | None = None,
    contrast: np.ndarray | None = None,
    mixing: float = 0.0,
) -> Dual:
    """Return a :class:`Dual`; equal arguments share one solve.

    The defaults give the paper's dual: uniform settings and no readout error.
    """
    k = width(guess)
    arrays = (
        np.round(guess, 12) + 0.0,
        uniform_cells(k) if probabilities is None else probabilities,
        np.ones(k) if contrast is None else contrast,
    )
    cached = _narrow_dual if k <= 2 else _wide_dual
    return cached(k, *(np.asarray(array, dtype=float).tobytes() for array in arrays), mixing)


def _build(k: int, guess: bytes, probabilities: bytes, contrast: bytes, mixing: float) -> Dual:
    matrix = np.frombuffer(guess).reshape(4**k, 4**k)
    return Dual(matrix, np.frombuffer(probabilities), np.frombuffer(contrast), mixing)


_narrow_dual = lru_cache(maxsize=64)(_build)
_wide_dual = lru_cache(maxsize=2)(_build)


def moments(coefficients: np.ndarray, ptm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return E[g | cell] and E[|g|² | cell] under a channel, from every cell's coefficients."""
    chances = outcome_probabilities(parities(ptm))[:, :, None]
    values = walsh(width(ptm)) @ coefficients
    return np.sum(chances * values, axis=1), np.sum(chances * np.abs(values) ** 2, axis=1)


def noise_functionals(functionals: np.ndarray, gate: np.ndarray, site: str) -> np.ndarray:
    """Turn functions of the noise's PTM into functions of the noisy gate's PTM."""
    if site == "gate":
        return functionals
    return functionals @ gate if site == "after" else gate @ functionals
