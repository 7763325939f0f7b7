"""One block's share of the fit: its depths, its likelihood and its priors."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.frame import frame
from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.elimination import Elimination, NormalEquations
from qiskit_lowdeg._fit.linearisation import Linearisation
from qiskit_lowdeg._fit.pilot import pilot_point
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._rows.dataset import Dataset

_TYPICAL_CONTRAST = 0.96  # bounds the neighbours' preparation errors where nothing is calibrated
_BOUND_ROUNDS, _SETTLED = 10, 0.2  # the priors and weights are updated until they change by less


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
        settled: Whether a further step would leave the pilot where it is.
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
        self._use_depths([depth for depth in data.samples if depth <= 1])

    def _use_depths(self, depths: list[int]) -> None:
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
        self.settled = False

    def add_depths(self, likelihoods: dict[int, Linearisation]) -> None:
        """Take in the likelihoods of greater depths."""
        self._use_depths([*self.depths, *likelihoods])
        self.update(likelihoods)

    def update(self, likelihoods: dict[int, Linearisation]) -> None:
        """Take in the likelihoods of some depths."""
        self.likelihoods, self._elimination = self.likelihoods | likelihoods, None
        self.settled = False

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
        twirled = self.data.interleave == "twirl"
        return pilot_point(places, estimate, self.covariance, sampling, twirled, accumulation)

    @property
    def elimination(self) -> Elimination:
        """The solution under priors and weights that agree with it."""
        if self._elimination is None:
            bounded, size = priors.bounded_parameters(self.model), self.model.layout.size
            angles = self.likelihoods[self.depths[-1]].point[size:]
            for _ in range(_BOUND_ROUNDS):
                equations = self.equations()
                values = (equations.solution - equations.coupling @ angles)[:size]
                limits = priors.bounds(self.model, values[bounded], equations.covariance(bounded))
                limits += self.data.one_event
                # The error of a design that lists its settings is that of its shots alone.
                dispersions = {
                    depth: likelihood.dispersion_at(np.append(values, likelihood.point[size:]))
                    for depth, likelihood in self.likelihoods.items()
                    if not self.data.samples[depth].listed
                }
                ratios = [x / self.dispersions.get(depth, 1) for depth, x in dispersions.items()]
                if np.all(np.abs(np.log([*(limits / self.limits), *ratios])) < _SETTLED):
                    break
                self.limits, self.dispersions = limits, dispersions
            self._elimination = equations.eliminate()
        return self._elimination

    def weight(self, depth: int) -> float:
        """Return the factor on a depth's log-likelihood."""
        return 1 / self.dispersions.get(depth, 1)

    def equations(self, entrywise: bool = False) -> NormalEquations:
        """Solve under the present priors and weights; ``entrywise`` frees the coherences."""
        model, links = self.model, len(self.terms)
        start = np.append(model.values, np.zeros(links))
        information, gradient = np.zeros((len(start),) * 2), np.zeros(len(start))
        for depth, likelihood in self.likelihoods.items():
            weight, part = self.weight(depth), likelihood.information
            information[likelihood.seen, likelihood.seen] += part if weight == 1 else weight * part
            gradient += weight * likelihood.gradient_at(start)
        positivity, centre = priors.positivity_prior(model, self.limits, entrywise)
        ideal = BlockModel.ideal(model.block, model.site).values
        gradient[: len(ideal)] += positivity @ (centre - model.values)
        gradient[: len(ideal)] += self._wide @ (ideal - model.values)
        precision = priors.joined(positivity, self._wide, len(start))
        return NormalEquations(start, gradient, information, precision, self.free, links)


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

    cells, rows, count = sample.cells(index), frame(block.width), 18**block.width
    shares = np.repeat(np.bincount(cells, sample.weights, count), 2**block.width)
    sums = [np.bincount(cells, sample.weights * column, count) for column in data.means(1, index).T]
    residuals = np.transpose(sums).ravel() - shares * (rows @ block.ptm.ravel())
    change = rows.T @ residuals / np.maximum(abs(rows).T @ shares, 1e-12)
    noisy = block.ptm + change.reshape(size, size)
    noise = block.ptm.T @ noisy if model.site == "before" else noisy @ block.ptm.T
    values[places.angles] = generator.nearest_angles(noise)
    rotation = linalg.expm(np.tensordot(values[places.angles], generator.rotations(block.width), 1))
    kept = np.clip(np.sum((rotation * noise)[1:]) / (size - 1), 0.05, 1)
    values[places.rates] = -np.log(kept) / size
    return model
