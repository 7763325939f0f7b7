"""A block's model with few parameters, fitted through the exact composition of the layer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.frame import frame, parities
from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.model import BlockModel
from qiskit_lowdeg._estimation.blocks.rows import Rows

# Standard deviations of priors. They matter only where the data say nothing.
_RATE_PRIOR = 0.5
READOUT_PRIOR = 0.1

_ROUGH = 100.0  # the tolerance in χ² of a fit that another will follow
_NUDGE = 1e-4
_LARGEST_STEP = 0.5
_LARGEST_PHASE_ERROR = 0.6
_LARGEST_CORRECTION = 1.0  # radians, accumulated at a new depth
_SURPRISING = 4.0
_NOTABLE_SCATTER = 1.3
_NOTABLE_ANGLE = 3.0


class Pilot:
    """The notable angles, one depolarising rate, the readout, and the coordinates in ``free``.

    The depths are added one at a time, so that accumulated angles keep their branch. A depth is
    left out, with all after it, if the ones before cannot foretell its angles, or foretold others.
    Rotations that noise alone explains are then set to zero: at a noisy angle, the deep rows would
    seem to know more of it than they do.

    Attributes:
        model: The fit.
        depths: The depths used, calibration included.
        first_angles: The angles from depth one alone.
        precisions: For each depth, the weights of every cell's parities.
    """

    _covariance: np.ndarray

    def __init__(self, model: BlockModel, rows: dict[int, Rows], free: np.ndarray) -> None:
        self.model, self.rows, self.free = model, rows, free.copy()
        self._angles = generator.angles(model.width)
        self._rotations = np.eye(len(free))[:, self._angles]
        self.depths = [depth for depth in rows if depth <= 1]
        self.descend(_ROUGH)
        self.first_angles = self.model.point[self._angles]
        for depth in [depth for depth in rows if depth > 1]:
            slope = self.model.slope(depth, self._changes)[:, self._angles]
            spread = np.sum(slope @ self._covariance[self._angles, self._angles] * slope)
            if spread > 4**model.width * _LARGEST_PHASE_ERROR**2:
                break
            before = self.model, self._covariance
            self.depths.append(depth)
            self.descend(_ROUGH)
            if self._jumped(*before, slope):
                self.depths.pop()
                self.model, self._covariance = before
                break
        variances, axes = np.linalg.eigh(self._covariance[self._angles, self._angles])
        point = self.model.point.copy()
        axes = axes[:, (point[self._angles] @ axes) ** 2 > _NOTABLE_ANGLE**2 * variances]
        point[self._angles] = axes @ (point[self._angles] @ axes)
        self.model, self._rotations = replace(self.model, point=point), self._rotations @ axes
        self.descend()

    def _jumped(self, before: BlockModel, covariance: np.ndarray, slope: np.ndarray) -> bool:
        """Whether a new depth turned the fit far, and further than the depths before it allow."""
        move = slope @ (self.model.point - before.point)[self._angles]
        turn = slope.T @ move
        variance = turn @ covariance[self._angles, self._angles] @ turn
        far = 2 * move @ move > 4**before.width * _LARGEST_CORRECTION**2
        return bool(far and move @ move > _SURPRISING * np.sqrt(variance))

    def _directions(self) -> np.ndarray:
        """Return the pilot's directions in the generator's coordinates, the angles first."""
        directions = np.hstack([self._rotations, np.eye(len(self.free))[:, self.free]])
        together = np.zeros(len(self.free))
        together[generator.rates(self.model.width)] = 1 / self._angles.stop
        together[self.free] = 0
        return np.column_stack([directions, together]) if together.any() else directions

    def descend(self, tolerance: float = 4.0) -> None:
        """Fit by Gauss-Newton, until a step gains less than ``tolerance`` in χ²."""
        width, directions = self.model.width, self._directions()
        count, extra = directions.shape[1], len(self.model.readout_basis)
        basis = generator.basis(width).reshape(len(self.free), -1).T @ directions
        lift = linalg.block_diag(directions, np.eye(extra))
        prior = np.repeat([_RATE_PRIOR**-2, READOUT_PRIOR**-2], [count, extra])
        for _ in range(25):
            self._changes = self.model.noise_slope @ basis
            normal, gradient = np.diag(prior), -prior * (lift.T @ self.model.point)
            self._slopes, self.precisions = {}, {}
            for depth in self.depths:
                rows, model = self.rows[depth], self.model
                dual = model.data.dual(depth, model.block, *model.weighting(depth))
                self.precisions[depth] = dual.precision()
                slope = frame(width) @ model.slope(depth, self._changes)
                slope = slope.reshape(18**width, 2**width, -1)
                pulled = rows.shots * self.precisions[depth] @ slope
                residual = rows.sums - rows.shares[:, None] * parities(model.observed(depth))
                flat = pulled.reshape(-1, len(prior)).T
                gradient += flat @ residual.ravel()
                normal += flat @ (rows.shares[:, None, None] * slope).reshape(-1, len(prior))
                self._slopes[depth] = slope, pulled
            self._covariance = np.linalg.inv(normal)
            step = self._covariance @ gradient
            reach = np.max(np.abs(step) * np.maximum(np.abs(slope).max(axis=(0, 1)), 1))
            step *= min(1.0, _LARGEST_STEP / max(reach, 1e-12))
            self.model = replace(self.model, point=self.model.point + lift @ step)
            if step @ gradient < tolerance and reach < 0.1:
                break
        self._discount(self.depths[-1])

    def _discount(self, depth: int) -> None:
        """Lower the weight of a depth whose settings scatter more than their shots explain."""
        rows, residuals = self.rows[depth], self.residuals(depth)
        squares = np.sum(residuals * rows.pulls(residuals, self.precisions[depth]), axis=1)
        excess = rows.sample.weights @ (squares * rows.sample.trials) / (residuals.shape[1] - 1)
        rows.shots = rows.sample.num_shots / (excess if excess > _NOTABLE_SCATTER else 1.0)

    def residuals(self, depth: int) -> np.ndarray:
        """Return each row's parities less the model's."""
        rows = self.rows[depth]
        return rows.means - parities(self.model.observed(depth))[rows.cells]

    def leverage(self, depth: int) -> np.ndarray:
        """Return how much of each row's own noise the fit has followed."""
        (slope, pulled), rows = self._slopes[depth], self.rows[depth]
        by_cell = np.sum(slope @ self._covariance * pulled, axis=2)
        return np.clip(by_cell[rows.cells] * rows.sample.weights[:, None], 0, 0.8)

    def curvature(self, spreads: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return the second-order change of the noise and of each observed PTM.

        Each matrix in ``spreads`` stands for the outer product of a change of the angles.
        """
        model = self.model
        size = 4**model.width
        values, vectors = np.linalg.eigh(spreads)
        kept = np.abs(values) > 1e-9 * np.abs(values).max(axis=1, keepdims=True)
        shares = np.eye(len(spreads))[np.nonzero(kept)[0]].T * values[kept] / _NUDGE**2
        moves = np.tensordot(
            vectors.swapaxes(1, 2)[kept], generator.basis(model.width)[self._angles], 1
        )
        noises = linalg.expm(
            model.generator + _NUDGE * np.array([moves, -moves]).reshape(2, -1, size, size)
        )

        def bend(moved: np.ndarray, centre: np.ndarray) -> np.ndarray:
            return np.tensordot(shares, moved.mean(axis=0) - centre, 1)

        return bend(noises, model.noise), {
            depth: model.readout
            @ model.dressed(depth)
            @ bend(np.linalg.matrix_power(model.with_gate(noises), depth), model.power(depth))
            @ model.preparation
            for depth in self.depths
        }
