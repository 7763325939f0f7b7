"""One block's factor in a product of duals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._duals.dual import Dual, Undetermined
from qiskit_lowdeg._duals.frame import distinct_cells, parities
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._threads import lazy

_ROWS_AT_ONCE = 2**21


class Factor:
    """The one-shot estimators of some linear functions of a block's observed PTM.

    Args:
        data: The data.
        depth: Which rows to use.
        block: The block's index.
        functionals: Matrices c, each standing for Σ c ⊙ R.
        model: A guess of R. Its mean in each setting is subtracted and its overall mean added
            back, which removes variance between settings and never biases the result.
        dual: By default, the one for the noiseless gate.
    """

    def __init__(
        self,
        data: Dataset,
        depth: int,
        block: int,
        functionals: np.ndarray,
        model: np.ndarray,
        dual: Dual | None = None,
    ) -> None:
        self.data, self.sample, self.block = data, data.samples[depth], block
        self.qubits = data.blocks[block].qubits
        try:
            self.coefficients = (dual or data.dual(depth, block)).estimator(functionals)
        except Undetermined as error:
            raise Undetermined(
                f"This design cannot determine the entry on {data.name(self.qubits)}: {error}."
            ) from None
        self._model = model
        self._cell_means = parities(model) if len(self.qubits) <= 2 else None
        #: The functions' values for the model.
        self.expected = np.real_if_close(np.tensordot(functionals, model), tol=1e4)

    @classmethod
    def of_noise(cls, data: Dataset, block: int, functionals: np.ndarray) -> Factor:
        """Return the paper's estimators of functions of one layer's noise."""
        ideal = data.as_observed(block, data.blocks[block].ptm)
        return cls(data, 1, block, data.of_observed(block, functionals), ideal)

    def table(self, positions: np.ndarray | slice, columns: Any = slice(None)) -> np.ndarray:
        """Return the values for each code of a chunk: shape (rows, 2^k + 1, functions)."""
        cells = self.sample.cells(self.block)[positions]
        size = 2 ** len(self.qubits)
        rows = np.empty((len(cells), size + 1, size))
        rows[:, :-1] = self.data.readout.undo(self.sample, self.qubits, positions)
        rows[:, -1] = self.model_means(cells)
        return rows @ self.coefficients(cells, columns)

    def model_means(self, cells: np.ndarray) -> np.ndarray:
        """Return the model's parities in some cells."""
        return parities(self._model, cells) if self._cell_means is None else self._cell_means[cells]

    def pieces(self) -> list[slice]:
        """Return slices of the rows whose tables are small."""
        step = max(1, _ROWS_AT_ONCE // (len(self.expected) << len(self.qubits)))
        return [slice(start, start + step) for start in range(0, len(self.sample.rows), step)]

    @lazy
    def mean(self) -> Grouped:
        """The estimates, with the calibration taken as exact."""
        frequencies = self.sample.frequencies(self.block)
        weights = np.column_stack([frequencies, -np.ones(len(frequencies))])[:, None]
        rows = [(weights[piece] @ self.table(piece))[:, 0] for piece in self.pieces()]
        return self.sample.mean(np.concatenate(rows)) + self.expected

    @lazy
    def _slopes(self) -> np.ndarray:
        """The estimates' derivatives by each qubit's contrasts, then by its offsets."""
        k = len(self.qubits)
        inside = digits(2, k).T
        means = self.data.means(self.sample.depth, self.block)
        total = np.zeros((6 * k, len(self.expected)), self.expected.dtype)
        for piece in self.pieces():
            basis, contrast, axis = self.data.readout.terms(self.sample, self.qubits, piece)
            weighted = means[piece] * self.sample.weights[piece, None]
            # A corrected outcome is (outcome - axis × offset) / contrast.
            lower = weighted[:, np.arange(2**k) ^ (1 << np.arange(k))[:, None]] * axis[:, :, None]
            parts = np.stack([weighted[:, None] * inside, lower * inside], axis=1)
            chosen = (basis[:, :, None] == np.arange(3)) / -contrast[:, :, None]
            rows = (parts[:, :, :, None] * chosen[:, None, :, :, None]).reshape(
                len(weighted), -1, 2**k
            )
            total = total + self._contract(rows, self.sample.cells(self.block)[piece])
        return total

    @lazy
    def _by_subset(self) -> np.ndarray:
        """What each subset's parity adds to the estimates, and last what the model's all add."""
        cells, which = distinct_cells(len(self.qubits), self.sample.cells(self.block))
        means = self.data.means(self.sample.depth, self.block) * self.sample.weights[:, None]
        sums = np.array([np.bincount(which, column) for column in means.T]).T
        model = np.bincount(which, self.sample.weights)[:, None] * self.model_means(cells)
        rows = np.concatenate([sums[:, None] * np.eye(sums.shape[1]), model[:, None]], axis=1)
        pieces = [piece for piece in self.pieces() if piece.start < len(cells)]
        return np.sum([self._contract(rows[piece], cells[piece]) for piece in pieces], axis=0)

    @lazy
    def centre(self) -> np.ndarray:
        """The value of :attr:`mean`, at far less cost."""
        return self._by_subset[:-1].sum(axis=0) - self._by_subset[-1] + self.expected

    def _contract(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the estimates from each list of weighted parities along the middle axis."""
        return np.tensordot(rows, self.coefficients(cells), ([0, 2], [0, 1]))

    @lazy
    def calibration_deviations(self) -> np.ndarray:
        """What each group of calibration rows contributes to the estimates' errors."""
        deviations = self.data.readout.deviations[:, :, list(self.qubits)]
        return deviations.reshape(len(deviations), -1) @ self._slopes

    def stretch(self, places: Sequence[int]) -> np.ndarray:
        """Return the derivative by the scale of the parities that hold all of ``places``."""
        k = len(self.qubits)
        return digits(2, k)[:, list(places)].all(axis=1) @ self._by_subset[:-1]
