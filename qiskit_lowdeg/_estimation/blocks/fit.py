"""One block's noise from all depths.

The fit has two steps. A *pilot* with few parameters (the angles, one depolarising rate, the readout
and whatever else proves significant) is fitted through the exact composition, depth by depth, so
that accumulated angles keep their branch. One linear step from the pilot then estimates every
parameter, with the design's expected information. That step is the dual estimator with the pilot
as its control variate, so it needs no minimum number of settings per cell, and its error follows
from the scatter of the groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.dual import information
from qiskit_lowdeg._duals.frame import frame, parities
from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.model import BlockModel, readout_basis
from qiskit_lowdeg._estimation.inputs.dataset import Dataset
from qiskit_lowdeg._estimation.inputs.sample import NUM_GROUPS
from qiskit_lowdeg._estimation.products.factor import Factor
from qiskit_lowdeg._estimation.statistics import ONE_EVENT, Grouped

_PILOT_PRIOR, _READOUT_PRIOR = 0.5, 0.1  # standard deviations; they matter only where data are mute
_LARGEST_STEP = 0.5
_LARGEST_PHASE_ERROR = 0.6
_JOINING_RATE, _JOINING_OTHER = 3.5, 4.5
_ROUNDS = 4
_RESTART_FIDELITY = 0.7


@dataclass(frozen=True)
class Dressing:
    """What crosstalk does to a block alone: a map for each depth, and the error of its effect.

    ``errors`` pairs the group deviations of each crosstalk term with its derivative of the
    dressed and repeated gate at each depth.
    """

    maps: dict[int, np.ndarray]
    errors: list[tuple[np.ndarray, dict[int, np.ndarray]]]

    def deviations(self, depth: int, size: int) -> np.ndarray:
        """Return the group deviations of the dressed and repeated gate."""
        total = np.zeros((NUM_GROUPS, size, size))
        for deviations, slopes in self.errors if depth else ():
            total += deviations[:, None, None] * slopes[depth]
        return total


class _Depth:
    """One block's rows at one depth."""

    def __init__(self, data: Dataset, depth: int, block: int) -> None:
        self.sample, self.cells = data.samples[depth], data.samples[depth].cells(block)
        self.probabilities = self.sample.probabilities[block]
        self.means = data.means(depth, block)
        self.shots = self.sample.num_shots
        count = len(self.probabilities)
        self.shares = np.bincount(self.cells, self.sample.weights, count)
        self.sums = np.array(
            [np.bincount(self.cells, self.sample.weights * own, count) for own in self.means.T]
        ).T

    def scores(self, residuals: np.ndarray, precision: np.ndarray, width: int) -> Grouped:
        """Return the gradient of the log-likelihood by the observed PTM."""
        size = residuals.shape[1]
        pulls = np.einsum("sab,sb->sa", precision[self.cells], residuals)
        pulls *= self.shots * self.sample.weights[:, None]
        index = (self.cells[:, None] * size + np.arange(size)) * NUM_GROUPS
        index += self.sample.groups[:, None]
        sums = np.bincount(index.ravel(), pulls.ravel(), len(precision) * size * NUM_GROUPS)
        return self.sample.total((frame(width).T @ sums.reshape(-1, NUM_GROUPS)).T)


