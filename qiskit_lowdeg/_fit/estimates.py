"""From a block's solution to its parameters with their errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.elimination import Elimination
from qiskit_lowdeg._fit.posterior import BlockProblem
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.fitted import FittedBlock, Uncertainty, angle_places
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._row_kinds import RowKind


class LinearStep(NamedTuple):
    """The solution, one linear step from the pilot, with the errors that ``Uncertainty`` holds."""

    point: np.ndarray
    deviations: np.ndarray
    root: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockSolution:
    """A block, solved together with its neighbours.

    Attributes:
        problem: What was solved.
        elimination: The block's parameters as a function of the angles that it shares.
        links: Its rotations with each neighbour, at the angles of the pilot.
        angles: The solution for those angles.
        angle_covariance: The model's covariance of them.
        kind: The kind of the rows.
    """

    problem: BlockProblem
    elimination: Elimination
    links: tuple[Link, ...]
    angles: Grouped
    angle_covariance: np.ndarray
    kind: RowKind

    def linear_step(self) -> LinearStep:
        """Return all parameters, with the errors of the block's data and of the shared angles."""
        solved, moves = self.elimination, -self.elimination.coupling.T
        return LinearStep(
            solved.point(self.angles.value),
            self.problem.scores() @ solved.covariance + self.angles.deviations @ moves,
            np.vstack([solved.root, np.linalg.cholesky(self.angle_covariance).T @ moves]),
        )

    def phase_error(self, depth: int) -> float:
        """Return the root mean square error of the angles that add up over some depth."""
        places, model = self.problem.model.layout, self.problem.model
        own = self.elimination.covariance[np.ix_(places.angles, places.angles)]
        covariance = np.zeros((len(own) + len(self.angle_covariance),) * 2)
        covariance[: len(own), : len(own)] = own
        covariance[len(own) :, len(own) :] = self.angle_covariance
        variances = [
            np.sum(sums @ covariance[part, part] * sums, axis=(1, 2, 3)).max()
            for part, sums in _accumulations(model, self.links, depth, self.kind)
        ]
        return float(np.sqrt(sum(variances)))


def fitted_block(solution: BlockSolution) -> FittedBlock:
    """Return a block's share of the fitted model."""
    problem, step = solution.problem, solution.linear_step()
    places, angles = problem.model.layout, angle_places(problem.model, solution.links)[0]
    values, correction, unabsorbed = _without_squared_angles(solution, step)

    def corrected(errors: np.ndarray) -> np.ndarray:
        errors[:, : places.size] += errors[:, angles] @ correction.T
        return errors

    solved, gains = solution.elimination, corrected(solution.elimination.covariance.copy())
    errors = corrected(step.deviations), solution.angles.dof, corrected(step.root)
    ends = np.cumsum([len(link.angles) for link in solution.links], dtype=int)
    shared = zip(solution.links, np.split(solution.angles.value, ends), strict=False)
    return FittedBlock(
        replace(problem.model, values=values),
        tuple(replace(link, angles=fitted) for link, fitted in shared),
        Uncertainty.of(*errors, gains.T @ (solved.precision @ gains)),
        problem.priors.free,
        max(problem.likelihoods),
        unabsorbed,
        priors.coherence_width(problem.model, problem.priors, problem.limits),
    )


def _without_squared_angles(
    solution: BlockSolution, step: LinearStep
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correct the parameters for the bias that noisy angles cause.

    At depth k, an angle that is δ from the pilot adds up to a = S δ, whose square acts like flips
    at the rate a²/4k. The linear step leaves that out, so the other parameters have taken it up, by
    as much as that depth determines them. a² less its variance estimates it without bias.

    Returns:
        The values, how their correction moves with each angle, and ``FittedBlock.unabsorbed``.
    """
    problem, model, places = solution.problem, solution.problem.model, solution.problem.model.layout
    angles, paulis = angle_places(model, solution.links)
    whole = step.root.T @ step.root
    covariance, values = whole[np.ix_(angles, angles)], step.point[: places.size].copy()
    correction, unabsorbed = np.zeros((places.size, len(angles))), np.ones(len(angles))
    for depth in filter(None, problem.likelihoods):
        likelihood, adding_up = problem.likelihoods[depth], solution.kind.periodic_depth(depth)
        absorbed = (
            problem.weight(depth) * whole[: places.size] @ likelihood.information[places.rates].T
        )
        absorbed = np.insert(absorbed, 0, 0, axis=1)  # a column for each Pauli
        distance = (step.point - likelihood.point)[angles]
        if adding_up == 1:  # the squares add, rather than the angles
            unabsorbed -= absorbed[places.rates][:, paulis].sum(axis=0)
        for part, sums in _accumulations(model, solution.links, adding_up, solution.kind):
            added, scale = sums @ distance[part], 1 / len(sums) / adding_up
            squares = added**2 - np.sum(sums @ covariance[part, part] * sums, axis=3)
            values -= scale * absorbed @ squares.sum(axis=(0, 2)) / 4
            correction[:, part] -= (
                scale * absorbed @ np.sum(added[..., None] * sums, axis=(0, 2)) / 2
            )
    return values, correction, unabsorbed


def _accumulations(
    model: BlockModel, links: Sequence[Link], depth: int, kind: RowKind
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the block's and each link's places among the angles, with their maps to sums.

    The maps are laid out as in ``Link.accumulation``, and act at the site of the noise.
    """
    maps = [model.accumulation(depth, kind)[:, :, None, 1:]]
    maps += [link.accumulation(model, depth, kind) for link in links]
    start = 0
    for sums in maps:
        at_site = np.moveaxis(np.tensordot(model.to_output.T, sums, (1, 1)), 0, 1)
        yield slice(start, start + sums.shape[3]), at_site
        start += sums.shape[3]
