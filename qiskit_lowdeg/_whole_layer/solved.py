"""The whole PTM of up to four qubits at depth one, solved for the settings that were drawn.

A dual averages over all the settings that could have been drawn, so its error has a part from the
draw that more shots do not lower. Here each measured Pauli is first regressed on the prepared ones.
The dual then averages only what the regression, made without a row, fails to predict of that row.
Where the settings determine the PTM this is least squares. With fewer, it is still unbiased.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from qiskit_lowdeg._duals.frame import frame_rows, parities
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._paulis import digits, weights
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._threads import lazy
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import calibrated

_ROWS_AT_ONCE = 2**14


class SolvedBlock(Factor):
    """The estimates of a PTM inside one block, which may have too many entries to list.

    It gives the means and their calibration, and has no values for single shots.

    Args:
        data: The data.
        block: The block's index.
        inside: The Paulis of the wanted PTM, as the block numbers them.
    """

    def __init__(self, data: Dataset, block: int, inside: np.ndarray) -> None:
        self.data, self.sample, self.block = data, data.samples[1], block
        self.qubits, self._inside = data.blocks[block].qubits, inside
        self._dual, self._cell_means = data.dual(1, block), None
        self._model = data.as_observed(block, data.blocks[block].ptm)
        self._residuals = data.means(1, block) - parities(self._model, self.sample.cells(block))
        if not self.sample.listed:  # the dual of a listed design is already least squares
            self._regress()
        self.expected = self._entries(self._model[None])[0]

    def ptm(self) -> Grouped:
        """Return the PTM of the noise, with the calibration's errors."""
        entries = np.arange(len(self._inside) ** 2)
        return calibrated(self.mean, [self], [entries])[entries.reshape(len(self._inside), -1)]

    def _parities(self, chances: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's parities, and an estimate of their variance; zero for a single shot."""
        undo = self.data.readout.undo(self.sample, self.qubits, slice(None))
        means, squares = (np.einsum("so,soa->sa", chances, x) for x in (undo, undo**2))
        return means, np.maximum(squares - means**2, 0) / np.maximum(trials - 1, 1)[:, None]

    def _regressions(self, heaviest: int) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Yield each measured Pauli, its subset, its rows and their prepared Paulis' means."""
        width, cells = len(self.qubits), self.sample.cells(self.block)
        prepared = frame_rows(width, cells)[:: 2**width, : 4**width]
        measured = digits(18, width)[cells] // 2 % 3 + 1
        for pauli in np.flatnonzero(weights(width) <= heaviest)[1:].tolist():
            letters = digits(4, width)[pauli]
            rows = np.flatnonzero(np.all((measured == letters) | (letters == 0), axis=1))
            yield pauli, int((letters > 0) @ 2 ** np.arange(width)), rows, prepared[rows]

    def _regress(self) -> None:
        """Move the model by ridge regression, and leave each row's residual as if it were left out.

        The ridge is the shot noise over the spread of the PTM's entries about the gate's.
        """
        shares, width = self.sample.weights, len(self.qubits)
        # Most of the noise only shrinks the gate's parities, so the regression starts from there.
        ideal = parities(self._model, self.sample.cells(self.block))[:, 1:]
        shrinking = np.sum(shares @ (ideal * self._residuals[:, 1:])) / np.sum(shares @ ideal**2)
        self._model[1:] *= 1 + shrinking
        self._residuals[:, 1:] -= shrinking * ideal
        noise = shares @ self._parities(self.sample.frequencies(self.block), self.sample.trials)[1]
        noise = np.where(self.sample.trials.max() > 1, noise, shares @ self._residuals**2)
        spread = (shares @ self._residuals**2 - noise) / 2**width
        for pauli, subset, rows, inputs in self._regressions(width):
            if spread[subset] <= 0 or not rows.size:
                continue
            relative = shares[rows] * len(shares)
            normal = (inputs.T @ (inputs * relative[:, None])).toarray()
            normal += (noise[subset] / spread[subset] + 1e-6) * np.eye(len(normal))
            gains = inputs @ linalg.inv(normal, check_finite=False) * relative[:, None]
            change = self._residuals[rows, subset] @ gains
            self._model[pauli] += change
            self._residuals[rows, subset] -= inputs @ change
            self._residuals[rows, subset] /= 1 - (inputs * gains).sum(axis=1)

    def goodness(self) -> tuple[float, float]:
        """Return χ² over its mean, and its p-value, for one channel to explain the outcomes.

        Both are NaN if the settings are too few, or have one shot each.
        """
        # A listed design is dealt into replicas, whose shot noise would drown a setting's misfit.
        _, first, source = np.unique(self.sample.sources, True, True)
        trials, chances = np.zeros(len(source)), np.zeros((len(source), 2 ** len(self.qubits)))
        np.add.at(trials, first[source], self.sample.trials)
        shares = self.sample.trials / trials[first[source]]
        np.add.at(chances, first[source], self.sample.frequencies(self.block) * shares[:, None])
        (means, noise), results = self._parities(chances, trials), []
        # The 255 Paulis of four qubits would take longer than all else.
        for _, subset, rows, inputs in self._regressions(3 if len(self.qubits) == 3 else 1):
            inputs, rows = inputs[trials[rows] > 1], rows[trials[rows] > 1]
            if len(rows) < 2 * inputs.shape[1]:
                continue
            gains = inputs @ linalg.pinvh((inputs.T @ inputs).toarray())
            residuals = means[rows, subset] - inputs @ (means[rows, subset] @ gains)
            expected = noise[rows, subset] * (1 - (inputs * gains).sum(axis=1))
            # One unexpected shot in a row counts towards the variance even if none was seen.
            variance = 2 * np.sum(noise[rows, subset] * expected + 8.0 / trials[rows] ** 4.0)
            results.append((residuals @ residuals, expected.sum() + 1e-300, variance))
        if not results:
            return np.nan, np.nan
        value, mean, variance = np.transpose(results)
        tails = special.chdtrc(2 * mean**2 / variance + 1e-9, 2 * value * mean / variance)
        return float(value.sum() / mean.sum()), float(min(tails.min() * len(tails), 1))

    def _entries(self, observed: np.ndarray) -> np.ndarray:
        after, before = self.data.preparation(self.block)
        noisy, gate = observed / after[:, None] / before, self.data.blocks[self.block].ptm
        site, inside = self.data.options.site, self._inside
        if site == "after":
            result = noisy[:, inside] @ gate[inside].T
        else:
            result = (gate.T if site == "before" else np.eye(len(gate)))[inside] @ noisy[
                ..., inside
            ]
        return result.reshape(len(result), -1)

    def pieces(self) -> list[slice]:
        """Return slices of the rows whose frames are small."""
        starts = range(0, len(self.sample.rows), _ROWS_AT_ONCE)
        return [slice(start, start + _ROWS_AT_ONCE) for start in starts]

    @lazy
    def mean(self) -> Grouped:
        """The estimates, with the calibration taken as exact."""
        sample, cells = self.sample, self.sample.cells(self.block)
        sums = np.zeros((len(sample.shares), len(self.expected)))
        for piece in self.pieces():
            rows = self._residuals[piece] * sample.weights[piece, None]
            totals = self._dual.totals(cells[piece], rows, sample.groups[piece])
            sums[: len(totals)] += self._entries(totals)
        return sample.total(sums) + self.expected

    def _contract(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        totals = [self._dual.totals(cells, part, 0 * cells) for part in rows.swapaxes(0, 1)]
        return self._entries(np.concatenate(totals))
