"""The fitted parameters with their errors.

Two things measure an error here. The scatter between groups of settings assumes nothing, and
carries the correlations between blocks. The model's own covariance holds where settings are too few
to show a scatter, and includes the priors. Each result gets the larger of the two.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.solver import Solver
from qiskit_lowdeg._model import averages
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._rows.sample import NUM_GROUPS
from qiskit_lowdeg._statistics import Grouped
from qiskit_lowdeg._threads import lazy


def shared_angles(solver: Solver) -> Grouped:
    """Return the angles of the rotations between blocks."""
    gradients = np.zeros((NUM_GROUPS, len(solver.terms)))
    for fit in solver.fits.values():
        if len(fit.terms):
            gradients[:, fit.terms] -= _scores(fit) @ fit.elimination.coupling
    deviations = gradients @ solver.covariance
    missing = np.maximum(np.diag(solver.covariance) - np.sum(deviations**2, axis=0), 0)
    return Grouped(solver.angles, deviations, _degrees_of_freedom(solver), np.sqrt(missing))


def _scores(fit: BlockFit) -> np.ndarray:
    parts = [fit.weight(depth) * part.deviations for depth, part in fit.likelihoods.items()]
    return sum(parts[1:], parts[0].astype(float))


def _degrees_of_freedom(solver: Solver) -> float:
    return min(sample.dof for sample in solver.data.samples.values())


class BlockEstimate:
    """One block's parameters, followed by the angles that it shares.

    Attributes:
        fit: The state in which the solver left the block.
        links: Its rotations with each neighbour, at the angles of the pilot.
        model: The block, corrected for the bias that noisy angles cause.
        deviations: Each group's part in the parameters' errors.
        covariance: The model's covariance of the parameters.
        squared_noise: For each angle, the variance by which its square is too large on average.
        unabsorbed: For each angle, the share of its θ²/4 that the rates do not give way to.
    """

    def __init__(self, solver: Solver, fit: BlockFit, angles: Grouped) -> None:
        self.fit, self.data, self.dof = fit, fit.data, angles.dof
        self.links: list[Link] = solver.links(fit.index)
        places, elimination = fit.model.layout, fit.elimination
        #: The solution of the linear step.
        self.point = elimination.point(solver.angles[fit.terms])
        self._elimination, self.covariance = elimination, elimination.covariance
        self.deviations = _scores(fit) @ elimination.covariance
        shared, moves = places.size + np.arange(len(fit.terms)), -elimination.coupling
        if len(shared):
            of_angles = solver.covariance[np.ix_(fit.terms, fit.terms)]
            self.covariance = self.covariance + moves @ of_angles @ moves.T
            self.deviations += angles.deviations[:, fit.terms] @ moves.T

        #: The places of all angles, and the Pauli of this block that each one acts on.
        self.angles = np.append(places.angles, shared)
        self.paulis = np.concatenate([places.angles, *(link.paulis[:, 0] for link in self.links)])
        self.squared_noise = np.diag(self.covariance)[self.angles]
        self._correct_for_squared_angles()

    def is_current(self, fit: BlockFit | None) -> bool:
        """Whether this still is the estimate from a block's fit, whatever the others have done."""
        return fit is self.fit and not self.links and self._elimination is self.fit.elimination

    def _correct_for_squared_angles(self) -> None:
        """Set ``model`` and ``unabsorbed``.

        At depth k, an angle that is δ from the pilot adds up to a = S δ, whose square acts like
        flips at the rate a²/4k. The linear step leaves that out, so the other parameters have taken
        it up, by as much as that depth determines them. a² less its variance estimates it without
        bias.
        """
        fit, places, interleave = self.fit, self.fit.model.layout, self.data.interleave
        covariance = self.covariance[np.ix_(self.angles, self.angles)]
        values, self.unabsorbed = self.point[: places.size].copy(), np.ones(len(self.angles))
        #: How the correction moves with each angle.
        self._correction = np.zeros((places.size, len(self.angles)))
        for depth in filter(None, fit.depths):
            likelihood = fit.likelihoods[depth]
            information = fit.weight(depth) * likelihood.information[places.rates].T
            absorbed = self.covariance[: places.size] @ information
            distance = (self.point - likelihood.point)[self.angles]
            if depth == 1 or interleave == "twirl":  # the squares add, rather than the angles
                self.unabsorbed -= absorbed[places.rates][:, self.paulis].sum(axis=0)
            for part, sums in self._accumulations(1 if interleave == "twirl" else depth):
                added = sums @ distance[part]
                squares = added**2 - np.sum(sums @ covariance[part, part] * sums, axis=3)
                scale = 1 / len(sums) / (1 if interleave == "twirl" else depth)
                values -= scale * absorbed @ squares.sum(axis=(0, 2)) / 4
                slopes = np.sum(added[..., None] * sums, axis=(0, 2))
                self._correction[:, part] -= scale * absorbed @ slopes / 2
        self.model = replace(fit.model, values=values)

    def _accumulations(self, depth: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the block's and each link's places among the angles, with their maps to sums.

        The maps are laid out as in ``Link.accumulation``, and act at the site of the noise.
        """
        model, interleave = self.fit.model, self.data.interleave
        maps = [model.accumulation(depth, interleave)[:, :, None]]
        maps += [link.accumulation(model, depth, interleave) for link in self.links]
        start, back = 0, model.to_output[1:, 1:].T
        for sums in maps:
            yield (
                slice(start, start + sums.shape[3]),
                np.moveaxis(np.tensordot(back, sums, (1, 1)), 0, 1),
            )
            start += sums.shape[3]

    def function(self, value: np.ndarray | float, slopes: np.ndarray) -> Grouped:
        """Return a function of the parameters from its value and derivatives, those on axis 0."""
        flat = slopes.reshape(len(slopes), -1).copy()
        flat[self.angles] += self._correction.T @ flat[: len(self._correction)]
        deviations = self.deviations @ flat
        gains = self._elimination.covariance @ flat
        modelled = np.sum(flat * (self.covariance @ flat), axis=0)
        from_priors = np.sum(gains * (self._elimination.precision @ gains), axis=0)
        missing = np.maximum(modelled - np.sum(deviations**2, axis=0), from_priors)
        shape = slopes.shape[1:]
        floor = np.sqrt(np.maximum(missing, 0)).reshape(shape)
        return Grouped(value, deviations.reshape(NUM_GROUPS, *shape), self.dof, floor)

    def linear(self, slopes: np.ndarray) -> Grouped:
        """Return linear functions of the block's first parameters, one per row of ``slopes``."""
        value = np.tensordot(self.model.values[: len(slopes)], slopes, 1)
        padding = [(0, len(self.point) - len(slopes))] + [(0, 0)] * (slopes.ndim - 1)
        return self.function(value, np.pad(slopes, padding))

    def parameters(self, places: np.ndarray) -> Grouped:
        """Return some of the block's parameters."""
        return self.linear(np.equal.outer(np.arange(self.model.layout.size), places) * 1.0)

    @lazy
    def reduced(self) -> averages.BlockModel:
        """The block with its neighbours traced out, as the fit saw it."""
        return averages.reduced(self.fit.model, self.links)

    def entrywise(self) -> BlockEstimate:
        """Return the estimate with the coherences c_PQ freed from their prior, to first order.

        The other parameters stay as they are, and so does every result that rests on them.
        """
        places, elimination = self.model.layout, self.fit.equations(entrywise=True).eliminate()
        freed, values = np.append(places.coherences, places.shifts), self.model.values.copy()
        values[freed] = elimination.point(self.point[places.size :])[freed]
        other = object.__new__(BlockEstimate)
        vars(other).update(vars(self))
        other.model, other._elimination = replace(self.model, values=values), elimination
        other.covariance, other.deviations = elimination.covariance, self.deviations.copy()
        free = self.fit.free
        other.deviations[:, free] = _scores(self.fit) @ elimination.covariance[:, free]
        return other