class BlockFit:
    """The fitted noise of a block of one or two qubits.

    Attributes:
        model: The pilot.
        depths: The depths used; a depth is left out if the earlier ones cannot foretell its phase.
        step: The linear step: the noise PTM's entries below its first row, then the readout.
    """

    def __init__(
        self,
        data: Dataset,
        block: int,
        dressing: Dressing | None = None,
        start: BlockFit | None = None,
    ) -> None:
        self.data, self.block, self.width = data, block, data.blocks[block].width
        self.dressing = dressing or Dressing({}, [])
        self._size = 4**self.width
        self._num_rates = self._size * (self._size - 1)
        self._free: np.ndarray = np.arange(self._num_rates) < self._size - 1
        readout = readout_basis(data, block)
        point = np.zeros(self._num_rates + len(readout))
        if start is not None:
            self._free = start._free.copy()
            point[generator.angles(self.width)] = start._first_angles
        self.model = BlockModel(data, block, readout, point, self.dressing.maps)
        rows = {depth: _Depth(data, depth, block) for depth in data.samples}
        self._fit(rows)
        if start is None and np.trace(self.channel.value) < _RESTART_FIDELITY * self._size:
            # A large rotation is out of the reach of a descent from zero.
            point[generator.angles(self.width)] = generator.nearest_angles(self.channel.value)
            self._free = np.arange(self._num_rates) < self._size - 1
            self.model = replace(self.model, point=point)
            self._fit(rows)

    def _fit(self, rows: dict[int, _Depth]) -> None:
        self.depths = [depth for depth in rows if depth <= 1]
        self._descend(rows)
        self._first_angles: np.ndarray = self.model.point[generator.angles(self.width)]
        for depth in self.data.depths[1:]:
            slope = self._pilot_slope(depth)[:, : self._size - 1]
            own = self._pilot_covariance[: self._size - 1, : self._size - 1]
            if np.sum(slope @ own * slope) > self._size * _LARGEST_PHASE_ERROR**2:
                break
            self.depths.append(depth)
            self._descend(rows)
        limits = np.full(self._num_rates, _JOINING_OTHER)
        limits[generator.rates(self.width)] = _JOINING_RATE
        for remaining in range(_ROUNDS)[::-1]:
            self._linear_step(rows)
            change = self._change.with_floor(self._event)
            joining = (change.score > limits) & ~self._free
            if not remaining or not joining.any():
                break
            self._free |= joining
            self._descend(rows)

    @property
    def _event(self) -> float:
        return ONE_EVENT / sum(depth * self.data.samples[depth].num_shots for depth in self.depths)

    def _directions(self) -> np.ndarray:
        """The pilot's directions in the generator's coordinates, one column each."""
        directions = np.eye(self._num_rates)[:, self._free]
        together = np.zeros(self._num_rates)
        together[generator.rates(self.width)] = 1 / (self._size - 1)
        together[self._free] = 0
        return np.column_stack([directions, together]) if together.any() else directions

    def _pilot_slope(self, depth: int) -> np.ndarray:
        return self.model.slope(depth, self._pilot_changes)

    def _precision(self, depth: int) -> np.ndarray:
        return self.data.dual(depth, self.block, *self.model.weighting(depth)).precision()

    def _descend(self, rows: dict[int, _Depth]) -> None:
        """Fit the pilot to the depths in use, by Gauss-Newton."""
        directions = self._directions()
        basis = generator.basis(self.width).reshape(self._num_rates, -1).T @ directions
        extra = len(self.model.readout_basis)
        lift = linalg.block_diag(directions, np.eye(extra))
        prior = np.repeat([_PILOT_PRIOR**-2, _READOUT_PRIOR**-2], [directions.shape[1], extra])
        shape = 18**self.width, 2**self.width, -1
        for _ in range(25):
            self._pilot_changes = self.model.noise_slope @ basis
            normal, gradient = np.diag(prior), -prior * (lift.T @ self.model.point)
            self._pilot_rows = {}
            for depth in self.depths:
                own = rows[depth]
                slope = (frame(self.width) @ self._pilot_slope(depth)).reshape(shape)
                pulled = own.shots * self._precision(depth) @ slope
                residual = own.sums - own.shares[:, None] * parities(self.model.observed(depth))
                flat = pulled.reshape(-1, len(prior)).T
                gradient += flat @ residual.ravel()
                normal += flat @ (own.shares[:, None, None] * slope).reshape(-1, len(prior))
                self._pilot_rows[depth] = slope, pulled
            self._pilot_covariance = np.linalg.inv(normal)
            step = self._pilot_covariance @ gradient
            reach = np.abs(step[: directions.shape[1]] * self._reach(directions)).max()
            step *= min(1.0, _LARGEST_STEP / max(reach, np.abs(step).max(), 1e-12))
            self.model = replace(self.model, point=self.model.point + lift @ step)
            if step @ gradient < 4 and reach < 0.05:
                break

    def _reach(self, directions: np.ndarray) -> np.ndarray:
        """How strongly each of the pilot's directions can move the deepest observed PTM."""
        slope = self._pilot_rows[self.depths[-1]][0][:, :, : directions.shape[1]]
        return np.maximum(np.abs(slope).max(axis=(0, 1)), 1)

    def _linear_step(self, rows: dict[int, _Depth]) -> None:
        """Estimate every parameter, and keep what the checks of the fit need."""
        extra = len(self.model.readout_basis)
        prior = np.repeat(
            [0.0 if len(self.depths) < 3 else 1.0, _READOUT_PRIOR**-2], [self._num_rates, extra]
        )
        normal = np.diag(prior + 1e-9)
        parts = {}
        for depth in self.depths:
            own, precision = rows[depth], self._precision(depth)
            residuals = own.means - parities(self.model.observed(depth))[own.cells]
            # The pilot was fitted to these rows; their scatter counts as if each had been left out.
            slope, pulled = self._pilot_rows[depth]
            leverage = np.sum(slope @ self._pilot_covariance * pulled, axis=2)[own.cells]
            left_out = residuals / (1 - np.clip(leverage * own.sample.weights[:, None], 0, 0.8))
            scores = own.scores(left_out, precision, self.width)
            pulls = own.sums - own.shares[:, None] * parities(self.model.observed(depth))
            value = own.shots * frame(self.width).T @ (precision @ pulls[:, :, None]).ravel()
            fisher = own.shots * information(
                self.width, own.probabilities[:, None, None] * precision
            )
            deviations = scores.deviations
            if self.dressing.errors:
                moved = self.dressing.deviations(depth, self._size)
                moved = self.model.readout @ moved @ self.model.preparation
                deviations = deviations - moved.reshape(NUM_GROUPS, -1) @ fisher
            jacobian = self.model.slope(depth)
            weighted = fisher @ jacobian
            normal += jacobian.T @ weighted
            parts[depth] = Grouped(value, deviations, scores.dof), jacobian, weighted, residuals
        self._covariance = linalg.inv(normal, check_finite=False)
        gradients = [score.linear(lambda x, j=j: x @ j) for score, j, _, _ in parts.values()]
        self.step = sum(gradients[1:], gradients[0]).linear(lambda x: x @ self._covariance)
        # The error that the priors hide: nothing, unless the depths cannot tell some terms apart.
        self._hidden = (self._covariance * np.sqrt(prior))[: self._num_rates].T
        self._hidden = self._hidden[np.abs(self._hidden).max(axis=1) > 1e-5]
        basis = generator.basis(self.width).reshape(self._num_rates, -1)
        slope = self.model.noise_slope[self._size :] @ basis.T
        self._to_rates = linalg.inv(slope + 1e-12 * np.eye(len(slope)), check_finite=False).T
        self._change = self.step.linear(lambda x: x[..., : self._num_rates] @ self._to_rates)
        self._checks = {depth: self._check(rows[depth], *part) for depth, part in parts.items()}
        self.__dict__.pop("channel", None)

    def _check(
        self,
        rows: _Depth,
        score: Grouped,
        jacobian: np.ndarray,
        weighted: np.ndarray,
        residuals: np.ndarray,
    ) -> tuple[Grouped, Grouped | None]:
        """Return what one depth alone says against the fit, and against constancy in time.

        Both are tested along a loss of contrast and each angle and rate after the last layer.
        """
        depth, count = rows.sample.depth, 2 * (self._size - 1)
        basis = generator.basis(self.width)[:count]
        basis = np.concatenate([basis[count // 2 :].mean(axis=0, keepdims=True), basis])
        directions = (basis @ self.model.observed(depth)).reshape(len(basis), -1).T
        explained = weighted.T @ directions
        alone = score.linear(lambda x: x @ directions)
        misfit = alone - self.step.linear(lambda x: x @ explained)
        precision = self._precision(depth)
        slopes = (frame(self.width) @ directions).reshape(len(precision), -1, len(basis))
        pulled = precision @ slopes
        fisher = rows.shots * rows.probabilities @ np.sum(slopes * pulled, axis=1)
        # In units of the angle or rate that would explain it.
        misfit = (misfit * (1 / np.maximum(fisher, 1e-9))).with_floor(ONE_EVENT / rows.shots)
        if rows.sample.times is None:
            return misfit, None
        pulls = (residuals[:, None] @ pulled[rows.cells, :, : self._size])[:, 0]
        pulls -= rows.sample.weights @ pulls
        shapes = np.cos(np.pi * rows.sample.times[:, None] * np.arange(1, 4))
        pulls *= rows.shots / np.maximum(fisher[: self._size], 1e-9)
        drift = rows.sample.mean(pulls[:, :, None] * shapes[:, None])
        return misfit, drift.with_floor(ONE_EVENT / rows.shots)

    def terms(self, functionals: np.ndarray) -> Grouped:
        """Return linear functions (columns) of the generator's coordinates."""
        rates = self._change + self.model.point[: self._num_rates]
        hidden = np.linalg.norm(self._hidden @ self._to_rates @ functionals, axis=0)
        return rates.linear(lambda x: x @ functionals, np.hypot(hidden, self._event))

    @cached_property
    def channel(self) -> Grouped:
        """The PTM of one layer's noise on this block, with every other block traced out."""
        size, model = self._size, self.model

        def effect(step: np.ndarray) -> np.ndarray:
            change = np.zeros((*step.shape[:-1], size, size))
            change[..., 1:, :] = step[..., : self._num_rates].reshape(change[..., 1:, :].shape)
            return model.without_gate(model.dressed(1) @ model.with_gate(change))

        result = self.step.linear(effect, np.linalg.norm(effect(self._hidden), axis=0))
        moved = model.without_gate(self.dressing.deviations(1, size))
        return result + Grouped(
            model.without_gate(model.dressed(1) @ model.power(1)), moved, np.inf
        )

    @property
    def fidelity(self) -> Grouped:
        """χ[I,I] of :attr:`channel`."""
        floor = np.hypot(np.trace(self.channel.floor) / self._size, self._event)
        return self.channel.linear(lambda x: np.einsum("...ii", x) / self._size, floor)

    @property
    def covariance(self) -> np.ndarray:
        """The model's covariance of the noise PTM's entries below its first row."""
        return self._covariance[: self._num_rates, : self._num_rates]

    @property
    def misfits(self) -> dict[int, Grouped]:
        """For each depth, the loss of fidelity, angles and rates that the fit leaves unexplained."""
        return {depth: misfit for depth, (misfit, _) in self._checks.items() if depth}

    @property
    def accumulated(self) -> dict[int, tuple[Grouped, float]]:
        """For each depth, the fidelity to the repeated ideal gate: from its rows, and as fitted."""
        result, model = {}, self.model
        for depth in self.misfits:
            ideal = np.linalg.matrix_power(self.data.blocks[self.block].ptm, depth) / self._size
            reader = np.linalg.inv(model.readout).T @ ideal @ np.linalg.inv(model.preparation)
            reader[0] = 0
            dual = self.data.dual(depth, self.block, *model.weighting(depth))
            seen = Factor(self.data, depth, self.block, reader[None], model.observed(depth), dual)
            change = model.slope(depth)[:, : self._num_rates] @ self.step.value[: self._num_rates]
            fitted = seen.expected[0] + reader.ravel() @ change
            result[depth] = seen.mean[0] + 1 / self._size, fitted + 1 / self._size
        return result

    @property
    def drifts(self) -> list[Grouped]:
        """For each depth, the slow changes in time of the loss of fidelity and of the angles."""
        return [drift for depth, (_, drift) in self._checks.items() if depth and drift is not None]
