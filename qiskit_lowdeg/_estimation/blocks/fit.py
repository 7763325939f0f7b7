"""One block's noise from all depths.

The fit has two steps. A *pilot* with few parameters follows the exact composition of the layer.
One linear step from the pilot then estimates every parameter, with the design's expected
information. That step is the dual estimator with the pilot as its control variate, so it needs no
minimum number of settings per cell, and its error follows from the scatter of the groups. Whatever
the step finds significant joins the pilot, and the step is taken again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.dual import information
from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.checks import check_depth, trusted_depth
from qiskit_lowdeg._estimation.blocks.model import BlockModel, readout_basis
from qiskit_lowdeg._estimation.blocks.pilot import READOUT_PRIOR, Pilot
from qiskit_lowdeg._estimation.blocks.rows import Dressing, Rows
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._inputs.sample import NUM_GROUPS
from qiskit_lowdeg._statistics import ONE_EVENT, Grouped
from qiskit_lowdeg._whole_layer.factor import Factor

_JOINING_RATE, _JOINING_OTHER = 3.5, 4.5  # the scores from which a coordinate joins the pilot
_IMPOSSIBLE_RATE = 4.0
_ROUNDS = 4
_RESTART_FIDELITY = 0.7
_WEAK_FIDELITY = 0.9  # above it, no channel has clearly negative rates


class BlockFit:
    """The fitted noise of a block of one or two qubits.

    Args:
        data: The data.
        block: The block's index.
        dressing: The crosstalk to take out.
        start: An earlier fit to begin from.

    Attributes:
        model: The pilot's model.
        depths: The depths used, calibration included.
        quadratic_gain: The infidelity that the fit would report for a loss of k² at depth k.
        channel: The PTM of one layer's noise, with every other block traced out.
        covariance: The model's covariance of that PTM's entries below its first row.
        checks: What each depth above zero says against the fit.
    """

    def __init__(
        self,
        data: Dataset,
        block: int,
        dressing: Dressing | None = None,
        start: BlockFit | None = None,
    ) -> None:
        self.data, self.block, self.width = data, block, data.blocks[block].width
        self.dressing = dressing or Dressing()
        self._size = 4**self.width
        self._num_rates = self._size * (self._size - 1)
        offered = [depth for depth in data.samples if depth <= self.dressing.deepest]
        rows = {depth: Rows(data, depth, block, self.dressing) for depth in offered}
        nothing = np.zeros(self._num_rates, dtype=bool)
        if start is not None:
            # What a fit without the crosstalk found significant may have been the crosstalk.
            self._fit(rows, start._first_angles, start._free & bool(start.dressing.maps))
            return
        self._fit(rows, np.zeros(self._size - 1), nothing)
        if self.fidelity.value + 3 * self.fidelity.stderr < _RESTART_FIDELITY:
            # A large rotation is out of the reach of a descent from zero.
            self._fit(rows, generator.nearest_angles(self.channel.value), nothing)

    def _fit(self, rows: dict[int, Rows], angles: np.ndarray, free: np.ndarray) -> None:
        readout = readout_basis(self.data, self.block, list(rows))
        point = np.zeros(self._num_rates + len(readout))
        point[generator.angles(self.width)] = angles
        model = BlockModel(self.data, self.block, readout, point, self.dressing.maps)
        pilot = Pilot(model, rows, free)
        self.depths = pilot.depths
        if len(self.depths) < len(rows):  # fewer depths may tell less of the readout
            return self._fit({k: rows[k] for k in self.depths}, angles, free)
        self._event = ONE_EVENT / sum(k * rows[k].sample.num_shots for k in self.depths)
        limits = np.full(self._num_rates, _JOINING_OTHER)
        limits[generator.rates(self.width)] = _JOINING_RATE
        for remaining in range(_ROUNDS)[::-1]:
            self.model = pilot.model
            step, hidden, parts = self._linear_step(pilot)
            joining = (self._change.with_floor(self._event).score > limits) & ~pilot.free
            if not remaining or not joining.any():
                break
            pilot.free |= joining
            pilot.descend()
        if self.depths[-1] > 1 and self.depths[-1] > (deepest := trusted_depth(pilot)):
            return self._fit({k: own for k, own in rows.items() if k <= deepest}, angles, free)
        self._first_angles: np.ndarray = pilot.first_angles
        self._free: np.ndarray = pilot.free
        self.checks = {k: check_depth(pilot, k, *parts[k], step) for k in self.depths if k}

        bias, of_noise = self._second_order(pilot, {k: parts[k][1] for k in self.depths})
        self.quadratic_gain = self._quadratic_gain({k: parts[k][1] for k in self.depths})
        self._step = step.value[: self._num_rates]
        self._change -= bias[: self._num_rates] @ self._to_rates
        noise = (step - bias).linear(self._as_matrix) + of_noise + self.model.noise
        moved = self.model.without_gate(self.dressing.deviations(1, self._size))
        floor = np.linalg.norm(self._as_matrix(hidden), axis=0)
        self.channel: Grouped = noise.linear(self._dressed, floor) + Grouped(0.0, moved, np.inf)
        self.covariance = self._inverse[: self._num_rates, : self._num_rates]
        self._rates = self._change + self.model.point[: self._num_rates]
        self._hidden = hidden[:, : self._num_rates] @ self._to_rates
        self.model = replace(self.model)  # lets go of the derivatives
        del self._change, self._to_rates

    def _second_order(
        self, pilot: Pilot, weighted: dict[int, np.ndarray]
    ) -> tuple[Grouped, Grouped]:
        """Return what the angles' step does at second order to the linear step and to the noise.

        The square of a noisy step δ is too large by its covariance Σ. That is little for one block,
        but adds up over a layer, so δδᵀ - Σ stands for it.
        """
        angles = self._change[generator.angles(self.width)]
        slopes = np.eye(len(angles.value))[:, :, None] * angles.value
        square = np.outer(angles.value, angles.value) - angles.deviations.T @ angles.deviations
        of_noise, of_observed = pilot.curvature(
            np.array([square, *(slopes + slopes.swapaxes(1, 2))])
        )
        pulls = sum(of_observed[k].reshape(len(of_noise), -1) @ own for k, own in weighted.items())
        bias, noise = (
            Grouped(own[0], np.tensordot(angles.deviations, own[1:], 1), angles.dof)
            for own in (pulls @ self._inverse, of_noise)
        )
        return bias, noise

    def _quadratic_gain(self, weighted: dict[int, np.ndarray]) -> float:
        loss = np.diag(np.arange(self._size) > 0) * self._size / (self._size - 1)
        pulls = sum(k**2 * (loss @ self.model.observed(k)).ravel() @ w for k, w in weighted.items())
        return float(np.trace(self._as_matrix(pulls @ self._inverse)) / self._size)

    def _as_matrix(self, step: np.ndarray) -> np.ndarray:
        change = np.zeros((*step.shape[:-1], self._size, self._size))
        change[..., 1:, :] = step[..., : self._num_rates].reshape(change[..., 1:, :].shape)
        return change

    def _dressed(self, noise: np.ndarray) -> np.ndarray:
        return self.model.without_gate(self.model.dressed(1) @ self.model.with_gate(noise))

    def _linear_step(
        self, pilot: Pilot
    ) -> tuple[Grouped, np.ndarray, dict[int, tuple[Grouped, np.ndarray]]]:
        """Estimate the change of the noise PTM's entries below its first row, and of the readout.

        Returns:
            The step; the independent errors that the priors hide, of which there are none unless
            the depths cannot tell some terms apart; and each depth's gradient with its derivative.
        """
        model = pilot.model
        counts = [self._num_rates, len(model.readout_basis)]
        prior = np.repeat([float(self.depths[-1] > 1), READOUT_PRIOR**-2], counts)
        # Each crosstalk term may move within its error, which lowers the weight of what it touches.
        errors = self.dressing.errors if self.depths[-1] > 1 else []
        prior = np.append(
            prior, [1 / (deviations @ deviations + 1e-12) for deviations, _ in errors]
        )
        normal, gradients, parts = np.diag(prior + 1e-9), [], {}
        for depth in self.depths:
            rows, precision = pilot.rows[depth], pilot.precisions[depth]
            residuals = pilot.residuals(depth)
            pulls = rows.pulls(residuals, precision) * rows.sample.weights[:, None]
            by_cell = [np.bincount(rows.cells, own, len(precision)) for own in pulls.T]
            value = rows.shots * (frame(self.width).T @ np.array(by_cell).T.ravel())
            # The pilot was fitted to these rows; their scatter counts as if each had been left out.
            score = rows.scores(residuals / (1 - pilot.leverage(depth)), precision)
            blocks = rows.shots * rows.probabilities[:, None, None] * precision
            fisher, deviations = information(self.width, blocks), score.deviations
            if self.dressing.errors:
                moved = model.readout @ self.dressing.deviations(depth, self._size)
                deviations -= (moved @ model.preparation).reshape(NUM_GROUPS, -1) @ fisher
            nuisances = [
                model.readout @ slopes.get(depth, 0 * model.readout) @ model.preparation
                for _, slopes in errors
            ]
            jacobian = np.column_stack([model.slope(depth), *map(np.ravel, nuisances)])
            used = slice(None) if depth else slice(self._num_rates, None)
            weighted = np.zeros_like(jacobian)
            weighted[:, used] = fisher @ jacobian[:, used]
            normal[used, used] += jacobian[:, used].T @ weighted[:, used]
            parts[depth] = Grouped(value, deviations, score.dof), weighted
            gradients.append(parts[depth][0] @ jacobian)
        self._inverse = linalg.inv(normal, check_finite=False)
        step = sum(gradients[1:], gradients[0]) @ self._inverse
        hidden = (self._inverse * np.sqrt(prior)).T[: sum(counts)]
        basis = generator.basis(self.width).reshape(self._num_rates, -1)
        slope = model.noise_slope[self._size :] @ basis.T
        self._to_rates = linalg.inv(slope + 1e-12 * np.eye(len(slope)), check_finite=False).T
        self._change = step[: self._num_rates] @ self._to_rates
        notable = np.abs(hidden) > 0.1 * np.sqrt(np.abs(np.diag(self._inverse)))
        return step, hidden[notable.any(axis=1)], parts

    @property
    def lost_phase(self) -> bool:
        """Whether depths were left out because their angles could not be foretold."""
        return any(self.depths[-1] < depth <= self.dressing.deepest for depth in self.data.depths)

    def terms(self, functionals: np.ndarray) -> Grouped:
        """Return linear functions (columns) of the generator's coordinates."""
        hidden = np.linalg.norm(self._hidden @ functionals, axis=0)
        return (self._rates @ functionals).with_floor(np.hypot(hidden, self._event))

    @property
    def fidelity(self) -> Grouped:
        """χ[I,I] of :attr:`channel`."""
        floor = np.hypot(np.trace(self.channel.floor) / self._size, self._event)
        fidelity = self.channel.linear(lambda x: np.einsum("...ii", x) / self._size, floor)
        fidelity -= self._preparation_excess()
        if self.depths[-1] == 1:
            return fidelity
        # With depths the fidelity holds -Σθ²/4, and its slope at the noisy angles counts the
        # variance of that sum's second-order part twice.
        angles = self._rates[generator.angles(self.width)]
        coherent = angles.deviations @ angles.value / 2
        second = np.sum((angles.deviations.T @ angles.deviations) ** 2) / 8
        kept = np.sqrt(max(coherent @ coherent - second, second) / (coherent @ coherent + 1e-30))
        return replace(fidelity, deviations=fidelity.deviations + (1 - min(kept, 1)) * coherent)

    def _preparation_excess(self) -> float:
        """Return what an unstated preparation error adds to the fidelity, if one is evident.

        It raises a Pauli's decay factor by as much as it lowers that of the Pauli's image under the
        gate, so their mean grows at second order. It shows in rates that no channel can have.
        """
        rates = self._rates[generator.rates(self.width)].with_floor(self._event)
        weak = np.trace(self.channel.value) > _WEAK_FIDELITY * self._size
        if not weak or not np.any((rates.value < 0) & (rates.score > _IMPOSSIBLE_RATE)):
            return 0.0
        gate = self.data.blocks[self.block].ptm
        split = self.channel.linear(lambda x: np.einsum("...ii->...i", x - gate @ x @ gate.T) / 2)
        return float(np.mean(split.value**2 - split.stderr**2) / 2)

    def accumulated(self, depth: int) -> tuple[Grouped, float]:
        """Return the fidelity to the repeated ideal gate: from one depth's rows, and as fitted."""
        model = self.model
        ideal = np.linalg.matrix_power(self.data.blocks[self.block].ptm, depth) / self._size
        reader = np.linalg.inv(model.readout).T @ ideal @ np.linalg.inv(model.preparation)
        reader[0] = 0
        dual = self.data.dual(depth, self.block, *model.weighting(depth))
        seen = Factor(self.data, depth, self.block, reader[None], model.observed(depth), dual)
        change = model.slope(depth)[:, : self._num_rates] @ self._step
        fitted = seen.expected[0] + reader.ravel() @ change
        return seen.mean[0] + 1 / self._size, fitted + 1 / self._size
