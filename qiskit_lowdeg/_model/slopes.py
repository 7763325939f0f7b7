"""The derivatives of many settings' mean parities, kept as factors that make their sums cheap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._compiler import compiled


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives J of some rows' parities by the parameters.

    A row's derivative by an entry of a transfer matrix is that of the Pauli read, times the mean of
    the Pauli prepared. The second factor is the same in a whole *run* of rows with one prepared
    state. Where the derivatives have no such form, there is one run, whose only input is 1.

    Attributes:
        columns: Shape (rows, subsets, columns): the direct derivatives, then one for each output.
        edges: The first row of each run, and last the number of rows.
        inputs: The second factors of each run.
        of_direct: The matrix from the direct derivatives to those by the parameters.
        of_entries: The same for the entries (input, output). It ends at the last parameter that
            moves them.
    """

    columns: np.ndarray
    edges: np.ndarray
    inputs: np.ndarray
    of_direct: np.ndarray
    of_entries: np.ndarray

    def along(self, directions: np.ndarray) -> np.ndarray:
        """Return J times some directions of the parameters: (rows, subsets, directions)."""
        direct, runs, count = self.of_direct @ directions, len(self.inputs), directions.shape[1]
        entries = self.of_entries @ directions[: self.of_entries.shape[1]]
        entries = self.inputs @ entries.reshape(self.inputs.shape[1], -1)
        parts = np.broadcast_to(direct, (runs, *direct.shape)), entries.reshape(runs, -1, count)
        tables = np.concatenate(parts, axis=1, dtype=self.columns.dtype)
        return _times_by_run(self.columns, self.edges, tables)

    def information(self, roots: np.ndarray) -> np.ndarray:
        """Return Σ (R J)ᵀ (R J) over the rows, each with its upper triangular R."""
        (runs, inputs), direct = self.inputs.shape, len(self.of_direct)
        whitened = _whitened(roots, self.columns)
        # With one run, NumPy's product of a matrix with itself does half the work.
        grams = _grams(whitened, self.edges * roots.shape[1]) if runs > 1 else whitened.T @ whitened
        grams = grams.reshape(runs, whitened.shape[1], -1)
        result = self.of_direct.T @ grams[:, :direct, :direct].sum(axis=0) @ self.of_direct
        if moving := self.of_entries.shape[1]:
            mixed = self.inputs.T @ grams[:, direct:, :direct].reshape(runs, -1)
            mixed = self.of_entries.T @ mixed.reshape(-1, direct) @ self.of_direct
            result[:moving] += mixed
            result[:, :moving] += mixed.T
            pairs = (self.inputs[:, :, None] * self.inputs[:, None]).reshape(runs, -1)
            entries = pairs.T @ grams[:, direct:, direct:].reshape(runs, -1)
            entries = entries.reshape(inputs, inputs, whitened.shape[1] - direct, -1).swapaxes(1, 2)
            entries = entries.reshape(len(self.of_entries), -1)
            result[:moving, :moving] += self.of_entries.T @ entries @ self.of_entries
        return result

    def pulled(
        self, pulls: np.ndarray, rows: np.ndarray, groups: np.ndarray, count: int
    ) -> np.ndarray:
        """Return Σ_i pulls[i] · J[rows[i]] over the i of each of ``count`` groups."""
        direct, runs = len(self.of_direct), np.searchsorted(self.edges, rows, side="right") - 1
        sums = _pulled(self.columns, direct, self.inputs, pulls, rows, runs, groups, count)
        result = sums[:, :direct] @ self.of_direct
        result[:, : self.of_entries.shape[1]] += sums[:, direct:] @ self.of_entries
        return result


@compiled
def _times_by_run(columns: np.ndarray, edges: np.ndarray, tables: np.ndarray) -> np.ndarray:
    result = np.empty((*columns.shape[:2], tables.shape[2]), columns.dtype)
    for run in range(len(tables)):
        rows = slice(edges[run], edges[run + 1])
        target = result[rows].reshape(-1, tables.shape[2])
        np.dot(columns[rows].reshape(len(target), -1), tables[run], target)
    return result


@compiled
def _whitened(roots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the rows of R times the columns, for all settings.

    They are in double precision: rounding in Jᵀ W J would pass for information about the
    combinations of parameters that the data leave open.
    """
    count, subsets, width = columns.shape
    result = np.zeros((count * subsets, width))
    for row in range(count):
        for out in range(subsets):
            for into in range(out, subsets):
                factor = roots[row, out, into]
                for column in range(width):
                    result[row * subsets + out, column] += factor * columns[row, into, column]
    return result


@compiled
def _grams(matrix: np.ndarray, edges: np.ndarray) -> np.ndarray:
    result = np.empty((len(edges) - 1, matrix.shape[1], matrix.shape[1]))
    for run in range(len(result)):
        rows = matrix[edges[run] : edges[run + 1]]
        np.dot(rows.T, rows, result[run])
    return result


@compiled
def _pulled(
    columns: np.ndarray,
    direct: int,
    inputs: np.ndarray,
    pulls: np.ndarray,
    rows: np.ndarray,
    runs: np.ndarray,
    groups: np.ndarray,
    count: int,
) -> np.ndarray:
    outputs, total = columns.shape[2] - direct, np.zeros(columns.shape[2])
    sums = np.zeros((count, direct + inputs.shape[1] * outputs))
    for i in range(len(rows)):
        row, target = rows[i], sums[groups[i]]
        total[:] = 0
        for subset in range(columns.shape[1]):
            pull = pulls[i, subset]
            for column in range(len(total)):
                total[column] += pull * columns[row, subset, column]
        for column in range(direct):
            target[column] += total[column]
        for place in range(inputs.shape[1]):
            factor = inputs[runs[i], place]
            if factor != 0:
                start, first = np.uint64(direct + place * outputs), np.uint64(direct)
                for output in range(np.uint64(outputs)):
                    target[start + output] += factor * total[first + output]
    return sums
