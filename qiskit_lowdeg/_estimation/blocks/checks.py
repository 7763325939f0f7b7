"""Whether one error channel, constant in time, describes a block at every depth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.pilot import Pilot
from qiskit_lowdeg._statistics import ONE_EVENT, Grouped

_SLOW_SHAPES = 3
# A joint rotation by φ moves a setting's parities by about sin²φ / 12 in the sum of their squares:
# the partner is along its axis in a third of the settings, and a quarter of those see the turn.
_SCATTER_PER_SQUARED_ANGLE = 1 / 12
_SCATTER_SCORE = 5.5
_LEAST_SPREAD, _LARGEST_SPREAD = 0.1, 1.0  # radians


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


def trusted_depth(pilot: Pilot) -> float:
    """Return the depth up to which the settings' disagreement stays under a radian.

    Crosstalk turns a block one way or the other, with its partner's state. Where that reaches half
    a turn, both ways agree again and look exactly like a rotation of the block itself. Only the
    depths before tell the two apart, by settings that scatter more than their shots explain.
    """
    limit, model = np.inf, pilot.model
    for depth in [depth for depth in pilot.depths if depth]:
        sample = pilot.rows[depth].sample
        weights = sample.weights * (sample.trials > 1)
        undo = model.data.readout.undo(sample, model.data.blocks[model.block].qubits, slice(None))
        centred = undo - model.data.means(depth, model.block)[:, None]
        shots = centred.swapaxes(1, 2) * sample.frequencies(model.block)[:, None] @ centred
        shots /= np.maximum(sample.trials - 1, 1)[:, None, None]
        squares = np.sum(pilot.residuals(depth) ** 2, axis=1)
        excess = weights @ (squares - np.trace(shots, axis1=1, axis2=2))
        error = np.sqrt(2 * weights**2 @ np.sum(shots**2, axis=(1, 2)))
        spread = np.arcsin(np.sqrt(np.clip(excess / _SCATTER_PER_SQUARED_ANGLE, 0, 1)))
        if excess > _SCATTER_SCORE * error and spread > _LEAST_SPREAD:
            limit = min(limit, depth * _LARGEST_SPREAD / spread)
    return max(limit, 1)
