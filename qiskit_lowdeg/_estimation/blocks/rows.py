"""One block's data at one depth, and what crosstalk is known to do to them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qiskit_lowdeg._duals.frame import frame, inputs
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._inputs.sample import NUM_GROUPS
from qiskit_lowdeg._statistics import Grouped

ByDepth = dict[int, np.ndarray]


@dataclass(frozen=True)
class Dressing:
    """What crosstalk does to a block.

    Attributes:
        maps: Its mean effect, as a map after the repeated gate.
        errors: For each crosstalk term, its group deviations and its derivative of the dressed and
            repeated gate.
        signals: For each partner block, how the observed PTM moves with each Pauli of that block's
            input (the last axis). This averages to nothing, but is known in every setting.
        deepest: The last depth to use. Beyond it crosstalk has turned the block so far that its
            effect no longer separates from the block's own noise.
        shadow: The generator of its mean effect in one layer.
    """

    maps: ByDepth = field(default_factory=dict)
    errors: list[tuple[np.ndarray, ByDepth]] = field(default_factory=list)
    signals: list[tuple[int, ByDepth]] = field(default_factory=list)
    deepest: float = np.inf
    shadow: np.ndarray | float = 0.0

    def deviations(self, depth: int, size: int) -> np.ndarray:
        """Return the group deviations of the dressed and repeated gate."""
        total = np.zeros((NUM_GROUPS, size, size))
        for deviations, slopes in self.errors if depth else ():
            total += deviations[:, None, None] * slopes[depth]
        return total


class Rows:
    """The means of a block's corrected parities in every setting of one depth.

    Attributes:
        shots: The shots' worth of the rows; less than their number if settings scatter more than
            shot noise explains.
        shares: The weight of each cell.
        sums: The weighted sum of ``means`` in each cell.
    """

    def __init__(self, data: Dataset, depth: int, block: int, dressing: Dressing) -> None:
        self.sample, self.width = data.samples[depth], data.blocks[block].width
        self.cells, self.probabilities = self.sample.cells(block), self.sample.probabilities[block]
        self.means = data.means(depth, block)
        count = len(self.probabilities)
        for partner, signal in dressing.signals if depth else ():
            states = inputs(data.blocks[partner].width)[self.sample.cells(partner)]
            table = frame(self.width) @ signal[depth].reshape(-1, states.shape[1])
            table = table.reshape(count, -1, states.shape[1])
            self.means -= np.einsum("sap,sp->sa", table[self.cells], states)
        self.shots = self.sample.num_shots
        self.shares = np.bincount(self.cells, self.sample.weights, count)
        self.sums = np.array(
            [np.bincount(self.cells, self.sample.weights * own, count) for own in self.means.T]
        ).T

    def pulls(self, residuals: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return one shot's gradient of the log-likelihood by each row's parities."""
        return np.einsum("sab,sb->sa", precision[self.cells], residuals)

    def scores(self, residuals: np.ndarray, precision: np.ndarray) -> Grouped:
        """Return the gradient of the log-likelihood by the flattened observed PTM."""
        size = residuals.shape[1]
        pulls = self.pulls(residuals, precision) * (self.shots * self.sample.weights[:, None])
        index = (self.cells[:, None] * size + np.arange(size)) * NUM_GROUPS
        index += self.sample.groups[:, None]
        sums = np.bincount(index.ravel(), pulls.ravel(), len(precision) * size * NUM_GROUPS)
        return self.sample.total((frame(self.width).T @ sums.reshape(-1, NUM_GROUPS)).T)
