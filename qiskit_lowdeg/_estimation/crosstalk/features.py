"""One block's side of the search for errors that span blocks.

At depth k the block's output is carried back through its own fitted noise, half before and half
after, so that what is left is the accumulated crosstalk alone. A term P⊗Q then shows in the
covariance of the two blocks' duals: Im χ[I,P] χ[I,Q] is half its angle, and χ[P,P] χ[Q,Q] its rate.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._paulis import chi_functionals, weights
from qiskit_lowdeg._whole_layer.factor import Factor

_LEAST_DECAY = 0.05


@cache
def _narrow_functionals(width: int) -> np.ndarray:
    return _functionals(np.arange(1, 4**width), width)


def _functionals(paulis: np.ndarray, width: int) -> np.ndarray:
    row = chi_functionals(0 * paulis, paulis, width)
    with_identity = np.append(paulis, 0)
    diagonal = chi_functionals(with_identity, with_identity, width).real
    diagonal[-1] *= -1
    return np.concatenate([row.real, row.imag, diagonal])


class Features:
    """A block's duals at every depth, centred on their means.

    The columns are Re χ[I,P], Im χ[I,P] and χ[P,P] for each of ``paulis``, then -χ[I,I], which
    rises with an error of any kind.

    Attributes:
        paulis: Every Pauli of a narrow block; those of a wide one that a listed term can hold.
        listed: The places in ``paulis`` of those that a listed term can hold.
        turn: One layer's action on the coefficients of ``paulis``, in the frame of the features.
    """

    def __init__(self, data: Dataset, block: int, fit: BlockFit | None) -> None:
        self.data, self.block = data, block
        self.qubits, self.width = data.blocks[block].qubits, data.blocks[block].width
        low = weights(self.width) <= max(1, data.options.degree - 1)
        self.paulis = np.flatnonzero(low | (fit is not None))[1:]
        self.listed = np.flatnonzero(low[self.paulis])
        self.functionals: dict[int, np.ndarray] = {}
        self.factors: dict[int, Factor] = {}
        self.usable = [depth for depth in (fit.depths if fit else [1]) if depth]
        self.turn = np.eye(len(self.paulis))
        if fit is None:
            self.factors[1] = Factor.of_noise(data, block, _functionals(self.paulis, self.width))
        else:
            self._from_fit(fit)
        self._moments = {k: np.full((4, 3 * len(self.paulis) + 1), np.nan) for k in self.factors}

    def _from_fit(self, fit: BlockFit) -> None:
        model = fit.model
        half = linalg.expm(model.rotation / 2)
        frame = half.T if self.data.options.site == "before" else model.unitary.T @ half
        self.turn = (frame.T @ model.unitary @ frame)[1:, 1:]
        for depth in self.data.depths:
            back = np.linalg.matrix_power(model.unitary.T, depth)
            decay = back @ model.power(depth)
            decay[1:, 0] = 0
            values, vectors = np.linalg.eigh((decay + decay.T) / 2)
            undone = vectors / np.sqrt(np.maximum(values, _LEAST_DECAY)) @ vectors.T @ frame
            left = undone.T @ back @ np.linalg.inv(model.readout)
            right = np.linalg.inv(model.preparation) @ undone
            self.functionals[depth] = left.T @ _narrow_functionals(self.width) @ right.T
            dual = self.data.dual(depth, self.block, *model.weighting(depth))
            self.factors[depth] = Factor(
                self.data, depth, self.block, self.functionals[depth], model.observed(depth), dual
            )

    def columns(self, rows: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Return the columns of Re and Im χ[I,P] for some places, and of χ[P,P] for others."""
        count = len(self.paulis)
        return np.concatenate([rows, count + rows, 2 * count + diagonal])

    def table(
        self, depth: int, positions: np.ndarray | slice, columns: Any = slice(None)
    ) -> np.ndarray:
        """Return the centred values for each code of a chunk: (rows, 2^k + 1, columns)."""
        factor = self.factors[depth]
        table = factor.table(positions, columns)
        table[:, :-1] -= factor.centre[columns]
        table[:, -1] -= factor.expected[columns]
        return table

    def moments(self, depth: int, columns: np.ndarray | None = None) -> np.ndarray:
        """Return four moments of some columns, by default of all.

        They are the second and the fourth over the shots; and over the settings, the second of the
        model's mean and of the true mean's distance from it.
        """
        factor, known = self.factors[depth], self._moments[depth]
        columns = np.arange(known.shape[1]) if columns is None else columns
        if (new := columns[np.isnan(known[0, columns])]).size:
            sample, frequencies = factor.sample, factor.sample.frequencies(self.block)[:, None]
            total = np.zeros((4, len(new)))
            for piece in factor.pieces():
                table, own = self.table(depth, piece, new), frequencies[piece]
                squares, model = np.square(table[:, :-1]), table[:, -1]
                mean, second = (own @ table[:, :-1])[:, 0], (own @ squares)[:, 0]
                chance = (second - mean**2) / np.maximum(sample.trials[piece, None] - 1, 1)
                distance = ((mean - model) ** 2 - chance) * (sample.trials[piece, None] > 1)
                rows = second, (own @ np.square(squares))[:, 0], model**2, distance
                total += [sample.weights[piece] @ row for row in rows]
            known[:, new] = np.maximum(total, 0)
        return known[:, columns]

    def precision(self, depth: int) -> tuple[float, float]:
        """Return one over the typical variance of the first row's and of the diagonal's columns."""
        if depth not in self.usable:
            return 0.0, 0.0
        second, count = self.moments(depth)[0], 2 * len(self.paulis)
        least = 10 / self.data.samples[depth].num_shots
        return 1 / (second[:count].mean() + least), 1 / (second[count:-1].mean() + least)

    def stretches(self, depth: int) -> np.ndarray:
        """Return each column's response to the contrast of each qubit: (qubits, columns)."""
        return np.array([self.factors[depth].stretch([i]) for i in range(self.width)])
