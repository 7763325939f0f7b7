"""Whether one error channel, constant in time, describes a block at every depth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.pilot import Pilot
from qiskit_lowdeg._estimation.statistics import ONE_EVENT, Grouped

_SLOW_SHAPES = 3


@dataclass(frozen=True)
class DepthCheck:
    """What one depth says against the fit.

    Attributes:
        misfit: Scores of an unexplained loss of contrast, and of each angle and rate, after the
            last layer.
        drift: Scores of slow changes in the contrast and the angles; empty if time is unknown.
    """

    misfit: np.ndarray
    drift: np.ndarray


def check_depth(
    pilot: Pilot, depth: int, score: Grouped, weighted: np.ndarray, step: Grouped
) -> DepthCheck:
    """Test a depth's residuals.

    Args:
        pilot: The pilot fit.
        depth: The depth.
        score: The depth's gradient by the observed PTM, at the pilot.
        weighted: The derivative of that gradient by the parameters, negated.
        step: The linear step of the parameters.
    """
    rows, precision, width = pilot.rows[depth], pilot.precisions[depth], pilot.model.width
    size = 4**width
    basis = generator.basis(width)
    together = basis[generator.rates(width)].mean(axis=0, keepdims=True)
    basis = np.concatenate([together, basis[: 2 * (size - 1)]])
    directions = (basis @ pilot.model.observed(depth)).reshape(len(basis), -1).T
    explained = weighted.T @ directions
    misfit = score @ directions - step @ explained
    slopes = (frame(width) @ directions).reshape(len(precision), -1, len(basis))
    pulled = precision @ slopes
    # Dividing by the information gives the angle or rate that would explain a residual.
    fisher = np.maximum(rows.probabilities @ np.sum(slopes * pulled, axis=1), 1e-9)
    event = ONE_EVENT / rows.sample.num_shots
    scores = (misfit * (1 / (rows.shots * fisher))).with_floor(event).score
    if rows.sample.times is None:
        return DepthCheck(scores, np.zeros(0))
    pulls = (pilot.residuals(depth)[:, None] @ pulled[rows.cells, :, :size])[:, 0] / fisher[:size]
    pulls -= rows.sample.weights @ pulls
    shapes = np.cos(np.pi * rows.sample.times[:, None] * np.arange(1, _SLOW_SHAPES + 1))
    drift = rows.sample.mean(pulls[:, :, None] * shapes[:, None]).with_floor(event)
    return DepthCheck(scores, drift.score.ravel())
