"""One block's share of the fit: its depths, its likelihood and its priors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.frame import frame_rows
from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.linearisation import Linearisation
from qiskit_lowdeg._fit.pilot import pilot_point
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import BlockModel

_TYPICAL_CONTRAST = 0.96  # bounds the neighbours' preparation errors where nothing is calibrated
_BOUND_ROUNDS, _SETTLED = 10, 0.2  # the priors and weights are updated until they change by less


@dataclass(frozen=True, eq=False)
class Elimination:
    """A block's free parameters x as a function of its links' angles θ: x = solution - coupling θ.

    Attributes:
        covariance: That of x at fixed θ: the inverse of its information, priors included.
        precision: The priors' part of that information.
        information: What the block then knows of θ.
        target: That information times the θ which the block prefers.
    """

    solution: np.ndarray
    coupling: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray
    information: np.ndarray
    target: np.ndarray


class BlockFit:
    """The state of the fit for one block of one or two qubits.

    Args:
        data: The data.
        index: The block's index in the layer.
        terms: The indices of the rotations that it shares with other blocks.
        neighbours: The qubits of other blocks that those act on.

    Attributes:
        model: The pilot, about which the likelihoods are expanded.
        dispersions: For each depth, the factor by which its weight is lowered for excess scatter.
        likelihoods: The depths in use, calibration included.
        free: The indices of the parameters that are fitted.
        left_out: Why the deeper depths are not used, if they are not.
        given_up: Whether the steps ran out before the fit converged.
    """

    def __init__(self, data: Dataset, index: int, terms: np.ndarray, neighbours: list[int]) -> None:
        self._neighbours = neighbours
        self.data, self.index, self.terms = data, index, terms
        self.model = _first_guess(data, index)
        self.likelihoods: dict[int, Linearisation] = {}
        self.dispersions: dict[int, float] = {}
        self.left_out: str | None = None
        self.given_up = False
        total = self.model.values[self.model.layout.rates].sum()
        self.limits = np.full(priors.count_bounds(self.model), 0.01 + 2 * total)
        self.use_depths([depth for depth in data.samples if depth <= 1])

    def use_depths(self, depths: list[int]) -> None:
        """Free the parameters that these depths can tell apart."""
        data, qubits = self.data, list(self.model.block.qubits)
        stated = data.options.preparation_error
        contrasts = data.readout.contrast[self._neighbours].mean(axis=1) * (
            1 if 0 in data.samples else _TYPICAL_CONTRAST
        )
        design = priors.Design(
            depths,
            data.interleave,
            bool(data.original.settings.meas_sign.any()),
            data.readout.by_basis[qubits].tolist(),
            data.readout.both_signs[qubits].tolist(),
            None if stated is None else np.broadcast_to(stated, data.num_qubits)[qubits].tolist(),
            data.options.slow_noise,
            (np.abs(1 - contrasts) / 2 + data.one_event).tolist(),
        )
        free = priors.free_parameters(self.model.block, design)
        self.depths, self.free = depths, np.flatnonzero(free)
        self._wide = priors.wide_prior(self.model.block, design)
        self._elimination: Elimination | None = None

    def update(self, likelihoods: dict[int, Linearisation]) -> None:
        """Take in the likelihoods of some depths."""
        self.likelihoods, self._elimination = self.likelihoods | likelihoods, None

    def estimate(self, angles: np.ndarray, elimination: Elimination | None = None) -> np.ndarray:
        """Return all parameters, given the angles of the block's links."""
        elimination, values = elimination or self.elimination, self.model.values.copy()
        values[self.free] = elimination.solution - elimination.coupling @ angles
        return values

    def covariance(self, places: np.ndarray, elimination: Elimination | None = None) -> np.ndarray:
        """Return the covariance of some parameters at fixed angles of the links."""
        index = np.minimum(np.searchsorted(self.free, places), len(self.free) - 1)
        is_free = self.free[index] == places
        covariance = (elimination or self.elimination).covariance
        return covariance[index[:, None], index] * is_free * is_free[:, None]

    def pilot(self, angles: np.ndarray, accumulation: np.ndarray | None = None) -> np.ndarray:
        """Return the point about which to expand next; see :func:`pilot_point`."""
        places, elimination = self.model.layout, self.elimination
        sampling = np.zeros(places.size)
        sampling[self.free] = np.diag(elimination.covariance)
        # The coherences' prior makes up much of their variance. They follow the rates in a row.
        many = slice(places.rates[-1] + 1, len(places.generator))
        prior = np.diag(elimination.precision)[many] * np.isin(
            places.generator[many], places.coherences
        )
        sampling[many] -= elimination.covariance[many, many] ** 2 @ prior * (prior > 0)
        estimate, twirled = self.estimate(angles), self.data.interleave == "twirl"
        return pilot_point(places, estimate, self.covariance, sampling, twirled, accumulation)

    @property
    def elimination(self) -> Elimination:
        """The solution under priors and weights that agree with it."""
        if self._elimination is None:
            bounded = priors.bounded_parameters(self.model)
            angles = self.likelihoods[self.depths[-1]].point[self.model.layout.size :]
            for _ in range(_BOUND_ROUNDS):
                result = self.eliminate()
                values = self.estimate(angles, result)
                limits = priors.bounds(
                    self.model, values[bounded], self.covariance(bounded, result)
                )
                limits += self.data.one_event
                # The error of a design that lists its settings is that of its shots alone.
                dispersions = {
                    depth: likelihood.dispersion_at(
                        np.append(values, likelihood.point[len(values) :])
                    )
                    for depth, likelihood in self.likelihoods.items()
                    if not self.data.samples[depth].listed
                }
                ratios = [x / self.dispersions.get(depth, 1) for depth, x in dispersions.items()]
                if np.all(np.abs(np.log([*(limits / self.limits), *ratios])) < _SETTLED):
                    break
                self.limits, self.dispersions = limits, dispersions
            self._elimination = result
        return self._elimination

    def weight(self, depth: int) -> float:
        """Return the factor on a depth's log-likelihood."""
        return 1 / self.dispersions.get(depth, 1)

    def _equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the information A and the vector b for which the gradient is b - A x.

        Here x holds the free parameters and the links' angles.
        """
        size = self.model.layout.size
        kept = np.append(self.free, size + np.arange(len(self.terms)))
        fixed = np.append(self.model.values, np.zeros(len(self.terms)))
        fixed[kept] = 0
        information, target = np.zeros((len(fixed), len(fixed))), np.zeros(len(fixed))
        for depth, likelihood in self.likelihoods.items():
            weight = self.weight(depth)
            information += (
                likelihood.information if weight == 1 else weight * likelihood.information
            )
            target += weight * likelihood.gradient_at(fixed)
        return information[kept][:, kept], target[kept]

    def eliminate(self, entrywise: bool = False) -> Elimination:
        """Solve under the present priors and weights; ``entrywise`` frees the coherences."""
        information, target = self._equations()
        precision, centre = priors.positivity_prior(self.model, self.limits, entrywise)
        count, ideal = len(self.free), BlockModel.ideal(self.model.block, self.model.site)
        pull = (precision @ centre + self._wide @ ideal.values)[self.free]
        precision = (precision + self._wide)[self.free][:, self.free]
        covariance = _inverse(information[:count, :count] + precision)
        cross = information[:count, count:]
        solved = covariance @ np.column_stack([target[:count] + pull, cross])
        reduced = np.column_stack([target[count:], information[count:, count:]]) - cross.T @ solved
        return Elimination(
            solved[:, 0], solved[:, 1:], covariance, precision, reduced[:, 1:], reduced[:, 0]
        )


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive matrix whose diagonal spans many orders of magnitude."""
    scale = np.diag(matrix) ** -0.5
    root = np.linalg.cholesky(matrix * scale * scale[:, None] + 1e-13 * np.eye(len(matrix)))
    half = linalg.lapack.dtrtri(root, lower=True)[0] * scale
    return half.T @ half


