"""Entries of the whole layer's χ matrix, and whether their error bars can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import ONE_EVENT
from qiskit_lowdeg._paulis import chi_functionals, from_digits
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import calibrated, product_mean

# The shots needed beyond the count at which the events that make up the variance begin to occur.
_MARGIN = 10.0
_USELESS_ERROR = 0.5


class WholeLayer:
    """The paper's estimator: a product over every block, most of which contribute g_II."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self._identities: dict[int, Factor] = {}
        self._log_moments_by_factor: dict[Factor, np.ndarray] = {}

    def factor(self, block: int, left: Sequence[int], right: Sequence[int]) -> Factor:
        """Return a block's estimators of χ[left_i, right_i]."""
        if list(left) == list(right) == [0] and block in self._identities:
            return self._identities[block]
        functionals = chi_functionals(left, right, self.data.blocks[block].width)
        factor = Factor.of_noise(self.data, block, functionals)
        if list(left) == list(right) == [0]:
            self._identities[block] = factor
        return factor

    def identity(self, block: int) -> Factor:
        """Return a block's estimator of χ[I,I]."""
        return self.factor(block, [0], [0])

    def entry(self, left: np.ndarray, right: np.ndarray) -> tuple[Grouped, str | None]:
        """Return χ for the letters on each qubit, and any warning about its error bar."""
        factors, untouched = [], []
        for index, block in enumerate(self.data.blocks):
            a, b = (int(from_digits(side[list(block.qubits)], 4)) for side in (left, right))
            factors.append(self.factor(index, [a], [b]))
            untouched += [] if a or b else [index]
        entry = self.mean(factors).with_floor(ONE_EVENT / self.data.samples[1].num_shots)
        warning = self.unreliability(untouched)
        if warning:
            floor = max(entry.floor.real, self.typical_error(untouched))
            entry = replace(entry, further=()).with_floor(floor)
        return entry, warning or self.data.readout_warning(range(self.data.num_qubits))

    @cached_property
    def fidelity(self) -> tuple[Grouped, str | None]:
        """χ[I,I], and any warning about its error bar."""
        entry, warning = self.entry(*np.zeros((2, self.data.num_qubits), np.uint8))
        return entry.real, warning

    def mean(self, factors: Sequence[Factor]) -> Grouped:
        """Return the calibrated mean of a product of single functions."""
        raw = product_mean(factors).linear(lambda value: np.asarray(value)[..., None])
        return calibrated(raw, factors, [np.zeros(1, int)] * len(factors))[0]

    def _log_moments(self, block: int) -> np.ndarray:
        """Return log E[g²], and the mean and variance of log(g² / E[g²]) weighted by g²."""
        factor = self.identity(block)
        if factor not in self._log_moments_by_factor:
            sample = factor.sample
            chance = sample.weights[:, None] * sample.frequencies(block)
            squares = np.abs(factor.table(slice(None))[:, :-1, 0]) ** 2 + 1e-30
            moment = np.sum(chance * squares) / chance.sum()
            tilted, logs = chance * squares / np.sum(chance * squares), np.log(squares / moment)
            mean = np.sum(tilted * logs)
            self._log_moments_by_factor[factor] = np.array(
                [np.log(moment), mean, np.sum(tilted * logs**2) - mean**2]
            )
        return self._log_moments_by_factor[factor]

    def typical_error(self, blocks: Sequence[int]) -> float:
        """Return the standard error of Π g_II over the blocks if they were independent."""
        logarithm = sum(self._log_moments(block)[0] for block in blocks)
        return float(np.exp(min(logarithm - np.log(self.data.samples[1].num_shots), 600) / 2))

    def unreliability(self, blocks: Sequence[int]) -> str | None:
        """Say so if the mean of Π g_II over the blocks, or its error bar, cannot be trusted.

        The variance of a long product comes from rare shots in which many factors are large. Such
        shots first occur at about exp(Σ mean + √Σ variance) shots; see ``_log_moments``.
        """
        if len(blocks) < 2:
            return None
        moment, mean, variance = np.sum([self._log_moments(block) for block in blocks], axis=0)
        shots = self.data.samples[1].num_shots
        rare_shots_occur = mean + np.sqrt(max(variance, 0)) + np.log(_MARGIN) < np.log(shots)
        if moment < np.log(2) or (rare_shots_occur and self.typical_error(blocks) < _USELESS_ERROR):
            return self.data.readout_warning(q for b in blocks for q in self.data.blocks[b].qubits)
        return (
            f"The whole-layer estimator has a second moment of about 10^{moment / np.log(10):.1f} "
            f"per shot here, too large for its error bar from {shots:.0f} shots to be trusted. "
            "Use marginal(), errors() or process_fidelity, whose variance does not grow with the "
            "layer's width in this way."
        )
