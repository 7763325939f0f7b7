"""One block's share of the fit: its depths, and the point that it has reached."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.elimination import Elimination
from qiskit_lowdeg._fit.linearisation import Linearisation
from qiskit_lowdeg._fit.pilot import pilot_point
from qiskit_lowdeg._fit.posterior import BlockProblem, solve_block
from qiskit_lowdeg._fit.sight import Sight, is_axial, is_short_of_tomography
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._rows.dataset import Dataset

_TYPICAL_CONTRAST = 0.96  # bounds the neighbours' preparation errors where nothing is calibrated


class BlockFit:
    """The state of the fit for one block of one or two qubits.

    Args:
        data: The data.
        index: The block's index in the layer.
        terms: The indices of the rotations that it shares with other blocks.
        neighbours: The qubits of other blocks that those act on.

    Attributes:
        model: The pilot, about which the likelihoods are expanded.
        depths: The depths in use, calibration included.
        problem: Their likelihoods, and the priors.
        elimination: Its solution, once :meth:`update` has been called.
        left_out: Why the deeper depths are not used, if they are not.
        given_up: Whether the steps ran out before the fit converged.
        settled: Whether a further step would leave the pilot where it is.
    """

    elimination: Elimination

    def __init__(self, data: Dataset, index: int, terms: np.ndarray, neighbours: list[int]) -> None:
        self._neighbours = neighbours
        self.data, self.index, self.terms = data, index, terms
        self.depths = [depth for depth in data.samples if depth <= data.depths[0]]
        self._sight = Sight(data, index) if is_short_of_tomography(data, index) else None
        known = self._priors()
        self.model = model = _first_guess(data, index, known.unseen)
        self.problem = BlockProblem(model, known, {}, priors.first_limits(model), {})
        self.left_out: str | None = None
        self.given_up = self.settled = False

    def _priors(self) -> priors.BlockPriors:
        data, block = self.data, self.data.blocks[self.index]
        qubits = list(block.qubits)
        stated = data.options.preparation_error
        contrasts = data.readout.contrast[self._neighbours].mean(axis=1) * (
            1 if 0 in data.samples else _TYPICAL_CONTRAST
        )
        design = priors.Design(
            self.depths,
            data.kind,
            bool(data.original.settings.meas_sign.any()),
            data.readout.by_basis[qubits].tolist(),
            data.readout.both_signs[qubits].tolist(),
            None if stated is None else np.broadcast_to(stated, data.num_qubits)[qubits].tolist(),
            data.options.slow_noise,
            data.one_event,
            (np.abs(1 - contrasts) / 2 + data.one_event).tolist(),
            self._sight.unseen(self.depths) if self._sight else None,
            self._sight is not None and self.depths[-1] < data.depths[-1],
            self._sight is not None and is_axial(data, self.index),
        )
        return priors.BlockPriors.of(block, design)

    def update(self, likelihoods: dict[int, Linearisation]) -> None:
        """Take in the likelihoods of some depths, which may be greater ones, and solve again."""
        problem, self.settled = self.problem, False
        if deeper := [depth for depth in likelihoods if depth not in self.depths]:
            self.depths = [*self.depths, *deeper]
            problem = replace(problem, priors=self._priors())
        problem = replace(
            problem, model=self.model, likelihoods={**problem.likelihoods, **likelihoods}
        )
        self.problem, self.elimination = solve_block(problem)

    def covariance(self, places: np.ndarray) -> np.ndarray:
        """Return the covariance of some parameters at fixed angles of the links."""
        return self.elimination.covariance[places[:, None], places]

    def pilot(self, angles: np.ndarray, accumulation: np.ndarray | None = None) -> np.ndarray:
        """Return the point about which to expand next; see :func:`pilot_point`."""
        places, elimination = self.model.layout, self.elimination
        sampling = np.diag(elimination.covariance).copy()
        # The coherences' prior makes up much of their variance. They follow the rates in a row.
        many, prior = slice(places.rates[-1] + 1, len(places.generator)), np.zeros(len(sampling))
        prior[places.coherences] = 1
        prior = elimination.precision @ prior  # its diagonal there, where it has no other entries
        inside = elimination.covariance[many, many]
        sampling[many] -= np.einsum("ij,ij,j->i", inside, inside, prior[many]) * (prior[many] > 0)
        estimate = elimination.point(angles)[: places.size]
        return pilot_point(
            places, estimate, self.covariance, sampling, self.data.kind, accumulation
        )


def _first_guess(data: Dataset, index: int, unseen: np.ndarray | None) -> BlockModel:
    """Return the calibrated readout, with the rotation and the total rate of a plain average.

    That is taken at the shallowest depth, and shared among its layers.
    """
    depth = data.depths[0]
    block, sample = data.blocks[index], data.samples[depth]
    gate = np.linalg.matrix_power(block.ptm, depth)
    model, size = BlockModel.ideal(block, data.options.site), 4**block.width
    qubits = list(block.qubits)
    stated = np.broadcast_to(data.options.preparation_error or 0.0, data.num_qubits)[qubits]
    contrast = data.readout.contrast[qubits].mean(axis=1) * (
        1 if 0 in data.samples else 1 - 2 * stated
    )
    offset, common = data.readout.offset[qubits].mean(axis=1), [1, 0, 0]
    model = model.with_values(
        preparation=stated, contrast=np.outer(contrast, common), offset=np.outer(offset, common)
    )

    cells, rows, count = sample.cells(index), frame(block.width), 18**block.width
    shares = np.repeat(np.bincount(cells, sample.weights, count), 2**block.width)
    sums = [
        np.bincount(cells, sample.weights * column, count) for column in data.means(depth, index).T
    ]
    residuals = np.transpose(sums).ravel() - shares * (rows @ gate.ravel())
    change = rows.T @ residuals / np.maximum(abs(rows).T @ shares, 1e-12)
    noisy = gate + change.reshape(size, size)
    noise = gate.T @ noisy if model.site == "before" and depth == 1 else noisy @ gate.T
    angles = generator.nearest_angles(noise)
    kept = np.sum((linalg.expm(generator.rotation(angles)) * noise)[1:]) / (size - 1)
    if depth > 1:
        sums = model.accumulation(depth, data.kind).mean(axis=0)[1:, 1:]
        angles = linalg.pinv(sums, atol=0.5) @ angles * data.kind.periodic  # those that add up
    if unseen is not None:
        angles = angles - unseen @ angles
    return model.with_values(angles=angles, rates=-np.log(np.clip(kept, 0.05, 1)) / size / depth)