def _first_guess(data: Dataset, index: int) -> BlockModel:
    """Return the calibrated readout, with the rotation and the total rate of a plain average."""
    block, sample = data.blocks[index], data.samples[1]
    model, size = BlockModel.ideal(block, data.options.site), 4**block.width
    places, values, qubits = model.layout, model.values, list(block.qubits)
    stated = np.broadcast_to(data.options.preparation_error or 0.0, data.num_qubits)[qubits]
    values[places.preparation] = stated
    values[places.contrast[:, 0]] = data.readout.contrast[qubits].mean(axis=1)
    values[places.contrast[:, 0]] *= 1 if 0 in data.samples else 1 - 2 * stated
    values[places.offset[:, 0]] = data.readout.offset[qubits].mean(axis=1)

    cells, which = np.unique(sample.cells(index), return_inverse=True)
    rows = frame_rows(block.width, cells)
    shares = np.repeat(np.bincount(which, sample.weights), 2**block.width)
    sums = [np.bincount(which, sample.weights * column) for column in data.means(1, index).T]
    residuals = np.transpose(sums).ravel() - shares * (rows @ block.ptm.ravel())
    change = rows.T @ residuals / np.maximum(abs(rows).T @ shares, 1e-12)
    noisy = block.ptm + change.reshape(size, size)
    noise = block.ptm.T @ noisy if model.site == "before" else noisy @ block.ptm.T
    values[places.angles] = generator.nearest_angles(noise)
    rotation = linalg.expm(np.tensordot(values[places.angles], generator.rotations(block.width), 1))
    kept = np.clip(np.sum((rotation * noise)[1:]) / (size - 1), 0.05, 1)
    values[places.rates] = -np.log(kept) / size
    return model
